//! The event types that an application knows, and how each is written and read.

use std::any::TypeId;
use std::borrow::Cow;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use foldhash::HashMap;
use memchr::memmem::Finder;

use super::Erased;
use super::codec::{self, Codec};
use super::event::{DynEvent, EventType};
use super::fields::hash;
use super::metadata::{CONTENT_TYPE, EVENT_CLASS, EVENT_VERSION, Metadata, Stamp};
use super::origin::Origin;
use super::personal::{IS_ENABLED, KeyId, Keys, scope, sealed};
use super::stored::EventData;
use super::tag::{Tag, TagField};
use super::upcast::{Chain, Upcaster};
use crate::error::Error;
use crate::limits::{APPEND_BYTES, APPEND_EVENTS, EVENT_BYTES};
use crate::panics;

/// An event type's index in its catalog, which dispatch tables share.
pub(crate) type Kind = usize;

#[derive(Default)]
pub(crate) struct Catalog {
    types: Vec<(EventType, Chain)>,
    /// By kind.
    pub(crate) origins: Vec<Origin>,
    by_name: HashMap<&'static str, Kind>,
    by_type: HashMap<TypeId, Kind>,
    pub(crate) readers: Vec<Arc<dyn Codec>>,
    pub(crate) writer: Option<Arc<dyn Codec>>,
}

/// An event that is ready to store.
pub(crate) struct Encoded {
    pub data: EventData,
    /// As read back from `data`, so that live state equals replayed state.
    pub value: Box<Erased>,
    pub tags: Box<[Tag]>,
    pub keys: Keys,
}

/// Checks the limits on one commit.
pub(crate) fn check_commit_size(events: usize, bytes: usize) -> Result<(), Error> {
    if events > APPEND_EVENTS || bytes > APPEND_BYTES {
        return Err(Error::invalid(format!(
            "one commit holds at most {APPEND_EVENTS} events and {APPEND_BYTES} bytes; split the work"
        )));
    }
    Ok(())
}

impl Catalog {
    /// Adds a type, taking its upcasters out of `upcasters`.
    pub(crate) fn add(
        &mut self,
        event: EventType,
        upcasters: &mut Vec<Upcaster>,
    ) -> Result<(), Error> {
        if self.by_type.contains_key(&event.id) {
            return Ok(());
        }
        if let Some((name, rival)) = self.rival_of(&event) {
            return Err(Error::configuration(format!(
                "`{}` and `{}` are both stored as `{name}`; rename one with `#[event(name = \"..\")]`, \
                 or leave one out with `.scan(..)` or `.exclude(..)`",
                rival.rust_name, event.rust_name
            )));
        }
        let chain =
            Chain::new(&event, upcasters.extract_if(.., |step| step.event == event.id).collect())?;
        let kind = self.types.len();
        self.by_name.extend(event.stored_names().map(|name| (name, kind)));
        self.by_type.insert(event.id, kind);
        self.types.push((event, chain));
        self.origins.push(Origin::default());
        Ok(())
    }

    /// Another type that has one of `event`'s stored names.
    pub(crate) fn rival_of(&self, event: &EventType) -> Option<(&'static str, &EventType)> {
        let holder = |name| Some((name, self.event_type(self.kind_named(name)?)));
        event.stored_names().filter_map(holder).find(|(_, other)| other.id != event.id)
    }

    pub(crate) fn kind_named(&self, name: &str) -> Option<Kind> {
        self.by_name.get(name).copied()
    }

    pub(crate) fn kind_of(&self, event: TypeId) -> Option<Kind> {
        self.by_type.get(&event).copied()
    }

    pub(crate) fn event_type(&self, kind: Kind) -> &EventType {
        &self.types[kind].0
    }

    /// Every event type, with its upcasters.
    pub(crate) fn types(&self) -> impl Iterator<Item = &(EventType, Chain)> {
        self.types.iter()
    }

    /// A type's name in metrics. Unknown types share one, since anyone may make them up.
    pub(crate) fn label_of(&self, kind: Option<Kind>) -> &'static str {
        kind.map_or("other", |kind| self.event_type(kind).name)
    }

    /// Changes whenever the way that this type is read changes.
    pub(crate) fn reading_hash(&self, kind: Kind) -> u64 {
        let (event, chain) = &self.types[kind];
        chain.0.iter().fold(event.options.source_hash, |hash: u64, step| {
            hash.rotate_left(7) ^ step.source_hash
        })
    }

    /// The hashes of the source by which a type is read, leaving out comments and formatting.
    pub(crate) fn token_hashes(&self, kind: Kind) -> impl Iterator<Item = u64> {
        let (event, chain) = &self.types[kind];
        chain.0.iter().map(|step| step.token_hash).chain([event.options.token_hash])
    }

    /// Changes whenever a stored event of this type might get other tags. Stores keep it as the id
    /// of the type's index.
    pub(crate) fn tags_hash(&self, kind: Kind, stream_prefix: &str) -> u64 {
        let (event, chain) = &self.types[kind];
        let mut names: Vec<_> = event.stored_names().collect();
        names.sort_unstable();
        let mut fields: Vec<_> = event.options.tags.iter().map(TagField::fingerprint).collect();
        fields.sort_unstable();
        let upcasters = chain.0.iter().map(|step| step.token_hash);
        let numbers = [event.options.version.into()].into_iter().chain(upcasters).chain(fields);
        let mut bytes = [stream_prefix, &names.join("\0"), ""].join("\n").into_bytes();
        bytes.extend(numbers.flat_map(u64::to_le_bytes));
        hash(&bytes)
    }

    /// Encodes the events of one commit, refusing any that would not read back.
    /// Personal values are sealed only within `Keyring::with_keys`.
    pub(crate) fn encode(
        &self,
        events: &[Box<dyn DynEvent>],
        stamp: &Stamp,
        time: SystemTime,
    ) -> Result<Vec<Encoded>, Error> {
        check_commit_size(events.len(), 0)?;
        let mut size = 0;
        let encode = |event: &dyn DynEvent| {
            let name = event.event_type().name;
            let not_stored = |cause| format!("the event `{name}` was not stored: {cause}");
            if event.directed().is_some() {
                let cause = "only a `#[decision]` may use `.on(..)`; return the event itself";
                return Err(Error::configuration(not_stored(cause.to_owned())));
            }
            let encoded = panics::catch(name, || self.encode_one(event, stamp.clone(), time))?
                .map_err(|cause| Error::encoding(not_stored(cause)))?;
            Tag::check_all(&encoded.tags).map_err(|cause| Error::invalid(not_stored(cause)))?;
            size += encoded.data.size();
            check_commit_size(0, size).map(|()| encoded)
        };
        events.iter().map(AsRef::as_ref).map(encode).collect()
    }

    fn encode_one(
        &self,
        event: &dyn DynEvent,
        mut stamp: Stamp,
        time: SystemTime,
    ) -> Result<Encoded, String> {
        let event_type = event.event_type();
        if self.kind_of(event_type.id).is_none() {
            let name = event_type.rust_name;
            return Err(format!(
                "this application could not read it again; scan its module or `.register::<{name}>()`"
            ));
        }
        let mut payload = event.to_json()?;
        let mut transcoded = None;
        if let Some(writer) = &self.writer {
            payload = codec::from_json(&**writer, &payload)?;
            transcoded = Some(codec::to_json(&**writer, &payload)?);
            stamp.add(CONTENT_TYPE, writer.content_type());
        }
        if payload.len() > EVENT_BYTES {
            return Err(format!(
                "it has {} bytes, and the limit is {EVENT_BYTES}; keep large content elsewhere and store a reference",
                payload.len()
            ));
        }
        let json = transcoded.as_ref().unwrap_or(&payload);
        let value = event_type.format.read_back(json, event_type.options.unread_fields)?;
        if event_type.options.version > 1 {
            stamp.add(EVENT_VERSION, event_type.options.version);
        }
        if let Some(class) = event_type.options.java_class {
            stamp.add(EVENT_CLASS, class);
        }
        let id = crate::random::id();
        let data = EventData::new(id, event_type.name, time, &payload, &stamp.into_json());
        let tags = Tag::all_of(event_type.options.tags, &*value);
        Ok(Encoded { data, tags, keys: scope::keys_in(json), value })
    }

    /// The payload as JSON at the current version of `event`.
    pub(crate) fn current_json<'a>(
        &self,
        event: &EventType,
        data: &'a EventData,
    ) -> Result<Cow<'a, [u8]>, String> {
        let (version, json) = self.stored_json(data)?;
        let current = event.options.version;
        if version == current {
            return Ok(json);
        }
        if version > current {
            return Err(format!(
                "it is at version {version}, and this program knows version {current}; deploy the newer program"
            ));
        }
        let kind =
            self.kind_of(event.id).ok_or("its upcasters are not part of this application")?;
        self.types[kind].1.run(version, &json).map(Cow::Owned)
    }

    /// Calls `visit` with the id of each key that a payload may need.
    pub(crate) fn for_each_key_id(&self, data: &EventData, visit: impl FnMut(KeyId)) {
        if self.readers.is_empty() || !IS_ENABLED {
            return sealed::key_ids(data.payload()).for_each(visit);
        }
        // What a codec cannot read is reported when the event is decoded.
        if let Ok(Ok((_, json))) = panics::catch("the codec", || self.stored_json(data)) {
            sealed::key_ids(&json).for_each(visit);
        }
    }

    /// The stored version, and the payload as JSON.
    pub(crate) fn stored_json<'a>(
        &self,
        data: &'a EventData,
    ) -> Result<(u32, Cow<'a, [u8]>), String> {
        // Parsing metadata costs more than decoding the event, and few events have these keys.
        static KEYS: LazyLock<[Finder<'static>; 2]> =
            LazyLock::new(|| [Finder::new(EVENT_VERSION), Finder::new(CONTENT_TYPE)]);
        let payload = Cow::Borrowed(data.payload());
        if KEYS.iter().all(|key| key.find(data.metadata()).is_none()) {
            return Ok((1, payload));
        }
        let metadata = Metadata::parse(data.metadata())
            .map_err(|cause| format!("its metadata is damaged: {cause}"))?;
        let version = match metadata.get(EVENT_VERSION) {
            None => 1,
            Some(text) => {
                let version = text.parse().ok().filter(|&version| version > 0);
                version.ok_or_else(|| format!("{text:?} is not a version"))?
            }
        };
        match metadata.get(CONTENT_TYPE) {
            None | Some("application/json") => Ok((version, payload)),
            Some(content_type) => {
                let reader = self.readers.iter().find(|codec| codec.content_type() == content_type).ok_or_else(|| {
                    format!("its content type is {content_type:?}; give the builder a codec for that")
                })?;
                Ok((version, Cow::Owned(codec::to_json(&**reader, data.payload())?)))
            }
        }
    }
}

/// A value for each event type, found by [`Kind`] without hashing.
pub(crate) struct ByKind<T>(Vec<Option<T>>);

impl<T> Default for ByKind<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ByKind<T> {
    pub(crate) fn get(&self, kind: Option<Kind>) -> Option<&T> {
        self.0.get(kind?)?.as_ref()
    }

    pub(crate) fn entry(&mut self, kind: Kind) -> &mut Option<T> {
        if self.0.len() <= kind {
            self.0.resize_with(kind + 1, || None);
        }
        &mut self.0[kind]
    }

    pub(crate) fn kinds(&self) -> impl Iterator<Item = Kind> {
        self.0.iter().enumerate().filter_map(|(kind, value)| value.as_ref().map(|_| kind))
    }
}

impl<H> ByKind<Vec<H>> {
    /// Groups handlers by the type that they take, keeping their order.
    pub(crate) fn group(
        handlers: Vec<H>,
        catalog: &Catalog,
        event_of: impl Fn(&H) -> TypeId,
    ) -> Self {
        let mut table = Self::default();
        for handler in handlers {
            if let Some(kind) = catalog.kind_of(event_of(&handler)) {
                table.entry(kind).get_or_insert_default().push(handler);
            }
        }
        table
    }
}
