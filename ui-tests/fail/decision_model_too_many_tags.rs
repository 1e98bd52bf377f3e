use dewdrop::prelude::*;

#[decision_model]
#[derive(Default)]
struct Wide(#[tag] u8, #[tag] u8, #[tag] u8, #[tag] u8, #[tag] u8, #[tag] u8, #[tag] u8, #[tag] u8, #[tag] u8);

fn main() {}
