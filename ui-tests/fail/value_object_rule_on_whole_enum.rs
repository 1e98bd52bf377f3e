use dewdrop::prelude::*;

#[value_object]
#[validate(schema(function = check))]
enum Size {
    Small,
}

fn main() {}
