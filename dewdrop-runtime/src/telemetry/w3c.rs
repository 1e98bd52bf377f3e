//! Trace context as the W3C's `traceparent` has it.

use opentelemetry::Context;
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// Makes `span` a child of `parent`, and gives its own context, if a layer traces it.
pub(super) fn continue_trace(span: &Span, parent: Option<&str>) -> Option<String> {
    if let Some(parent) = parent.and_then(parse) {
        // It fails only where no layer traces the span.
        span.set_parent(Context::new().with_remote_span_context(parent)).ok()?;
    }
    let own = span.context().span().span_context().clone();
    own.is_valid()
        .then(|| format!("00-{}-{}-{:02x}", own.trace_id(), own.span_id(), own.trace_flags()))
}

fn parse(text: &str) -> Option<SpanContext> {
    let mut parts = text.split('-').skip(1);
    let trace = TraceId::from_hex(parts.next()?).ok()?;
    let span = SpanId::from_hex(parts.next()?).ok()?;
    let flags = TraceFlags::new(u8::from_str_radix(parts.next()?, 16).ok()?);
    Some(SpanContext::new(trace, span, flags, true, TraceState::NONE)).filter(SpanContext::is_valid)
}
