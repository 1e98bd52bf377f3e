//! The slot that lists what a processor handles in every release that has run on a log.
//!
//! Invariant: a program adds its inputs before it can write an event, and the slot is in the log's
//! store. So whoever reads the slot after an event knows each input of the program that wrote it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::input::Input;
use crate::error::Error;
use crate::handler::Services;
use crate::limits::PAGE_EVENTS;
use crate::message::Position;
use crate::store::kinds::INPUTS;
use crate::store::{LogPages, LogRead, Slots};

/// A node's copy of the record serves this long for the events that the node wrote itself, so that
/// a lone node's live work needs no read. A start that adds inputs waits as long.
pub(super) const COPY_LASTS: Duration = Duration::from_millis(100);
/// The search for an event that a new handler has missed gives up after this many pages.
const SEARCHED_PAGES: usize = 8;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Inputs {
    pub inputs: Vec<Input>,
}

pub(crate) struct InputRecord {
    processor: Arc<str>,
    log: Arc<Services>,
    slots: Slots<Inputs>,
    key: String,
    /// The inputs of this program.
    pub(super) own: Vec<Input>,
}

impl InputRecord {
    /// `follower` is set if the processor belongs to another tenant than `log` does. It is that
    /// tenant's context, or empty for a tenant that is no context.
    pub(crate) fn new(
        log: &Arc<Services>,
        processor: &str,
        follower: Option<&str>,
        own: Vec<Input>,
    ) -> Self {
        let mut key = log.naming.category(processor);
        key.extend(follower.into_iter().flat_map(|context| [">", context]));
        let slots = Slots::new(&log.store, INPUTS);
        Self { processor: processor.into(), log: Arc::clone(log), slots, key, own }
    }

    pub(super) fn is_own(&self, input: &Input) -> bool {
        self.own.iter().any(|own| own.covers(input))
    }

    /// Reads the record, and stores it if `change` alters it. Gives it as it was before and after.
    async fn update(
        &self,
        change: impl Fn(&mut Vec<Input>),
    ) -> Result<(Option<Inputs>, Inputs), Error> {
        self.slots.update(&self.key, |record| change(&mut record.inputs)).await
    }

    /// The record as it is now. This program's inputs are put back if a failover has lost them.
    pub(super) async fn read(&self) -> Result<Inputs, Error> {
        let complete = |inputs: &mut Vec<Input>| {
            for own in &self.own {
                if !inputs.iter().any(|input| input.is_same(own)) {
                    inputs.push(own.clone());
                }
            }
        };
        Ok(self.update(complete).await?.1)
    }

    /// Notes that events of these inputs are passed over, so that no release parks them any more.
    pub(super) async fn drop_inputs(&self, dropped: &[&Input]) -> Result<(), Error> {
        let mark = |inputs: &mut Vec<Input>| {
            for input in inputs {
                input.is_dropped |= dropped.iter().any(|one| one.is_same(input));
            }
        };
        self.update(mark).await.map(drop)
    }

    /// Adds this program's inputs at start-up, and warns of those whose events the processor has
    /// passed, up to `passed`, without a handler. Gives whether another release lacks any of them.
    pub(crate) async fn declare(&self, passed: Position) -> Result<bool, Error> {
        let replace = |inputs: &mut Vec<Input>| {
            for own in &self.own {
                match inputs.iter_mut().find(|input| input.is_same(own)) {
                    Some(input) => input.clone_from(own),
                    None => inputs.push(own.clone()),
                }
            }
        };
        let processor = &*self.processor;
        let before = match self.update(replace).await {
            Ok((Some(before), _)) => before.inputs,
            Ok((None, _)) => return Ok(false),
            // With no record, no node relies on one. A store that only answers reads still starts.
            Err(error) if self.slots.read(&self.key).await.is_ok_and(|found| found.is_none()) => {
                tracing::warn!(processor, %error, "cannot store which events it handles");
                return Ok(false);
            }
            Err(error) => return Err(error.during("cannot store which events it handles")),
        };
        let mut has_added = false;
        for own in &self.own {
            if before.iter().any(|input| input.covers(own) && !input.is_dropped) {
                continue;
            }
            let is_new = !before.iter().any(|input| input.covers(own));
            has_added = true;
            if let Some(old) = self.former_association(own, &before).filter(|_| is_new) {
                tracing::warn!(
                    "`{processor}` no longer finds sagas by the association {old:?}, which running \
                     ones may have; if its field was renamed, give the handler \
                     `association_key = {old:?}`"
                );
            } else if !is_new || self.has_event(own, passed).await? {
                let events = own.event_type.as_ref().or(own.category.as_ref());
                tracing::warn!(
                    "`{processor}` has a handler for {} events, and a release without one has \
                     passed over some; if it needs them, reset it once no such release runs",
                    events.map_or_else(|| "all".to_owned(), |name| format!("`{name}`"))
                );
            }
        }
        Ok(has_added)
    }

    /// The association by which an earlier release handled the events of `own`, if no handler of
    /// this program has that association.
    fn former_association<'a>(&self, own: &Input, earlier: &'a [Input]) -> Option<&'a String> {
        let same_type = earlier.iter().filter(|input| input.event_type == own.event_type);
        let mut associations = same_type.filter_map(|input| input.association.as_ref());
        associations.find(|old| self.own.iter().all(|own| own.association.as_ref() != Some(old)))
    }

    /// Whether the log may have an event of `input` at or before `end`.
    async fn has_event(&self, input: &Input, end: Position) -> Result<bool, Error> {
        let naming = &self.log.naming;
        let read = LogRead::forward(Position::START, input.filter(naming), 1);
        let mut pages = LogPages::new(&*self.log.store, read);
        for _ in 0..SEARCHED_PAGES {
            let Some(page) = pages.next().await? else { return Ok(false) };
            let mut events = page.events.iter().filter(|event| event.position <= end);
            if events.any(|event| input.matches(&event.stream, event.data.event_type(), naming)) {
                return Ok(true);
            }
            if page.next >= end {
                return Ok(false);
            }
            pages.read.limit = PAGE_EVENTS;
        }
        // A warning that may be needless is better than none.
        Ok(!pages.is_at_end)
    }
}
