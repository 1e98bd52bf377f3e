//! Stops, starts, resets and resegments a processor, for every node at once.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::SystemTime;

use tokio::time::Instant;

use super::progress::Waiter;
use super::runner::Runner;
use super::state::{ProcessorState, Segment, even_starts};
use crate::error::{Error, ErrorKind};
use crate::handler::Host;
use crate::limits::{PAGE_EVENTS, SEGMENTS};
use crate::message::Position;
use crate::store::{Filter, LogPages, LogRead};

/// Where a reset goes to.
#[derive(Clone, Copy)]
pub(crate) enum Rewind {
    After(Position),
    Since(SystemTime),
}

/// A change to the segments.
#[derive(Clone, Copy)]
pub(crate) enum Resegment {
    /// Divides evenly into the number of segments that the program asks for.
    Declared(u32),
    Split(usize),
    /// Merges the segment at this index with the next.
    Merge(usize),
}

impl Runner {
    fn refuse_if_inline(&self, action: &str) -> Result<(), Error> {
        if !self.is_inline {
            return Ok(());
        }
        let name = &self.name;
        Err(Error::invalid(format!("`{name}` runs inside commands, so it cannot be {action}")))
    }

    /// Stops or starts the processor. Once a stop has returned, no handler runs on any node.
    pub(crate) async fn set_stopped(&self, is_stopped: bool) -> Result<(), Error> {
        self.refuse_if_inline("stopped or started")?;
        self.state
            .update(|state| {
                (state.is_stopped, state.is_resetting) =
                    (is_stopped, state.is_resetting && is_stopped)
            })
            .await?;
        self.announce();
        if is_stopped { self.wait_until_unclaimed(|state| state.is_stopped).await } else { Ok(()) }
    }

    /// Returns once no node has a segment, or `is_wanted` gives `false`.
    async fn wait_until_unclaimed(
        &self,
        is_wanted: fn(&ProcessorState) -> bool,
    ) -> Result<(), Error> {
        let settings = &self.services.settings;
        let mut waiter = Waiter::new(self, "stop")?;
        let started = Instant::now();
        loop {
            let mut state = self.state.read().await?;
            state.expire(settings.clock.micros());
            if state.is_unclaimed() || !is_wanted(&state) {
                return Ok(());
            }
            let patience = settings.handler_timeout.saturating_add(settings.lease);
            if started.elapsed() > patience {
                let why =
                    format!("it still runs after {patience:?}; look for a handler that hangs");
                return Err(waiter.error(ErrorKind::TimedOut, &why));
            }
            waiter.pause().await;
        }
    }

    /// Runs `change` while no node works on the processor.
    async fn while_paused(
        &self,
        change: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let settings = &self.services.settings;
        let id = crate::random::id();
        let mut waiter = Waiter::new(self, "pause")?;
        // Takes or extends the pause. Gives `false` if another change holds it.
        let extend = async || {
            let now = settings.clock.micros();
            let until = settings.clock.after(settings.lease);
            let take = |state: &mut ProcessorState| {
                if state.paused_by == id || state.paused_until <= now {
                    (state.paused_by, state.paused_until) = (id, until);
                }
            };
            self.state.update(take).await.map(|state| state.paused_by == id)
        };
        while !extend().await? {
            waiter.pause().await;
        }
        self.announce();
        let keep_paused = async {
            loop {
                tokio::time::sleep(settings.lease / 3).await;
                if !extend().await? {
                    return Err(
                        waiter.error(ErrorKind::Conflict, "another change took over; try again")
                    );
                }
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = async { self.wait_until_unclaimed(|_| true).await?; change.await } => outcome,
            failure = keep_paused => Result::<Infallible, Error>::map(failure, drop),
        };
        let resume = |state: &mut ProcessorState| {
            if state.paused_by == id {
                state.paused_until = 0;
            }
        };
        let resumed = self.state.update(resume).await;
        self.announce();
        outcome.and(resumed.map(drop))
    }

    pub(crate) async fn resegment(&self, resegment: Resegment) -> Result<(), Error> {
        if !matches!(resegment, Resegment::Declared(_)) {
            self.refuse_if_inline("split or merged")?;
            if self.consumer.view().is_some() {
                let name = &self.name;
                return Err(Error::invalid(format!(
                    "`{name}` is a stored view, so it has one segment"
                )));
            }
        }
        let change = async {
            // Computed once, outside `update`, so that a repeat after a conflict makes the same
            // change.
            let starts = self.starts_after(resegment, &self.state.read().await?)?;
            let apply = |state: &mut ProcessorState| {
                state.resegment(&starts);
                if let Resegment::Declared(segments) = resegment {
                    state.declared = segments;
                }
            };
            self.state.update(apply).await.map(drop)
        };
        self.while_paused(change).await
    }

    fn starts_after(
        &self,
        resegment: Resegment,
        state: &ProcessorState,
    ) -> Result<Vec<u32>, Error> {
        let mut starts: Vec<_> = state.segments.iter().map(|segment| segment.start).collect();
        let name = &self.name;
        let count = starts.len();
        let can_split =
            |segment: &&Segment| segment.end - segment.start > 1 && count < SEGMENTS as usize;
        match resegment {
            Resegment::Declared(segments) => starts = even_starts(segments),
            Resegment::Split(index) => {
                let segment = state.segments.get(index).filter(can_split).ok_or_else(|| {
                    Error::invalid(format!(
                        "cannot split segment {index} of `{name}`, which has {count} segments, \
                         counted from 0, and may have {SEGMENTS}"
                    ))
                })?;
                starts.insert(index + 1, segment.start.midpoint(segment.end));
            }
            Resegment::Merge(index) if index < count - 1 => drop(starts.remove(index + 1)),
            Resegment::Merge(index) => {
                return Err(Error::invalid(format!(
                    "cannot merge segment {index} of `{name}` with the next: it has {count} \
                     segments, counted from 0"
                )));
            }
        }
        Ok(starts)
    }

    /// The position after which a reset goes on.
    async fn resolve(&self, rewind: Rewind) -> Result<Position, Error> {
        let head = self.source.feed.refresh_head().await?;
        let time = match rewind {
            Rewind::After(position) if position <= head => {
                // On KurrentDB, most numbers are not the position of any record, so a read tests
                // the position first.
                let probe = LogRead::forward(position, Filter::all(), 1);
                let page = self.source.store.read_log(&probe).await.map_err(Error::from);
                let activity = format!("cannot read the log from position {position}");
                return page.map(|_| position).map_err(|error| error.during(activity));
            }
            Rewind::After(position) => {
                let message = format!("position {position} is past the end of the log, at {head}");
                return Err(Error::invalid(message));
            }
            Rewind::Since(time) => time,
        };
        // A slow clock may have stamped a later event with an earlier time, so only a reading from
        // the start finds the first event since `time`.
        let filter = Arc::clone(&self.other_inputs().filter);
        let read = LogRead::forward(Position::START, filter, PAGE_EVENTS);
        let mut pages = LogPages::new(&*self.source.store, read);
        let mut before = Position::START;
        let mut current = Position::START;
        while let Some(page) = pages.next().await? {
            for event in page.events.iter().filter(|one| self.source.naming.owns(&one.stream)) {
                // Events may share a position, and a reset goes on after all of them.
                if event.position > current {
                    before = std::mem::replace(&mut current, event.position);
                }
                if event.data.timestamp() >= time {
                    return Ok(before);
                }
            }
        }
        Ok(current)
    }

    /// Resets the runners of one processor together, since they share one consumer and its output.
    pub(crate) async fn reset(
        runners: &[Arc<Self>],
        host: &Arc<dyn Host>,
        rewind: Rewind,
    ) -> Result<(), Error> {
        let mut targets = Vec::new();
        for runner in runners {
            targets.push((&**runner, runner.resolve(rewind).await?));
        }
        let Some(first) = runners.first() else { return Ok(()) };
        let mut change: futures_util::future::BoxFuture<'_, _> =
            match first.consumer.transactional() {
                Some(model) => model.rewind(host, &targets),
                None => Box::pin(async {
                    for runner in runners {
                        runner.state.update(|state| state.is_resetting = true).await?;
                    }
                    first.consumer.reset(host, runners).await?;
                    for &(runner, position) in &targets {
                        runner.clear_letters_after(position).await?;
                        runner.state.update(|state| rewind_to(state, position)).await?;
                    }
                    Ok(())
                }),
            };
        change = Box::pin(async {
            for (runner, position) in targets.iter().filter(|(runner, _)| !runner.is_inline) {
                runner.refuse_reset_of_unknown(*position).await?;
            }
            change.await
        });
        for runner in runners.iter().filter(|runner| !runner.is_inline) {
            change = Box::pin(runner.while_paused(change));
        }
        change.await
    }
}

pub(crate) fn rewind_to(state: &mut ProcessorState, position: Position) {
    (state.is_resetting, state.last_seen) = (false, None);
    state.segments.iter_mut().for_each(|segment| segment.rewind_to(position));
}
