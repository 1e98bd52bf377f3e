//! The admin routes for processors, their dead letters, their sagas and their timers.

use std::sync::Arc;

use axum::response::Response;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::page::Page;
use super::{AdminOf, Answer, done, log};
use crate::http::access::Caller;
use crate::http::failure::Failure;
use crate::http::input::{Parameters, iso};
use crate::http::shared::Shared;
use crate::{DeadLetter, Processor, ProcessorStatus, RunningSaga, SegmentStatus, Uuid};

const PAGE_ITEMS: usize = 100;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/processors", get(list))
        .route("/processors/{name}/{step}", post(control))
        .route("/dead-letters/{name}", get(letters))
        .route("/dead-letters/{name}/retry", post(retry))
        .route("/dead-letters/{name}/{id}/retry", post(retry))
        .route("/dead-letters/{name}/{id}", delete(discard))
        .route("/sagas/{name}", get(sagas))
        .route("/timers", get(timers))
}

fn named(caller: &Caller, parameters: &Parameters) -> Result<Processor, Failure> {
    caller
        .app
        .processor(parameters.text("name"))
        .map_err(|error| Failure::not_found(error.to_string()))
}

fn described(status: &ProcessorStatus) -> Value {
    let segment = |segment: &SegmentStatus| {
        json!({
            "index": segment.index(),
            "owner": segment.owner(),
            "position": segment.position().to_string(),
            "lag": segment.lag(),
            "replayUntil": segment.replay_until().map(|until| until.to_string()),
            "error": segment.error(),
        })
    };
    json!({
        "isStopped": status.is_stopped(),
        "isReplaying": status.is_replaying(),
        "lag": status.lag(),
        "deadLetters": status.dead_letters(),
        "error": status.error(),
        "segments": status.segments().iter().map(segment).collect::<Value>(),
    })
}

async fn list(AdminOf(caller): AdminOf) -> Answer {
    let mut items = Vec::new();
    for processor in caller.app.processors() {
        // A processor whose status cannot be read must not hide the others.
        let unread = |error: crate::Error| json!({ "error": error.to_string(), "segments": [] });
        let mut item = processor.status().await.map_or_else(unread, |status| described(&status));
        item["name"] = processor.name().into();
        items.push(item);
    }
    Ok(Json(json!({ "items": items })))
}

async fn control(AdminOf(caller): AdminOf, parameters: Parameters) -> Answer {
    let processor = named(&caller, &parameters)?;
    done(match (parameters.text("step"), parameters.parsed::<u64>("position")?) {
        ("stop", _) => processor.stop().await,
        ("start", _) => processor.start().await,
        ("reset", None) => processor.reset().await,
        ("reset", Some(position)) => processor.reset_to(position.into()).await,
        _ => return Err(Failure::not_found("a processor can `stop`, `start` and `reset`")),
    })
}

async fn letters(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let processor = named(&caller, &parameters)?;
    let mut page = Page::new(&caller, PAGE_ITEMS).await?;
    let all = caller.edge.dead_letters(processor.name()).await.map_err(Failure::in_full)?;
    let letter = |letter: &DeadLetter| {
        json!({
            "id": letter.id(),
            "type": letter.command().unwrap_or(letter.event_type()),
            "error": letter.error(),
            "attempts": letter.attempts(),
            "sequence": letter.sequence(),
            "parkedAt": iso(letter.parked_at()),
            "event": letter.event().map(log::shown),
        })
    };
    let mut next = parameters.parsed::<usize>("from")?.unwrap_or(0);
    while let Some(parked) = all.get(next).filter(|_| !page.is_full()) {
        parked.read().await.map_err(Failure::in_full)?.inspect(|one| page.push(&letter(one)));
        next += 1;
    }
    Ok(page.respond("next", Some(next).filter(|&next| next < all.len())))
}

async fn retry(AdminOf(caller): AdminOf, parameters: Parameters) -> Answer {
    let processor = named(&caller, &parameters)?;
    done(match parameters.parsed::<Uuid>("id")? {
        Some(id) => processor.retry_dead_letter(id).await,
        None => processor.retry_dead_letters().await,
    })
}

async fn discard(AdminOf(caller): AdminOf, parameters: Parameters) -> Answer {
    let id = parameters.parsed("id")?.ok_or_else(|| Failure::invalid("name a letter"))?;
    done(named(&caller, &parameters)?.discard_dead_letter(id).await)
}

async fn sagas(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let processor = named(&caller, &parameters)?;
    let mut page = Page::new(&caller, PAGE_ITEMS).await?;
    let saga = |saga: &RunningSaga| {
        json!({
            "id": saga.id(),
            "startedAt": iso(saga.started_at()),
            "associations": saga.associations(),
            "deadlines": saga.deadlines().iter().map(|(name, due)| json!([name, iso(*due)])).collect::<Value>(),
            "state": saga.state::<Box<RawValue>>().map_or_else(|error| error.to_string(), |state| state.to_string()),
        })
    };
    let mut last = parameters.get("from").map(str::to_owned);
    while !page.is_full() {
        // Sagas are read one at a time, since each may be large.
        let found = processor.sagas(last.as_deref(), 1).await.map_err(Failure::in_full)?.pop();
        let Some(found) = found else { return Ok(page.respond("next", Value::Null)) };
        page.push(&saga(&found));
        last = Some(found.id().to_owned());
    }
    Ok(page.respond("next", last))
}

async fn timers(AdminOf(caller): AdminOf) -> Answer {
    let all = caller.edge.timers(PAGE_ITEMS).await.map_err(Failure::in_full)?;
    let items = all.iter().map(
        |timer| json!({ "processor": timer.processor, "name": timer.name, "due": iso(timer.due) }),
    );
    Ok(Json(json!({ "items": items.collect::<Value>() })))
}
