//! A stored event whose type is known only at run time.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use uuid::Uuid;

use super::Erased;
use super::catalog::{Catalog, Encoded, Kind};
use super::event::{Event, EventType};
use super::metadata::{COMMIT_ID, Metadata};
use super::naming::{DECIDED, category_of};
use super::personal::{Form, IS_ENABLED, KeyId, Keys, UNSEALED_FIELDS, in_form, scope, sealed};
use super::position::Position;
use super::stored::{EventData, RecordedEvent};
use super::tag::Tag;
use crate::error::Error;
use crate::panics;

/// A stored event of any type. Clones are cheap.
#[derive(Clone)]
pub struct AnyEvent(Arc<Shared>);

/// Everyone who reads the event shares one decoding of it.
struct Shared {
    stream: Arc<str>,
    /// An aggregate applies its events before the store has given them their place.
    revision: AtomicU64,
    position: AtomicU64,
    data: EventData,
    catalog: Arc<Catalog>,
    kind: Option<Kind>,
    value: OnceLock<Result<Box<Erased>, Error>>,
    metadata: OnceLock<Metadata>,
    tags: OnceLock<Box<[Tag]>>,
    /// The keys of its personal values.
    keys: OnceLock<Keys>,
}

impl AnyEvent {
    /// The name under which it is stored.
    #[must_use]
    pub fn event_type(&self) -> &str {
        self.0.data.event_type()
    }

    /// The payload as it is stored: JSON, unless the application has a codec. Personal values in it
    /// are sealed.
    #[must_use]
    pub fn payload(&self) -> &[u8] {
        self.0.data.payload()
    }

    /// Whether it is an `E`, under its name or an alias.
    #[must_use]
    pub fn is<E: Event>(&self) -> bool {
        EventType::of::<E>().stored_names().any(|name| name == self.event_type())
    }

    /// The event as an `E`, upcast if it is old.
    ///
    /// # Errors
    /// If it is of another type, or does not decode.
    pub fn decode<E: Event>(&self) -> Result<E, Error> {
        if !self.is::<E>() {
            return Err(self.undecodable(format_args!("it is not a `{}`", E::NAME)));
        }
        let value = self.decode_as(&EventType::of::<E>())?;
        value.downcast().map(|event| *event).map_err(|_| Error::mismatch::<E>())
    }

    /// The event's own id.
    #[must_use]
    pub fn id(&self) -> Uuid {
        self.0.data.id()
    }

    /// The stream that holds it.
    #[must_use]
    pub fn stream(&self) -> &str {
        &self.0.stream
    }

    /// Its number within that stream, from 0.
    #[must_use]
    pub fn revision(&self) -> u64 {
        self.0.revision.load(Ordering::Relaxed)
    }

    /// Its place in the whole log.
    #[must_use]
    pub fn position(&self) -> Position {
        self.0.position.load(Ordering::Relaxed).into()
    }

    /// When it happened.
    #[must_use]
    pub fn timestamp(&self) -> SystemTime {
        self.0.data.timestamp()
    }

    /// One value of its metadata.
    #[must_use]
    pub fn metadata(&self, key: &str) -> Option<&str> {
        self.all_metadata().get(key)
    }

    /// A stored event. It cannot open its personal values until `Keyring::attach` has had it.
    pub(crate) fn read(event: RecordedEvent, catalog: &Arc<Catalog>) -> Self {
        Self::new(event, catalog, OnceLock::new())
    }

    /// An event on its way to the store.
    pub(crate) fn written(
        stream: Arc<str>,
        revision: u64,
        event: Encoded,
        catalog: &Arc<Catalog>,
    ) -> Self {
        let recorded = RecordedEvent::new(stream, revision, Position::START, event.data);
        let written = Self::new(recorded, catalog, OnceLock::from(Ok(event.value)));
        if !event.tags.is_empty() {
            written.0.tags.get_or_init(|| event.tags);
        }
        written.carry(event.keys);
        written
    }

    fn new(
        event: RecordedEvent,
        catalog: &Arc<Catalog>,
        value: OnceLock<Result<Box<Erased>, Error>>,
    ) -> Self {
        Self(Arc::new(Shared {
            kind: catalog.kind_named(event.data.event_type()),
            stream: event.stream,
            revision: AtomicU64::new(event.revision),
            position: AtomicU64::new(event.position.into()),
            data: event.data,
            catalog: Arc::clone(catalog),
            value,
            metadata: OnceLock::new(),
            tags: OnceLock::new(),
            keys: OnceLock::new(),
        }))
    }

    /// A copy that shares no memory with the other events of its page.
    pub(crate) fn detached(&self) -> Self {
        let Shared { stream, data, catalog, .. } = &*self.0;
        let stream = Arc::clone(stream);
        let copy = RecordedEvent::new(stream, self.revision(), self.position(), data.detached());
        let copy = Self::read(copy, catalog);
        copy.carry(self.keys().clone());
        copy
    }

    /// A copy in which every personal value reads as erased. It needs no keys.
    #[cfg(feature = "edge")]
    pub(crate) fn as_if_erased(&self) -> Self {
        let Shared { stream, data, catalog, .. } = &*self.0;
        let stream = Arc::clone(stream);
        let copy = RecordedEvent::new(stream, self.revision(), self.position(), data.clone());
        let copy = Self::read(copy, catalog);
        let mut keys = Vec::new();
        self.for_each_key_id(|id| keys.push(Arc::new(super::personal::Key::erased(id))));
        copy.carry(keys.into_iter().collect());
        copy
    }

    /// Calls `visit` with the id of each key that its payload may need.
    pub(crate) fn for_each_key_id(&self, visit: impl FnMut(KeyId)) {
        self.0.catalog.for_each_key_id(self.data(), visit);
    }

    pub(crate) fn carry(&self, keys: Keys) {
        if !keys.as_slice().is_empty() {
            self.0.keys.get_or_init(|| keys);
        }
    }

    pub(crate) fn keys(&self) -> &Keys {
        self.0.keys.get().unwrap_or(&Keys::None)
    }

    pub(crate) fn set_place(&self, revision: u64, position: Position) {
        self.0.revision.store(revision, Ordering::Relaxed);
        self.0.position.store(position.into(), Ordering::Relaxed);
    }

    pub(crate) fn shared_stream(&self) -> &Arc<str> {
        &self.0.stream
    }

    /// The name of what processors keep it in order with, unless they choose a field: its stream,
    /// but for decisions' own events, which all have one order.
    pub(crate) fn sequence(&self) -> &str {
        let category = category_of(self.stream());
        let name = category.rsplit('.').next();
        if name == Some(DECIDED) { category } else { self.stream() }
    }

    /// Its sorted tags, as this program reads it.
    pub(crate) fn tags(&self) -> Result<&[Tag], Error> {
        if let Some(tags) = self.0.tags.get() {
            return Ok(tags);
        }
        let fields =
            self.0.kind.map_or(&[][..], |kind| self.0.catalog.event_type(kind).options.tags);
        let value = self.value()?;
        let tags = panics::catch(self.event_type(), || Tag::all_of(fields, value))
            .map_err(|panic| self.undecodable(panic))?;
        Ok(self.0.tags.get_or_init(|| tags))
    }

    pub(crate) fn data(&self) -> &EventData {
        &self.0.data
    }

    /// Whether both events were stored by one command, or at one position. This parses their
    /// metadata, which is too slow to do for each event of a replay.
    pub(crate) fn shares_commit_with(&self, other: &AnyEvent) -> bool {
        self.position() == other.position()
            || self.metadata(COMMIT_ID).is_some_and(|id| other.metadata(COMMIT_ID) == Some(id))
    }

    /// `None` if the application does not know the type.
    pub(crate) fn kind(&self) -> Option<Kind> {
        self.0.kind
    }

    pub(crate) fn value(&self) -> Result<&Erased, Error> {
        let decode = || match self.0.kind {
            Some(kind) => self.decode_as(self.0.catalog.event_type(kind)),
            None => Err(self.undecodable(
                "this program has no such event type; add it, name it as an `alias`, \
                 or use `#[aggregate(ignore_unknown_events)]`",
            )),
        };
        self.0.value.get_or_init(decode).as_deref().map_err(Error::clone)
    }

    /// The payload as JSON, whichever codec wrote it.
    pub(crate) fn json(&self) -> Result<Vec<u8>, Error> {
        let (_, json) =
            self.0.catalog.stored_json(self.data()).map_err(|cause| self.undecodable(cause))?;
        Ok(json.into_owned())
    }

    /// The payload as JSON, upcast to the version of this program.
    #[cfg(feature = "edge")]
    pub(crate) fn current_json(&self) -> Result<Vec<u8>, Error> {
        let Some(kind) = self.0.kind else { return self.json() };
        let catalog = &self.0.catalog;
        let name = self.event_type();
        let upcast = || catalog.current_json(catalog.event_type(kind), self.data());
        let json = panics::catch(name, || scope::opening(self.keys(), upcast))?;
        Ok(json.map_err(|cause| self.undecodable(cause))?.into_owned())
    }

    /// Its `json`, with any personal values in `form` instead of sealed. Only the event's type can
    /// tell which those are.
    pub(crate) fn with_opened_values(&self, json: Vec<u8>, form: Form) -> Result<Vec<u8>, Error> {
        self.in_form_if_it_has(&[sealed::FIELD, UNSEALED_FIELDS[0]], json, form)
    }

    /// Its `json`, for forwarding. If an upcaster has made a personal value, which nothing has sealed,
    /// they all go out as erased.
    #[cfg(feature = "edge")]
    pub(crate) fn without_unsealed_values(&self, json: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.in_form_if_it_has(&[UNSEALED_FIELDS[0]], json, Form::Unopened)
    }

    fn in_form_if_it_has(
        &self,
        fields: &[&str],
        json: Vec<u8>,
        form: Form,
    ) -> Result<Vec<u8>, Error> {
        let has = |field: &&str| memchr::memmem::find(&json, field.as_bytes()).is_some();
        let is_personal = IS_ENABLED && fields.iter().any(has);
        let Some(kind) = self.0.kind.filter(|_| is_personal) else { return Ok(json) };
        let (value, format) = (self.value()?, &self.0.catalog.event_type(kind).format);
        let encode = || in_form(form, || (format.encode_unchecked)(value));
        panics::catch(self.event_type(), encode)?.map_err(|cause| self.undecodable(cause))
    }

    pub(crate) fn all_metadata(&self) -> &Metadata {
        self.0.metadata.get_or_init(|| {
            // Other writers may store any bytes there, and the event itself is still good.
            Metadata::parse(self.0.data.metadata()).unwrap_or_else(|error| {
                tracing::warn!(event = %self, %error, "the metadata is not a JSON object, and reads as empty");
                Metadata::default()
            })
        })
    }

    fn decode_as(&self, event_type: &EventType) -> Result<Box<Erased>, Error> {
        let decode = || {
            let json = self.0.catalog.current_json(event_type, self.data())?;
            (event_type.format.decode)(&json).map_err(|cause| match cause.to_string() {
                cause if sealed::is_about_key(&cause) => cause,
                cause => format!(
                    "{cause}; if its shape has changed, raise its version and add an `#[upcaster]`"
                ),
            })
        };
        panics::catch(event_type.name, || scope::opening(self.keys(), decode))
            .unwrap_or_else(|panic| Err(panic.to_string()))
            .map_err(|cause| self.undecodable(cause))
    }

    fn undecodable(&self, cause: impl fmt::Display) -> Error {
        Error::decoding(format!("cannot read the {self}: {cause}"))
    }
}

impl fmt::Display for AnyEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "event {:?} at revision {} of stream {:?}",
            self.event_type(),
            self.revision(),
            self.stream()
        )
    }
}

impl fmt::Debug for AnyEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyEvent")
            .field("event_type", &self.event_type())
            .field("stream", &self.stream())
            .field("revision", &self.revision())
            .field("position", &self.position())
            .field("payload", &String::from_utf8_lossy(self.payload()))
            .finish()
    }
}
