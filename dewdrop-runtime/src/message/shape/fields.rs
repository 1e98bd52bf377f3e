//! Finds the fields of one struct, with their aliases and whether they may be missing.
//!
//! Serde lists a plain struct's fields. Inside its buffers it does not, and they are found in three
//! ways: an error names each required one, derived code takes a position for a name, and names from
//! elsewhere are tried. Giving a field twice makes serde say under which name it is written.

use std::collections::BTreeSet;

use super::model::{Field, Presence, Rest, Shape, Struct};
use super::objects::Object;
use super::place::{Place, Step};
use super::refusal::{Names, Refusal};
use super::sample::{Member, Sample, UNKNOWN_NAME};
use super::tracer::{Traced, Tracer};

const MOST_FIELDS: u64 = 2_000;

struct Found {
    name: String,
    aliases: BTreeSet<String>,
    traced: Traced,
    is_required: bool,
    /// Its place among the struct's fields, which is the order in which serde misses them.
    position: Option<usize>,
    /// It is in a flattened `Option`, which becomes `None` in place of any error.
    is_in_option: bool,
}

pub(super) struct Fields<'a> {
    object: &'a Object<'a>,
    listed: Option<Names>,
    found: Vec<Found>,
    /// How many fields are known only by their positions.
    unnamed: usize,
}

impl<'a> Fields<'a> {
    pub(super) fn new(object: &'a Object<'a>) -> Self {
        Self { object, listed: object.listed, found: Vec::new(), unnamed: 0 }
    }

    /// Takes the names that an error has listed.
    pub(super) fn list(&mut self, names: Names) {
        self.listed.get_or_insert(names);
    }

    fn members(&self, keep: impl Fn(&Found) -> bool) -> Vec<Member> {
        let member =
            |field: &Found| Some((Sample::text(&field.name), field.traced.example.clone()?));
        self.found.iter().filter(|field| keep(field)).filter_map(member).collect()
    }

    /// The required fields that have an example.
    pub(super) fn required(&self) -> Vec<Member> {
        self.members(|field| field.is_required || field.is_in_option)
    }

    fn step_to(&self, key: Sample) -> Step {
        Step::Field { tags: self.object.tags.clone(), key, others: self.required() }
    }

    pub(super) fn place_of(&self, key: Sample) -> Place {
        // With a list there is no `flatten`, so serde reaches each field without the others.
        let others = if self.object.listed.is_some() { Vec::new() } else { self.required() };
        self.object.place.then(Step::Field { tags: self.object.tags.clone(), key, others })
    }

    fn index_of(&self, name: &str) -> Option<usize> {
        self.found.iter().position(|field| field.name == name || field.aliases.contains(name))
    }

    fn is_new(&self, name: &str) -> bool {
        self.index_of(name).is_none() && !self.object.is_tag(name)
    }

    /// A required field that is not known yet.
    pub(super) fn next_missing(&self) -> Option<&'static str> {
        match self.object.place.ask(self.object.with(self.required())) {
            Err(Refusal::Missing(name)) if self.is_new(name) => Some(name),
            _ => None,
        }
    }

    /// Whether `name` is the tag of a flattened enum that is adjacently tagged. It looks like a field
    /// that holds an enum, but its variant decides which other field is needed, or what that holds.
    pub(super) fn is_flattened_tag(&self, name: &str) -> bool {
        let tag = self.place_of(Sample::text(name));
        let (None, Err(Refusal::UnknownVariant(variants))) =
            (self.listed, tag.ask(Sample::text(UNKNOWN_NAME)))
        else {
            return false;
        };
        let needed_by = |variant: &&str| {
            let object = self.object.with_tag(name, Sample::text(variant));
            let Err(Refusal::Missing(next)) = object.place.ask(object.with(self.required())) else {
                return None;
            };
            let step =
                Step::Field { tags: object.tags, key: Sample::text(next), others: self.required() };
            Some((next, object.place.then(step).expected()))
        };
        variants.iter().all(|variant| tag.accepts(&Sample::text(variant)))
            && variants.iter().map(needed_by).collect::<BTreeSet<_>>().len() > 1
    }

    pub(super) fn add_required(&mut self, name: &str, traced: Traced) {
        let index = self.add(name, traced);
        self.found[index].is_required = true;
    }

    fn add(&mut self, name: &str, traced: Traced) -> usize {
        self.index_of(name).unwrap_or_else(|| {
            self.found.push(Found {
                name: name.to_owned(),
                aliases: BTreeSet::new(),
                traced,
                is_required: false,
                position: None,
                is_in_option: false,
            });
            self.found.len() - 1
        })
    }

    /// Finds the fields that no error has named. `in_rest` is the value of a flattened map.
    pub(super) fn find_others(&mut self, tracer: &mut Tracer, in_rest: Option<&Traced>) {
        if let Some(names) = self.listed {
            return self.find_listed(tracer, names);
        }
        let may_hold_untagged = self.misses_untagged_enum();
        if !may_hold_untagged {
            self.find_by_position(tracer);
            self.find_in_options(tracer);
        }
        let in_rest = in_rest.and_then(|value| value.example.as_ref());
        let for_unknown = self.place_of(Sample::text(UNKNOWN_NAME)).expected();
        for name in tracer.names.clone() {
            let place = self.place_of(Sample::text(&name));
            let expected = place.expected();
            // A flattened map reads every name, and unlike a struct it lets one come twice.
            let is_field = expected != for_unknown
                || in_rest.is_some_and(|value| place.field_name(value).is_some());
            let is_own = || {
                matches!(
                    place.outcome(&place.run_plain(Sample::Nonsense)),
                    Err(Refusal::Nonsense(_))
                )
            };
            if self.is_new(&name)
                && expected.is_some()
                && is_field
                && (!may_hold_untagged || is_own())
            {
                self.identify(tracer, Sample::Text(name));
            }
        }
    }

    /// A flattened untagged enum misses the fields of each variant, and then fails with an error of
    /// its own. Its fields stay opaque.
    fn misses_untagged_enum(&self) -> bool {
        let (place, input) = (self.object.place, self.object.with(self.required()));
        let is_missing = |refusal: &Refusal| matches!(refusal, Refusal::Missing(_));
        matches!(place.ask(input.clone()), Err(Refusal::Custom(_)))
            && place.run_plain(input).log.refusals.iter().any(is_missing)
    }

    fn find_listed(&mut self, tracer: &mut Tracer, names: Names) {
        let keys = self.object.place.then(Step::Key);
        let mut previous = None;
        for (position, &name) in names.iter().enumerate() {
            if self.object.is_tag(name) {
                continue;
            }
            // The names of one field are adjacent, and give the same variant of serde's key type.
            let key = keys.run_plain(Sample::text(name)).log.accepted;
            let same = previous.filter(|&(earlier, _)| key.is_some() && earlier == key);
            let index = match (self.index_of(name), same) {
                (Some(index), Some((_, earlier))) if index != earlier => self.join(earlier, index),
                (Some(index), _) => index,
                (None, Some((_, index))) => {
                    self.found[index].aliases.insert(name.to_owned());
                    index
                }
                (None, None) => match self.identify(tracer, Sample::text(name)) {
                    Some(index) => index,
                    None => continue,
                },
            };
            self.found[index].position.get_or_insert(position);
            previous = Some((key, index));
        }
    }

    /// Makes the field that was just added, at `last`, an alias of the one at `index`.
    fn join(&mut self, last: usize, index: usize) -> usize {
        if last + 1 == self.found.len() {
            let Found { name, aliases, .. } = self.found.remove(last);
            self.found[index].aliases.extend(aliases.into_iter().chain([name]));
        }
        index
    }

    fn find_by_position(&mut self, tracer: &mut Tracer) {
        if self.place_of(Sample::Index(MOST_FIELDS)).is_read() {
            return;
        }
        for position in u64::from(self.object.is_adjacently_tagged)..MOST_FIELDS {
            let key = Sample::Index(position);
            if !self.place_of(key.clone()).is_read() {
                return;
            }
            // Only the first field with no example is ever reported as missing.
            let is_unplaced =
                |field: &Found| field.traced.example.is_none() && field.position.is_none();
            let index =
                self.identify(tracer, key).or_else(|| self.found.iter().position(is_unplaced));
            match index {
                Some(index) => self.found[index].position = usize::try_from(position).ok(),
                None => self.unnamed += 1,
            }
        }
    }

    /// Finds the fields of flattened `Option`s, whose errors serde makes and then discards.
    fn find_in_options(&mut self, tracer: &mut Tracer) {
        let place = self.object.place;
        let mut tried = BTreeSet::new();
        loop {
            let run = place.run_plain(self.object.with(self.required()));
            let missed = run.log.refusals.iter().find_map(|refusal| match refusal {
                Refusal::Missing(name) if self.is_new(name) && tried.insert(*name) => Some(*name),
                _ => None,
            });
            let Some(name) = missed else { return };
            if self.place_of(Sample::text(name)).is_read()
                && let Some(index) = self.identify(tracer, Sample::text(name))
            {
                self.found[index].is_in_option = true;
            }
        }
    }

    /// Finds out which field `key` leads to, and traces it if it is new.
    fn identify(&mut self, tracer: &mut Tracer, key: Sample) -> Option<usize> {
        let place = self.place_of(key.clone());
        let mut examples = self.found.iter().filter_map(|field| field.traced.example.as_ref());
        let known = examples.find_map(|value| self.name_at(&key, value));
        let given = if let Sample::Text(given) = &key { Some(given.as_str()) } else { None };
        let index = match known.and_then(|name| self.index_of(name)) {
            Some(index) => index,
            None => {
                let traced = tracer.trace(&place);
                let name = traced.example.as_ref().and_then(|value| self.name_at(&key, value));
                self.add(name.or(given)?, traced)
            }
        };
        let field = &mut self.found[index];
        field.aliases.extend(given.filter(|given| *given != field.name).map(str::to_owned));
        Some(index)
    }

    fn name_at(&self, key: &Sample, value: &Sample) -> Option<&'static str> {
        self.place_of(key.clone()).field_name(value)
    }

    fn presence(&self, field: &Found) -> Presence {
        let is_nullable = matches!(&field.traced.shape, Shape::OneOf(all) if all[0] == Shape::Null);
        if field.is_required {
            return Presence::Required;
        }
        let is_before = |other: &str| {
            let other = self.index_of(other).and_then(|index| self.found[index].position);
            field.position.zip(other).is_some_and(|(own, other)| own < other)
        };
        // Every required field up to the first with no example has been found, one error at a time.
        match self.object.place.ask(self.object.with(self.required())) {
            _ if is_nullable => Presence::Optional,
            _ if field.is_in_option => Presence::Opaque,
            Err(Refusal::Missing(other)) if !is_before(other) => Presence::Opaque,
            _ => Presence::Optional,
        }
    }

    /// A struct that checks itself may need its optional fields, or an end that is after its start.
    fn example(&self) -> Option<Sample> {
        let all = self.members(|_| true);
        let with_one_later = (0..all.len()).map(|index| {
            let mut members = all.clone();
            members[index].1 = members[index].1.later();
            members
        });
        let choices = [self.required(), all.clone()].into_iter().chain(with_one_later);
        choices
            .map(|members| self.object.with(members))
            .find(|example| self.object.place.accepts(example))
    }

    pub(super) fn into_struct(self, mut rest: Rest, in_rest: Option<Traced>) -> Traced {
        let Self { object, listed, .. } = self;
        let example = self.example();
        let is_flattened = listed.is_none()
            && (in_rest.is_some() || self.found.iter().any(|field| field.position.is_none()));
        let has_positions = self.found.iter().any(|field| field.position.is_some());
        let may_hide_fields = listed.is_none() && (is_flattened || !has_positions);
        let is_taken = object.place.ask(object.with(self.required())) == Err(Refusal::Taken);
        if self.unnamed > 0 || (may_hide_fields && example.is_none() && !is_taken) {
            rest = Rest::Opaque;
        }
        let mut to_encode = in_rest.map(|value| value.to_encode).unwrap_or_default();
        to_encode.extend(example.clone().filter(|_| may_hide_fields));
        let mut fields = Vec::new();
        for field in &self.found {
            let step = self.step_to(Sample::text(&field.name));
            to_encode.extend(field.traced.to_encode.iter().map(|value| step.with(value.clone())));
            // A unit variant of an adjacently tagged enum tolerates a content, and writes none.
            if !(object.is_adjacently_tagged && field.traced.shape == Shape::Null) {
                let (name, aliases) = (field.name.clone(), field.aliases.clone());
                let shape = field.traced.shape.clone();
                fields.push(Field { name, aliases, shape, presence: self.presence(field) });
            }
        }
        fields.sort_by(|one, other| one.name.cmp(&other.name));
        let rust_name = object.rust_name.clone();
        Traced {
            shape: Shape::Struct(Struct { fields, rest, is_flattened, rust_name }),
            example,
            to_encode,
        }
    }
}
