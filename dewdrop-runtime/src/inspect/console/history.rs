//! An aggregate's events with what each changed, and its state at any revision.

use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::changes::{Changes, Hidden};
use crate::aggregate::history::History;
use crate::aggregate::{Repository, State, UpTo};
use crate::edge::Edge;
use crate::error::{Error, ErrorKind};
use crate::handler::Host;
use crate::limits::PAGE_EVENTS;
use crate::message::json_tree::Json;
use crate::message::{AnyEvent, Target};
use crate::panics;
use crate::store::{RecordedEvent, category_of};

/// The largest state that is shown, as JSON.
const STATE_BYTES: usize = 1 << 20;
/// The changes that are given for one state, and for each event of a timeline.
const STATE_CHANGES: usize = 200;
const TIMELINE_CHANGES: usize = 4;
/// A timeline does not wait longer than this for its changes, since its events matter more.
const TIMELINE_PATIENCE: Duration = Duration::from_millis(500);

/// A page of a stream, newest first.
pub struct Timeline {
    /// Each event, with what it changed if that is known.
    pub events: Vec<(AnyEvent, Option<Value>)>,
    /// Whether the stream has older events.
    pub has_more: bool,
    /// The name of the stream's aggregate, if this program has it.
    pub aggregate: Option<&'static str>,
    /// The stream's last revision.
    pub last: Option<u64>,
}

impl Edge {
    pub(super) fn repository_of(&self, stream: &str) -> Option<&Repository> {
        let engine = &self.handle.engine;
        let name = engine.services.naming.name_in(category_of(stream))?;
        let mut all = engine.aggregates.iter().map(|cells| &cells.repository);
        all.find(|repository| repository.definition.name == name)
    }

    /// Up to `limit` events of one of the tenant's streams, from the revision `newest` back.
    pub async fn timeline(
        &self,
        stream: &str,
        newest: Option<u64>,
        limit: usize,
        reveal: bool,
    ) -> Result<Timeline, Error> {
        let history = History { store: self.store(), stream, limit };
        let end = history.next_revision().await?;
        let until = newest.map_or(end, |newest| end.min(newest.saturating_add(1)));
        let (stored, has_more) = history.before(Some(until)).await?;
        let mut changes = Vec::new();
        let find_changes = async {
            let Some(oldest) = stored.last() else { return Ok(()) };
            let mut replay = self.replay(stream, oldest.revision, reveal).await?;
            let mut before = replay.json().await?;
            for event in stored.iter().rev() {
                replay.apply(event.clone()).await?;
                let after = replay.json().await?;
                changes.push(changes_between(&before, &after, TIMELINE_CHANGES)?);
                before = after;
                tokio::task::yield_now().await;
            }
            Ok::<_, Error>(())
        };
        // A request for the state gives the reason why there is none.
        let _ = tokio::time::timeout(TIMELINE_PATIENCE, find_changes).await;
        let mut changes = changes.into_iter();
        let events = stored.into_iter().rev().map(|event| (self.event(event), changes.next()));
        let mut events: Vec<_> = events.collect();
        events.reverse();
        let aggregate = self.repository_of(stream).map(|repository| repository.definition.name);
        Ok(Timeline { events, has_more, aggregate, last: end.checked_sub(1) })
    }

    /// The state of an aggregate after `event`, as JSON text, and what the event changed.
    pub async fn state_after(&self, event: RecordedEvent, reveal: bool) -> Result<Value, Error> {
        let is_secret = || !reveal && self.handle.engine.services.keyring.is_in_use();
        self.read_state(event, reveal).await.map_err(|error| match error.kind() {
            // The handler was shown the values, though the caller has not asked to be.
            ErrorKind::Handler if is_secret() => Error::refused(
                "a handler has failed, and its error may quote personal values; reveal those to see it",
            ),
            _ => error,
        })
    }

    async fn read_state(&self, event: RecordedEvent, reveal: bool) -> Result<Value, Error> {
        let stream = Arc::clone(&event.stream);
        let mut replay = self.replay(&stream, event.revision, reveal).await?;
        let before = replay.json().await?;
        replay.apply(event).await?;
        let after = replay.json().await?;
        Ok(json!({
            "changes": changes_between(&before, &after, STATE_CHANGES)?,
            "state": after,
            "isDeleted": replay.real.is_deleted,
            "hasPersonalValues": !replay.real.keys_read.is_empty(),
        }))
    }

    /// The state just before `revision`.
    async fn replay<'a>(
        &'a self,
        stream: &'a str,
        revision: u64,
        reveal: bool,
    ) -> Result<Replay<'a>, Error> {
        let repository = self.repository_of(stream).ok_or_else(|| {
            Error::invalid(
                "this stream belongs to no aggregate of this program, so it has no state",
            )
        })?;
        let definition = &repository.definition;
        let encode = definition.state_json.ok_or_else(|| {
            let name = definition.rust_name;
            Error::invalid(format!(
                "add `#[derive(serde::Serialize)]` to `{name}` to see its state"
            ))
        })?;
        let target = self.id_of(repository, stream).await?;
        let host = self.handle.detached();
        let real = match revision.checked_sub(1) {
            Some(last) => {
                let up_to = UpTo { revision: Some(last), time: None };
                repository.load(&host, &stream.into(), &target, up_to).await?
            }
            None => repository.blank(&target)?,
        };
        let hidden = (!reveal).then(Hidden::default);
        Ok(Replay { repository, host, stream, target, encode, real, blind: None, hidden })
    }

    /// The id whose text is in a stream's name. An id has no `FromStr`, so this tries that text as
    /// JSON, and then each field of the stream's first event.
    async fn id_of(&self, repository: &Repository, stream: &str) -> Result<Target, Error> {
        let text = stream.split_once('-').map_or("", |(_, id)| id);
        let definition = &repository.definition;
        let try_json = |json: &str| {
            let read = || (definition.id_from)(json).filter(|id| id.0.to_string() == text);
            panics::catch(definition.rust_name, read).ok().flatten()
        };
        if let Some(target) = try_json(&json!(text).to_string()).or_else(|| try_json(text)) {
            return Ok(target);
        }
        let first = self.store().read_stream(stream, 0, 1).await?.events.pop();
        let json = first.map(|event| self.event(event).json()).transpose()?.unwrap_or_default();
        let fields: std::collections::BTreeMap<String, &RawValue> =
            serde_json::from_slice(&json).unwrap_or_default();
        fields.into_values().find_map(|field| try_json(field.get())).ok_or_else(|| {
            Error::invalid(
                "its id can be read neither from the stream's name nor from its first event",
            )
        })
    }
}

fn changes_between(before: &str, after: &str, limit: usize) -> Result<Value, Error> {
    Ok(json!(Changes::between(before, after, limit).map_err(Error::decoding)?))
}

/// An aggregate that is taken through its events one at a time.
struct Replay<'a> {
    repository: &'a Repository,
    host: Arc<dyn Host>,
    stream: &'a str,
    target: Target,
    encode: crate::aggregate::definition::StateJson,
    real: State,
    /// The same state with every personal value erased. It is built once `real` has read one.
    blind: Option<State>,
    /// `None` if personal values are shown.
    hidden: Option<Hidden>,
}

impl Replay<'_> {
    async fn apply(&mut self, stored: RecordedEvent) -> Result<(), Error> {
        let Self { repository, host, stream, .. } = self;
        for event in repository.services.readable([stored]).await? {
            repository.apply_stored(host, stream, &mut self.real, &event)?;
            if let Some(blind) = &mut self.blind {
                repository.apply_stored(host, stream, blind, &event.as_if_erased())?;
            }
        }
        Ok(())
    }

    async fn json(&mut self) -> Result<String, Error> {
        let real = self.json_of(&self.real)?;
        if self.hidden.is_none() || self.real.keys_read.is_empty() {
            return Ok(real);
        }
        let blind = match self.blind.take() {
            Some(blind) => blind,
            None => self.load_blind().await?,
        };
        let json = self.json_of(&blind)?;
        self.blind = Some(blind);
        let parse = |json| Json::parse(json).map_err(Error::decoding);
        let (real, blind) = (parse(real.as_bytes())?, parse(json.as_bytes())?);
        Ok(self.hidden.get_or_insert_default().mask(&real, Some(&blind)))
    }

    /// A snapshot has the personal values in it, so this reads the whole stream.
    async fn load_blind(&self) -> Result<State, Error> {
        let Self { repository, host, stream, .. } = self;
        let services = &repository.services;
        let mut blind = repository.blank(&self.target)?;
        while blind.next_revision < self.real.next_revision {
            let page = services.store.read_stream(stream, blind.next_revision, PAGE_EVENTS).await?;
            let wanted = |event: &RecordedEvent| event.revision < self.real.next_revision;
            let events: Vec<_> = page.events.into_iter().take_while(wanted).collect();
            if events.is_empty() {
                break;
            }
            for event in events {
                let event = AnyEvent::read(event, &services.catalog).as_if_erased();
                repository.apply_stored(host, stream, &mut blind, &event)?;
            }
        }
        Ok(blind)
    }

    fn json_of(&self, state: &State) -> Result<String, Error> {
        let name = self.repository.definition.rust_name;
        let json = panics::catch(name, || (self.encode)(&*state.value))?;
        let problem = match json {
            Ok(json) if json.len() <= STATE_BYTES => return Ok(json),
            Ok(json) => format!("it has {} bytes, and the limit is {STATE_BYTES}", json.len()),
            Err(cause) => cause,
        };
        Err(Error::new(
            ErrorKind::Encoding,
            format!("cannot show the state of `{name}`: {problem}"),
        ))
    }
}
