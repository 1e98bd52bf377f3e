//! Each kind of id has a type of its own, so that the compiler keeps them apart.

use std::fmt;

use dewdrop::prelude::*;

/// Names an order.
#[value_object]
#[derive(Copy, Default, PartialEq, Eq, Hash)]
pub struct OrderId(pub Uuid);

/// Names a customer.
#[value_object]
#[derive(Copy, Default, PartialEq, Eq, Hash)]
pub struct CustomerId(pub Uuid);

impl fmt::Display for OrderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for CustomerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
