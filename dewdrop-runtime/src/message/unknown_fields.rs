//! Keeps the stored fields that this program's type does not know, for the release that does.

use foldhash::HashMap;

use super::json_tree::Json;
use super::round_trip::{EncodeAgain, RoundTrip, equal_items};

/// A stored value, with the fields marked that decoding ignores.
pub(crate) struct UnknownFields<'a> {
    stored: Json<'a>,
    encode_again: EncodeAgain<'a>,
    /// One of the fields, for a warning.
    pub example: String,
}

impl<'a> UnknownFields<'a> {
    /// `None` if decoding ignores nothing.
    pub(crate) fn of(trip: RoundTrip<'a>) -> Option<Self> {
        let paths = trip.ignored();
        let example = trip.name_of(paths.first()?);
        let RoundTrip { first: mut stored, encode_again, .. } = trip;
        for path in &paths {
            stored.member_mut(path).into_iter().for_each(|member| member.is_ignored = true);
        }
        Some(Self { stored, encode_again, example })
    }

    /// `changed` with the unknown fields put back, wherever what held them is still there.
    pub(crate) fn add_to(&self, changed: &[u8]) -> Result<Vec<u8>, String> {
        let plain = Json::parse(changed)?;
        // An enum may have changed to a variant that does read such a field. Then only the fields
        // at the top are put back, and failing that none.
        for levels in [usize::MAX, 0] {
            let mut merged = plain.clone();
            put_back(&self.stored, &mut merged, levels);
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

fn put_back<'a>(stored: &Json<'a>, changed: &mut Json<'a>, levels: usize) {
    match (stored, changed) {
        (Json::Object(members), Json::Object(now)) => {
            let indexes: HashMap<_, _> =
                now.iter().enumerate().map(|(index, one)| (one.name.clone(), index)).collect();
            for member in members {
                match indexes.get(&member.name) {
                    None if member.is_ignored => now.push(member.clone()),
                    Some(&index) if !member.is_ignored && levels > 0 => {
                        put_back(&member.value, &mut now[index].value, levels - 1);
                    }
                    _ => {}
                }
            }
        }
        (Json::Array(items), Json::Array(now)) => {
            let equals = equal_items(items, now);
            // An item that has changed is known only by its index, and so only if none has moved.
            let has_moved =
                |(index, equal): (usize, &Option<usize>)| equal.is_some_and(|at| at != index);
            let is_in_place = now.len() >= items.len() && !equals.iter().enumerate().any(has_moved);
            for (index, (item, equal)) in items.iter().zip(equals).enumerate() {
                if let Some(at) = equal.or(is_in_place.then_some(index)) {
                    put_back(item, &mut now[at], levels);
                }
            }
        }
        _ => {}
    }
}
