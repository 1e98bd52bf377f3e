use dewdrop::prelude::*;

struct Account;

#[read_model]
#[stream(Account)]
#[derive(Default)]
struct View;

fn main() {}
