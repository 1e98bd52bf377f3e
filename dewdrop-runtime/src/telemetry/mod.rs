//! Metrics and spans, which `docs/production.md` lists, and what a node tells the console of itself.
//!
//! Invariant: no label holds an id, so the number of series stays bounded.

#[cfg(feature = "edge")]
pub(crate) mod node;
#[cfg(feature = "edge")]
pub(crate) mod traffic;
#[cfg(feature = "opentelemetry")]
mod w3c;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use metrics::{Gauge, Key, Metadata, SharedString, gauge};
use tracing::Span;
use tracing::level_filters::LevelFilter;

use crate::error::ErrorKind;
use crate::handler::MessageContext;
use crate::message::metadata::TRACE_PARENT;

/// The names of one kind of message's count and latency.
#[derive(Clone, Copy)]
pub(crate) struct Series(&'static str, &'static str);

pub(crate) const COMMANDS: Series = Series("dewdrop_commands_total", "dewdrop_command_seconds");
pub(crate) const QUERIES: Series = Series("dewdrop_queries_total", "dewdrop_query_seconds");
pub(crate) const EVENTS: Series = Series("dewdrop_events_total", "dewdrop_event_seconds");

static ORIGIN: Metadata<'static> =
    Metadata::new(module_path!(), metrics::Level::INFO, Some(module_path!()));

struct SeriesKeys {
    count: Key,
    time: Key,
}

thread_local! {
    /// Making a key costs as much as a query does. There are only as many as the program has types.
    static KEYS: RefCell<HashMap<[&'static str; 3], Rc<SeriesKeys>>> = RefCell::default();
}

impl Series {
    /// `failure` is `None` for a success.
    pub(crate) fn record(self, name: &'static str, started: Instant, failure: Option<ErrorKind>) {
        self.record_time(name, started.elapsed(), failure);
    }

    pub(crate) fn record_time(
        self,
        name: &'static str,
        time: Duration,
        failure: Option<ErrorKind>,
    ) {
        let keys = self.keys(name, failure.map_or("ok", ErrorKind::code));
        metrics::with_recorder(|recorder| {
            recorder.register_counter(&keys.count, &ORIGIN).increment(1);
            recorder.register_histogram(&keys.time, &ORIGIN).record(time);
        });
    }

    fn keys(self, name: &'static str, outcome: &'static str) -> Rc<SeriesKeys> {
        let make = || {
            Rc::new(SeriesKeys {
                count: Key::from_parts(self.0, &[("type", name), ("outcome", outcome)]),
                time: Key::from_parts(self.1, &[("type", name)]),
            })
        };
        let kept = KEYS.try_with(|keys| {
            Rc::clone(keys.borrow_mut().entry([self.0, name, outcome]).or_insert_with(make))
        });
        kept.unwrap_or_else(|_| make())
    }
}

/// Counts as a running handler until it is dropped.
pub(crate) struct ActiveHandler(Gauge);

impl ActiveHandler {
    pub(crate) fn new(component: impl Into<SharedString>) -> Self {
        let gauge = gauge!("dewdrop_handlers_running", "component" => component.into());
        gauge.increment(1);
        Self(gauge)
    }
}

impl Drop for ActiveHandler {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}

/// The span of one message. With OpenTelemetry it continues the message's trace, and the messages
/// that follow continue from it.
pub(crate) fn span_of(kind: &'static str, name: &str, context: &mut MessageContext) -> Span {
    // With its feature `log`, `tracing` evaluates the fields of a span that nobody wants.
    if LevelFilter::current() < LevelFilter::INFO {
        return Span::none();
    }
    let span = tracing::info_span!(
        target: "dewdrop",
        "message",
        otel.name = %format_args!("{kind} {name}"),
        message_id = %context.message_id(),
        correlation_id = %context.correlation_id(),
        tenant = context.host.services().tenant.as_deref(),
        traceparent = context.metadata(TRACE_PARENT),
    );
    #[cfg(feature = "opentelemetry")]
    if !span.is_disabled()
        && let Some(own) = w3c::continue_trace(&span, context.metadata(TRACE_PARENT))
    {
        context.metadata.insert(TRACE_PARENT.to_owned(), own);
    }
    span
}
