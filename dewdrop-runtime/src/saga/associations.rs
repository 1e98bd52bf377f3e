//! The values by which events find a saga, and from when to when a saga had them.

use std::borrow::Cow;

use foldhash::HashMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use uuid::Uuid;

use crate::work::Place;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Association {
    pub property: String,
    pub value: String,
}

impl Association {
    /// The key of the record that this association starts. It is also the prefix of the
    /// association's keys in the index.
    pub(super) fn key(&self) -> String {
        let text = format!("{}:{}{}", self.property.len(), self.property, self.value);
        Uuid::new_v5(&Uuid::NAMESPACE_OID, text.as_bytes()).simple().to_string()
    }
}

/// A place in one context's log.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Moment {
    /// The context's name, which is empty for the tenant's own log.
    pub log: String,
    pub place: Place,
}

/// How a saga holds one association.
#[derive(Clone)]
pub(crate) struct Held {
    /// The association's key in the index. `None` if the record's own key follows from the
    /// association.
    pub hint: Option<String>,
    /// Where the association was made. It is noted only while there are dead letters, since any
    /// later letter comes after the association.
    pub since: Option<Moment>,
}

impl Held {
    /// Whether the association was made before `moment`. Two logs have no order, so one that was
    /// made in another log always counts.
    pub(super) fn is_before(&self, moment: &Moment) -> bool {
        let since = self.since.as_ref().filter(|since| since.log == moment.log);
        since.is_none_or(|since| since.place < moment.place)
    }
    /// Whether the association was made after `moment`, in the same log.
    pub(super) fn is_after(&self, moment: &Moment) -> bool {
        self.since
            .as_ref()
            .is_some_and(|since| since.log == moment.log && since.place > moment.place)
    }
}

/// An association that has ended while there were dead letters, which may still need to know of it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct EndedAssociation {
    pub record: String,
    pub saga: Uuid,
    /// `None` if the association is older than every letter.
    pub since: Option<Place>,
    pub until: Place,
}

impl EndedAssociation {
    /// Whether an event at `place` would have found the saga by this association.
    pub(super) fn covers(&self, place: Place) -> bool {
        self.since.is_none_or(|since| since < place) && place <= self.until
    }
}

/// A saga's associations. They are stored as a list in the order of their making, and hashed in
/// memory, since a saga may have thousands.
#[derive(Clone, Default)]
pub(crate) struct Associations {
    /// Each association's number in that order, and how it is held.
    held: HashMap<Association, (usize, Held)>,
    made: usize,
}

impl Associations {
    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    pub(super) fn get(&self, association: &Association) -> Option<&Held> {
        self.held.get(association).map(|(_, held)| held)
    }

    pub(super) fn get_mut(&mut self, association: &Association) -> Option<&mut Held> {
        self.held.get_mut(association).map(|(_, held)| held)
    }

    pub(super) fn insert(&mut self, association: Association, held: Held) {
        self.held.insert(association, (self.made, held));
        self.made += 1;
    }

    pub(super) fn remove(&mut self, association: &Association) -> Option<Held> {
        self.held.remove(association).map(|(_, held)| held)
    }

    pub(super) fn in_order(&self) -> impl Iterator<Item = (&Association, &Held)> {
        let mut all: Vec<_> = self.held.iter().collect();
        all.sort_unstable_by_key(|(_, (number, _))| *number);
        all.into_iter().map(|(association, (_, held))| (association, held))
    }

    /// Each property with its value.
    pub(crate) fn pairs(&self) -> Vec<(String, String)> {
        self.in_order().map(|(held, _)| (held.property.clone(), held.value.clone())).collect()
    }

    /// Where each association was made, for a copy to remap.
    #[cfg(feature = "transfer")]
    pub(crate) fn moments_mut(&mut self) -> Vec<&mut Moment> {
        self.held.values_mut().filter_map(|(_, held)| held.since.as_mut()).collect()
    }
}

#[derive(Serialize, Deserialize)]
struct StoredForm<'a> {
    property: Cow<'a, str>,
    value: Cow<'a, str>,
    hint: Option<Cow<'a, str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    since: Option<Cow<'a, Moment>>,
}

impl Serialize for Associations {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.in_order().map(|(association, held)| StoredForm {
            property: Cow::Borrowed(&association.property),
            value: Cow::Borrowed(&association.value),
            hint: held.hint.as_deref().map(Cow::Borrowed),
            since: held.since.as_ref().map(Cow::Borrowed),
        }))
    }
}

impl<'de> Deserialize<'de> for Associations {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let mut all = Self::default();
        for StoredForm { property, value, hint, since } in Vec::deserialize(from)? {
            let association = Association { property: property.into(), value: value.into() };
            let held = Held { hint: hint.map(Cow::into_owned), since: since.map(Cow::into_owned) };
            all.insert(association, held);
        }
        Ok(all)
    }
}
