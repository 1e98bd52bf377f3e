//! Keeps the stored fields that this program's type does not know, for the release that does.

use foldhash::HashMap;

use super::json_tree::{Json, Member};
use super::round_trip::{EncodeAgain, RoundTrip, counterparts, equal_items};

/// A stored value, with the fields marked that decoding ignores.
pub(crate) struct UnknownFields<'a> {
    stored: Json<'a>,
    /// What this program makes of it, before any change.
    as_read: Json<'a>,
    encode_again: EncodeAgain<'a>,
    /// One of the fields, for a warning.
    pub example: String,
}

impl<'a> UnknownFields<'a> {
    /// `None` if decoding ignores nothing.
    pub(crate) fn of(trip: RoundTrip<'a>) -> Option<Self> {
        let paths = trip.ignored();
        let example = trip.name_of(paths.first()?);
        let RoundTrip { first: mut stored, again: as_read, encode_again } = trip;
        for path in &paths {
            stored.member_mut(path).into_iter().for_each(|member| member.is_ignored = true);
        }
        Some(Self { stored, as_read, encode_again, example })
    }

    /// `changed` with the unknown fields put back, wherever what held them is still there.
    pub(crate) fn add_to(&self, changed: &[u8]) -> Result<Vec<u8>, String> {
        let plain = Json::parse(changed)?;
        // An enum may have changed to a variant that does read such a field. Then only the fields
        // at the top are put back, and failing that none.
        for levels in [usize::MAX, 0] {
            let mut merged = plain.clone();
            put_back(&self.stored, &self.as_read, &mut merged, levels);
            let merged = merged.to_bytes()?;
            if let Ok(again) = (self.encode_again)(&merged)
                && Json::parse(&again)?.digest()
                    == Json::parse(&(self.encode_again)(changed)?)?.digest()
            {
                return Ok(merged);
            }
        }
        Ok(changed.to_vec())
    }
}

fn put_back<'a>(stored: &Json<'a>, as_read: &Json<'_>, changed: &mut Json<'a>, levels: usize) {
    match (stored, as_read, changed) {
        (Json::Object(members), Json::Object(read), Json::Object(now)) => {
            let read: HashMap<_, _> = read.iter().map(|one| (&one.name, &one.value)).collect();
            let indexes: HashMap<_, _> =
                now.iter().enumerate().map(|(index, one)| (one.name.clone(), index)).collect();
            for member in members {
                match (indexes.get(&member.name), read.get(&member.name)) {
                    (None, _) if member.is_ignored => now.push(member.clone()),
                    (Some(&index), Some(read)) if !member.is_ignored && levels > 0 => {
                        put_back(&member.value, read, &mut now[index].value, levels - 1);
                    }
                    _ => {}
                }
            }
        }
        (Json::Array(items), Json::Array(read), Json::Array(now)) => {
            let places = places_of(read, now);
            let counterparts = counterparts(&equal_items(items, read), read.len());
            for (item, counterpart) in items.iter().zip(counterparts) {
                if let Some((index, at)) = counterpart.and_then(|at| Some((at, places[at]?))) {
                    put_back(item, &read[index], &mut now[at], levels);
                }
            }
        }
        _ => {}
    }
}

/// Where each of `items` is in the list that a handler has made of them.
fn places_of(items: &[Json<'_>], now: &[Json<'_>]) -> Vec<Option<usize>> {
    let equals = equal_items(items, now);
    // An item that has changed is known only by its index, and so only if none has moved.
    let has_moved = |(index, equal): (usize, &Option<usize>)| equal.is_some_and(|at| at != index);
    let is_in_place = now.len() >= items.len() && !equals.iter().enumerate().any(has_moved);
    let place = |(index, equal): (usize, Option<usize>)| {
        equal.or((is_in_place && is_edit_of(&items[index], &now[index])).then_some(index))
    };
    equals.into_iter().enumerate().map(place).collect()
}

/// Whether `now` has kept any field of `item`. If not, it is another item in its place.
fn is_edit_of(item: &Json<'_>, now: &Json<'_>) -> bool {
    let (Json::Object(members), Json::Object(others)) = (item, now) else { return true };
    let is_kept = |member: &Member<'_>| {
        let other = others.iter().find(|other| other.name == member.name);
        other.is_some_and(|other| match &member.value {
            Json::Object(_) => is_edit_of(&member.value, &other.value),
            value => value.digest() == other.value.digest(),
        })
    };
    members.iter().any(is_kept)
}
