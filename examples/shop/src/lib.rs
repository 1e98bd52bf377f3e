//! A shop's back end: orders, customers, and the HTTP API in front of them.

pub mod ids;
pub mod orders;

pub mod order_list;

pub mod expiry;

pub mod customers;

pub mod api;
pub mod error;

pub mod audit;

#[test]
fn stored_data_stays_readable() {
    dewdrop_testkit::assert_schema(dewdrop::Dewdrop::builder(), "dewdrop.lock");
}
