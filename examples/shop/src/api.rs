//! The shop's JSON API.
//!
//! It is meant to stand behind a storefront, which signs users in and knows the prices.

use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use dewdrop::prelude::*;
use dewdrop::{CommandCall, Cursor, Paged, Personal};
use rust_decimal::Decimal;

use crate::customers::{CloseAccount, Customer, Register};
use crate::error::ApiError;
use crate::ids::{CustomerId, OrderId};
use crate::order_list::{GetOrder, ListOrders, OrderRow};
use crate::orders::{CancelOrder, Line, PayOrder, PlaceOrder, Reason};

/// The API's routes.
pub fn routes() -> Router<Dewdrop> {
    Router::new()
        .route("/customers/{id}", put(register).get(show_customer).delete(close_account))
        .route("/customers/{id}/orders", get(list_orders))
        .route("/orders/{id}", put(place_order).get(show_order))
        .route("/orders/{id}/payment", post(pay_order))
        .route("/orders/{id}/cancellation", post(cancel_order))
}

/// Notes who sends a command, and makes a retry safe if the request has an `Idempotency-Key`.
fn with_headers<C, E>(call: CommandCall<C, (), E>, headers: &HeaderMap) -> CommandCall<C, (), E> {
    let header = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let call = call.metadata("caller", header("x-user").unwrap_or("unknown".into()));
    match header("idempotency-key") {
        Some(key) => call.idempotency_key(key),
        None => call,
    }
}

#[value_object]
struct NewOrder {
    customer_id: CustomerId,
    lines: Vec<Line>,
}

async fn place_order(
    State(app): State<Dewdrop>,
    Path(order_id): Path<OrderId>,
    headers: HeaderMap,
    Json(NewOrder { customer_id, lines }): Json<NewOrder>,
) -> Result<StatusCode, ApiError> {
    with_headers(app.execute_command(PlaceOrder { order_id, customer_id, lines }), &headers)
        .await?;
    Ok(StatusCode::CREATED)
}

#[value_object]
struct Payment {
    amount: Decimal,
}

async fn pay_order(
    State(app): State<Dewdrop>,
    Path(order_id): Path<OrderId>,
    headers: HeaderMap,
    Json(Payment { amount }): Json<Payment>,
) -> Result<StatusCode, ApiError> {
    with_headers(app.execute_command(PayOrder { order_id, amount }), &headers).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn cancel_order(
    State(app): State<Dewdrop>,
    Path(order_id): Path<OrderId>,
    headers: HeaderMap,
) -> Result<StatusCode, ApiError> {
    let command = CancelOrder { order_id, reason: Reason::CustomerAsked };
    with_headers(app.execute_command(command), &headers).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn show_order(
    State(app): State<Dewdrop>,
    Path(order_id): Path<OrderId>,
) -> Result<Json<OrderRow>, ApiError> {
    app.execute_query(GetOrder { order_id }).await?.map(Json).ok_or_else(ApiError::not_found)
}

#[value_object]
struct Paging {
    after: Option<Cursor>,
    limit: Option<usize>,
}

async fn list_orders(
    State(app): State<Dewdrop>,
    Path(customer_id): Path<CustomerId>,
    Query(Paging { after, limit }): Query<Paging>,
) -> Result<Json<Paged<OrderRow>>, ApiError> {
    let query = ListOrders { customer_id, after, limit: limit.unwrap_or(20) };
    Ok(Json(app.execute_query(query).await?))
}

#[value_object]
struct NewCustomer {
    email: String,
}

async fn register(
    State(app): State<Dewdrop>,
    Path(customer_id): Path<CustomerId>,
    headers: HeaderMap,
    Json(NewCustomer { email }): Json<NewCustomer>,
) -> Result<StatusCode, ApiError> {
    with_headers(app.execute_command(Register { customer_id, email }), &headers).await?;
    Ok(StatusCode::CREATED)
}

#[value_object]
struct Profile {
    email: Personal<String>,
}

async fn show_customer(
    State(app): State<Dewdrop>,
    Path(customer_id): Path<CustomerId>,
) -> Result<Json<Profile>, ApiError> {
    let customer = app.load::<Customer>(customer_id).await?.ok_or_else(ApiError::not_found)?;
    Ok(Json(Profile { email: customer.email.clone() }))
}

async fn close_account(
    State(app): State<Dewdrop>,
    Path(customer_id): Path<CustomerId>,
    headers: HeaderMap,
) -> Result<StatusCode, ApiError> {
    with_headers(app.execute_command(CloseAccount { customer_id }), &headers).await?;
    // The erasure follows in the background.
    Ok(StatusCode::ACCEPTED)
}
