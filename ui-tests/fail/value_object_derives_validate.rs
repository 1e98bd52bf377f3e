use dewdrop::value_object;

extern crate self as validator;

pub use dewdrop::validator::*;

#[value_object]
#[derive(Validate)]
struct Basket {
    size: u8,
}

fn main() {}
