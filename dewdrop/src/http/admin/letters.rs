//! The admin routes for dead letters.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use axum::response::Response;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde_json::json;

use super::guard::AdminOf;
use super::log::shown;
use super::page::{Answer, Page, done, with_fields};
use super::processors::named;
use crate::__private::edge::{Letters, ParkedLetter};
use crate::http::access::Caller;
use crate::http::failure::Failure;
use crate::http::input::{Parameters, iso};
use crate::http::shared::Shared;
use crate::{DeadLetter, Processor, Uuid};

const PAGE_ITEMS: usize = 100;

pub(super) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/dead-letters/{name}", get(list))
        .route("/dead-letters/{name}/retry", post(retry))
        .route("/dead-letters/{name}/{id}/retry", post(retry))
        .route("/dead-letters/{name}/{id}", delete(discard))
}

async fn letters_of(caller: &Caller, processor: &Processor) -> Result<Letters, Failure> {
    caller.edge.dead_letters(processor.name()).await.map_err(Failure::in_full)
}

/// Whether a letter has the request's `cause` and `sequence`, where those are given.
fn is_chosen(letter: &ParkedLetter, parameters: &Parameters) -> bool {
    parameters.get("cause").is_none_or(|cause| cause == letter.cause)
        && parameters.get("sequence").is_none_or(|sequence| sequence == letter.sequence)
}

async fn list(AdminOf(caller): AdminOf, parameters: Parameters) -> Result<Response, Failure> {
    let processor = named(&caller, &parameters)?;
    let mut page = Page::new(&caller, PAGE_ITEMS).await?;
    let Letters { mut all, causes } = letters_of(&caller, &processor).await?;
    let total = all.len();
    all.retain(|letter| is_chosen(letter, &parameters));
    let mut next = parameters.parsed::<usize>("from")?.unwrap_or(0);
    while let Some(parked) = all.get(next).filter(|_| !page.is_full()) {
        next += 1;
        let Some((letter, details)) = parked.read().await.map_err(Failure::in_full)? else {
            continue;
        };
        let item = json!({
            "id": letter.id(),
            "type": letter.command().unwrap_or(letter.event_type()),
            "error": letter.error(),
            "attempts": letter.attempts(),
            "sequence": letter.sequence(),
            "parkedAt": iso(letter.parked_at()),
            "event": letter.event().map(shown),
        });
        page.push(&with_fields(item, details));
    }
    let next = Some(next).filter(|&next| next < all.len());
    Ok(page.respond(json!({ "next": next, "count": all.len(), "total": total, "causes": causes })))
}

/// Retries one letter, or all that are chosen. The others of their sequences run too, so the answer
/// counts those as well.
async fn retry(AdminOf(caller): AdminOf, parameters: Parameters) -> Answer {
    let processor = named(&caller, &parameters)?;
    let id = parameters.parsed::<Uuid>("id")?;
    let before = letters_of(&caller, &processor).await?.all;
    let is_wanted = |letter: &&ParkedLetter| match id {
        Some(id) => letter.id == id.to_string(),
        None => is_chosen(letter, &parameters),
    };
    let chosen: Vec<_> = before.iter().filter(is_wanted).collect();
    let ids: HashSet<_> = chosen.iter().map(|letter| &letter.id).collect();
    let has_id = |letter: &DeadLetter| ids.contains(&letter.id().to_string());
    let retried = match id {
        Some(id) => processor.retry_dead_letter(id).await,
        None => processor.retry_dead_letters_matching(has_id).await,
    };
    retried.map_err(Failure::in_full)?;

    let queues: HashSet<_> = chosen.iter().map(|letter| queue_of(letter)).collect();
    let sequences: HashSet<_> = chosen.iter().map(|letter| &letter.sequence).collect();
    let has_run: HashMap<_, _> =
        before.iter().map(|letter| (&letter.id, queues.contains(&queue_of(letter)))).collect();
    // A command that is refused again is parked under a new id.
    let is_parked_again = |letter: &&ParkedLetter| match has_run.get(&letter.id) {
        Some(&has_run) => has_run,
        None => letter.has_failed && sequences.contains(&letter.sequence),
    };
    let parked = letters_of(&caller, &processor).await?.all.iter().filter(is_parked_again).count();
    let handled = has_run.values().filter(|&&has_run| has_run).count().saturating_sub(parked);
    Ok(Json(json!({ "handled": handled, "parked": parked })))
}

/// Letters with the same queue run in order.
fn queue_of(letter: &ParkedLetter) -> &str {
    if letter.is_aside { &letter.id } else { &letter.sequence }
}

async fn discard(AdminOf(caller): AdminOf, parameters: Parameters) -> Answer {
    let id = parameters.parsed("id")?.ok_or_else(|| Failure::invalid("name a letter"))?;
    done(named(&caller, &parameters)?.discard_dead_letter(id).await)
}
