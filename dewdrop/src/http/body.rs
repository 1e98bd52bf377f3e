//! Receiving a request's body, within its limit and the gateway's memory.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::http::StatusCode;
use futures_util::StreamExt;
use tokio::time::{Instant, timeout_at};

use super::failure::Failure;
use super::json::Shape;
use super::memory::{Holder, MemoryPermit};
use super::shared::Shared;
use crate::__private::edge::DECODED_BYTES;

pub(super) const BODY_BYTES: usize = 4 << 20;
/// This much of a body is read with no permit, so that a caller who sends nothing holds no memory.
const FREE_BYTES: usize = 16 << 10;
/// The memory that is counted for each request, whatever its body.
pub(super) const REQUEST_BYTES: usize = 16 << 10;

/// A whole body that has no permit to be handled yet. `Shared::admit` gets that permit.
pub(super) struct Arrived {
    pub bytes: Bytes,
    _permit: Option<MemoryPermit>,
}

/// A body, and the permit for the memory to decode and handle it.
pub(super) struct Admitted {
    pub bytes: Bytes,
    pub permit: MemoryPermit,
}

/// About the most memory that handling a body can take. Its text is copied and escaped, and what it
/// decodes to may exist as a command, as an event, and as that event read back.
fn cost_of(bytes: &[u8]) -> usize {
    REQUEST_BYTES + 8 * bytes.len() + 3 * Shape::of(bytes).decoded_bytes().min(DECODED_BYTES)
}

/// Whether a body is known to be small enough to arrive with no permit.
pub(super) fn is_small(body: &Body) -> bool {
    body.size_hint().upper().is_some_and(|size| size <= FREE_BYTES as u64)
}

impl Shared {
    pub(super) async fn receive(
        &self,
        holder: Holder,
        body: Body,
        limit: usize,
    ) -> Result<Arrived, Failure> {
        let declared = body.size_hint();
        if declared.lower() > limit as u64 {
            return Err(too_large(limit));
        }
        let most = declared.upper().map_or(limit, |upper| upper.min(limit as u64) as usize);
        let mut chunks = body.into_data_stream();
        let mut bytes = Vec::new();
        let mut permit = None;
        let mut deadline = Instant::now() + self.timeout;
        while let Some(chunk) =
            timeout_at(deadline, chunks.next()).await.map_err(|_| too_slow(self.timeout))?
        {
            let chunk = chunk.map_err(|_| Failure::invalid("the body was cut short"))?;
            if bytes.len() + chunk.len() > limit {
                return Err(too_large(limit));
            }
            if permit.is_none() && bytes.len() + chunk.len() > FREE_BYTES {
                let waiting = Instant::now();
                match self.memory.bodies.permit(holder, most).await {
                    Ok(granted) => permit = Some(granted),
                    Err(busy) => {
                        discard(chunks, limit, self.timeout).await;
                        return Err(busy.into());
                    }
                }
                deadline += waiting.elapsed();
                bytes.reserve_exact(most.saturating_sub(bytes.len()));
            }
            bytes.extend_from_slice(&chunk);
        }
        bytes.shrink_to_fit();
        Ok(Arrived { bytes: bytes.into(), _permit: permit })
    }

    pub(super) async fn admit(&self, holder: Holder, body: Arrived) -> Result<Admitted, Failure> {
        let permit = self.memory.work.permit(holder, cost_of(&body.bytes)).await?;
        Ok(Admitted { bytes: body.bytes, permit })
    }
}

/// Reads and drops the rest of a body, since a client that is still sending may miss the response.
async fn discard(mut chunks: BodyDataStream, mut limit: usize, patience: Duration) {
    let deadline = Instant::now() + patience;
    while let Ok(Some(Ok(chunk))) = timeout_at(deadline, chunks.next()).await
        && let Some(left) = limit.checked_sub(chunk.len())
    {
        limit = left;
    }
}

fn too_large(limit: usize) -> Failure {
    let message = format!("a body has at most {limit} bytes");
    Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message)
}

fn too_slow(patience: Duration) -> Failure {
    let message = format!("the body did not arrive within {patience:?}");
    Failure::new(StatusCode::REQUEST_TIMEOUT, "too_slow", message)
}
