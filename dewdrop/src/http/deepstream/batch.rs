//! Runs the items of a request to `/api`, in order.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::http::HeaderMap;
use serde_json::value::RawValue;

use super::budget::{Budget, OUTPUT_BYTES};
use super::records::{self, RECORD_BYTES};
use super::request::{Item, RequestBody};
use super::{Refusal, Reply, raw};
use crate::http::access::{Action, Caller};
use crate::http::failure::Failure;
use crate::http::memory::{MemoryPermit, Reservation};
use crate::http::synapse::message::{JSON, Message, Payload};
use crate::http::synapse::{Dispatch, events};

pub(super) struct RequestBatch<'a> {
    pub caller: &'a Caller,
    pub headers: &'a HeaderMap,
    pub permit: Arc<MemoryPermit>,
    pub reservation: &'a mut Reservation,
    pub budget: Budget,
    /// The name of the record that was used last, and its newest revision at that time. The next
    /// search for that record's last event starts there.
    pub last_record: Option<(String, u64)>,
}

impl RequestBatch<'_> {
    /// The answer's JSON. If every item was refused as busy, so is the request.
    pub(super) async fn run(mut self, envelope: &RequestBody<'_>) -> Result<Vec<u8>, Failure> {
        // The memory for all records is reserved at once, since requests that wait while holding
        // half an answer could hold up one another.
        let records = envelope.record_answers.saturating_mul(RECORD_BYTES);
        self.reservation.reserve(records.min(OUTPUT_BYTES + RECORD_BYTES)).await?;
        let mut json = Vec::new();
        let mut failed = 0;
        let mut busy = 0;
        for item in envelope.items() {
            let item = item?;
            let topic = item.topic();
            let outcome = match self.budget.check() {
                // After one item is refused as busy, so are the rest. Each would wait as long
                // again, and some would overtake the refused item.
                Ok(()) if busy > 0 => {
                    Err(Failure::busy("an earlier item met a busy gateway").into())
                }
                Ok(()) => self.run_item(item).await,
                Err(spent) => Err(spent.into()),
            };
            let mut reply =
                outcome.unwrap_or_else(|Refusal { event, message, mut extra, is_busy }| {
                    (failed, busy) = (failed + 1, busy + usize::from(is_busy));
                    let texts =
                        [("error", &*message), ("errorTopic", topic), ("errorEvent", event)];
                    extra.extend(is_busy.then(|| ("retryAfter", raw(&1))));
                    extra.extend(texts.map(|(name, text)| (name, raw(&text))));
                    extra
                });
            reply.insert("success", raw(&!reply.contains_key("error")));
            self.budget.output += reply.values().map(|value| value.get().len()).sum::<usize>();
            json.push(if json.is_empty() { b'[' } else { b',' });
            json.extend_from_slice(raw(&reply).get().as_bytes());
            self.reservation.fill_to(json.len());
            // Items that need no store would otherwise keep the thread for the whole request.
            tokio::task::yield_now().await;
        }
        let result = match failed {
            _ if busy == envelope.len() => return Err(Failure::busy("the gateway is busy")),
            0 => "SUCCESS",
            count if count == envelope.len() => "FAILURE",
            _ => "PARTIAL_SUCCESS",
        };
        json.splice(..0, format!(r#"{{"result":"{result}","body":"#).into_bytes());
        json.extend_from_slice(b"]}");
        Ok(json)
    }

    async fn run_item(&mut self, item: Item<'_>) -> Result<Reply, Refusal> {
        let caller = self.caller;
        let headers = self.headers;
        // This waits while earlier answers, whose size was not known in advance, exceed the
        // caller's share of memory.
        self.reservation.reserve(1).await?;
        let message = |name, data: Option<&RawValue>| {
            let payload = Payload::new(data.map_or("null", RawValue::get).to_owned(), JSON);
            Message { name, payload, ..Message::default() }
        };
        match item {
            Item::Emit { name, data } => {
                let (draft, expected) = events::draft(caller, message(name, data), headers).await?;
                caller.edge.append(draft, expected, Arc::clone(&self.permit)).await?;
                Ok(Reply::new())
            }
            Item::Rpc { name, data } => {
                let kind = caller.shared.remote.kind_of(&caller.edge, &name).await?;
                // The call has no idempotency key, since the request's header would give every item
                // of the batch the same key.
                let dispatch = Dispatch { kind, caller, headers, key: None, permit: &self.permit };
                let (reply, _) = dispatch.run(message(name, data), self.reservation).await?;
                Ok(Reply::from([("data", raw(&reply.payload.embedded()))]))
            }
            Item::Presence { names } => {
                let mut users = caller.shared.streams.users(caller.edge.tenant());
                users.retain(|user| caller.allows(Action::Presence, user));
                let asked = |names: Vec<String>| {
                    let pairs = names.iter().map(|name| (name, users.contains(name)));
                    raw(&pairs.collect::<BTreeMap<_, _>>())
                };
                Ok(Reply::from([("users", names.map_or_else(|| raw(&users), asked))]))
            }
            Item::Record { name, action } => records::run(self, &name, action).await,
        }
    }
}
