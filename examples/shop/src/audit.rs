//! A web page with everything that has happened to an order.

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::response::Html;
use axum::routing::get;
use chrono::{DateTime, Utc};
use dewdrop::Cursor;
use dewdrop::prelude::*;

use crate::error::ApiError;
use crate::ids::OrderId;
use crate::orders::Order;

/// The page's route.
pub fn routes() -> Router<Dewdrop> {
    Router::new().route("/orders/{id}/audit", get(page))
}

#[value_object]
struct Paging {
    after: Option<Cursor>,
}

async fn page(
    State(app): State<Dewdrop>,
    Path(order_id): Path<OrderId>,
    Query(Paging { after }): Query<Paging>,
) -> Result<Html<String>, ApiError> {
    let history = app.history::<Order>(order_id).after(after).limit(50).await?;
    if history.items.is_empty() {
        return Err(ApiError::not_found());
    }
    let rows: String = history.items.iter().map(|(event, _)| row(event)).collect();
    let more = history.next.map(|next| format!("<a href=\"?after={next}\">Later events</a>\n"));
    Ok(Html(format!(
        "<!doctype html>\n<title>Audit</title>\n<h1>Order {order_id}</h1>\n<table>\n\
         <tr><th>When<th>Who<th>What<th>Details\n{rows}</table>\n{}",
        more.unwrap_or_default()
    )))
}

fn row(event: &AnyEvent) -> String {
    let when = DateTime::<Utc>::from(event.timestamp()).format("%F %T UTC");
    // The commands that our saga sends have no caller.
    let who = escape(event.metadata("caller").unwrap_or("the shop"));
    let details = escape(&String::from_utf8_lossy(event.payload()));
    format!("<tr><td>{when}<td>{who}<td>{}<td><code>{details}</code>\n", event.event_type())
}

/// Keeps a caller's text from being read as markup.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
