//! Finds handlers that wait for one another.
//!
//! An aggregate or a read model is an actor: it does one thing at a time. While one of its `async`
//! handlers runs, a task-local names it, and each call that the handler awaits is an edge in a
//! graph. An edge that would close a cycle is refused. A call made from a spawned task has no such
//! name, so a cycle through one ends at a time limit instead.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::error::{Error, ErrorKind};
use crate::message::AnyEvent;

type Actor = Arc<str>;

tokio::task_local! {
    /// The address of the engine's `Waits`, and the actor whose handler is running.
    static RUNNING: (usize, Actor);
    /// The same address, and the events that a decision's handler has stored through its calls.
    static STORED: (usize, Arc<Mutex<Vec<AnyEvent>>>);
}

#[derive(Default)]
pub(crate) struct Waits {
    edges: Mutex<HashMap<Actor, Vec<Actor>>>,
}

impl Waits {
    /// Runs a handler of `actor`.
    pub(crate) fn run_as<F: Future>(
        &self,
        actor: &Actor,
        handler: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        RUNNING.scope((self.address(), Arc::clone(actor)), handler)
    }

    /// Runs a handler, and gives the events that the calls which it awaited have stored.
    pub(crate) async fn noting_stored<F: Future>(&self, handler: F) -> (F::Output, Vec<AnyEvent>) {
        let stored = Arc::<Mutex<_>>::default();
        let output = STORED.scope((self.address(), Arc::clone(&stored)), handler).await;
        (output, std::mem::take(&mut stored.lock()))
    }

    /// Notes events that a call has stored, if its caller runs in [`Self::noting_stored`].
    pub(crate) fn note_stored(&self, events: &[AnyEvent]) {
        // Most callers are no such handler.
        let _ = STORED.try_with(|(address, stored)| {
            if *address == self.address() {
                stored.lock().extend_from_slice(events);
            }
        });
    }

    /// Whether the caller is one of this engine's handlers.
    pub(crate) fn is_in_handler(&self) -> bool {
        self.running().is_some()
    }

    /// Records, until the guard drops, that the running handler waits for `target`.
    pub(crate) fn begin(&self, target: &Actor) -> Result<Option<Waiting<'_>>, Error> {
        let Some(waiter) = self.running() else { return Ok(None) };
        self.add(&waiter, target)?;
        Ok(Some(Waiting { waits: self, waiter, target: Arc::clone(target) }))
    }

    /// Records that a handler of `waiter` waits for `target`, until [`Self::remove`].
    pub(crate) fn add(&self, waiter: &Actor, target: &Actor) -> Result<(), Error> {
        let mut edges = self.edges.lock();
        if reaches(&edges, target, waiter) {
            let cycle = if target == waiter {
                "itself".to_owned()
            } else {
                format!("{target:?}, which is waiting for it")
            };
            return Err(Error::new(
                ErrorKind::Cycle,
                format!(
                    "a handler of {waiter:?} would wait for {cycle}, so neither could finish; \
                     use the state at hand, or make the call after the handler has returned"
                ),
            ));
        }
        edges.entry(Arc::clone(waiter)).or_default().push(Arc::clone(target));
        Ok(())
    }

    pub(crate) fn remove(&self, waiter: &Actor, target: &Actor) {
        let mut edges = self.edges.lock();
        let Some(targets) = edges.get_mut(waiter) else { return };
        if let Some(index) = targets.iter().position(|other| other == target) {
            targets.swap_remove(index);
        }
        if targets.is_empty() {
            edges.remove(waiter);
        }
    }

    /// The actor whose handler is the caller.
    pub(crate) fn running(&self) -> Option<Actor> {
        RUNNING
            .try_with(|(address, actor)| (*address == self.address()).then(|| Arc::clone(actor)))
            .ok()?
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

fn reaches(edges: &HashMap<Actor, Vec<Actor>>, from: &Actor, to: &Actor) -> bool {
    let mut seen = HashSet::default();
    let mut ahead = vec![from];
    while let Some(actor) = ahead.pop() {
        if actor == to {
            return true;
        }
        if seen.insert(actor) {
            ahead.extend(edges.get(actor).into_iter().flatten());
        }
    }
    false
}

pub(crate) struct Waiting<'a> {
    waits: &'a Waits,
    waiter: Actor,
    target: Actor,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.waits.remove(&self.waiter, &self.target);
    }
}
