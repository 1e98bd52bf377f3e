//! A processor that tells the world what it was given, and fails now and then.

use std::collections::BTreeMap;

use dewdrop::prelude::*;

use super::account::{Account, Deposited};
use super::journal::Thank;
use crate::link::{Condition, Link};

/// More than the tries before an event is parked.
const FAILURES: u32 = 6;

#[derive(Default)]
pub struct Deliveries {
    /// By stream, how many of its events were handled, with no gap.
    pub handled: BTreeMap<String, u64>,
    failures: BTreeMap<Uuid, u32>,
}

#[event_processor(start = Beginning)]
#[stream(Account)]
#[derive(Default)]
pub struct Audit;

#[event_processor]
impl Audit {
    #[event_handler(retry_delay = "50ms")]
    async fn any(&self, event: &AnyEvent, link: Inject<Link>) -> Result<(), &'static str> {
        // A frozen or dead process has no side effects.
        link.until(Condition::Running).await;
        let world = &link.world;
        let stream = event.stream();
        let revision = event.revision();
        if event.id().as_u128().is_multiple_of(16) {
            let mut state = world.state();
            let failures = state.deliveries.failures.entry(event.id()).or_default();
            *failures += 1;
            if *failures <= FAILURES {
                return Err("not yet");
            }
        }
        world.note(link.machine, format_args!("handles {stream} {revision}"));
        let next = world.state().deliveries.handled.get(stream).copied().unwrap_or(0);
        if revision < next {
            world.count("events delivered again");
        } else if revision == next {
            world.state().deliveries.handled.insert(stream.to_owned(), next + 1);
        } else {
            world.violate(format!("the processor got event {revision} of {stream} before {next}"));
        }
        Ok(())
    }

    #[event_handler]
    fn deposited(&self, event: &Deposited, context: &EventContext) {
        context.send(Thank { page: 0, op: event.op });
    }
}
