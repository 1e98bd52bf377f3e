use dewdrop::prelude::*;

// The macros know this type by its name alone, and these tests are built with no store.
struct SqliteTransaction;

#[event]
struct Rang;

#[read_model(inline)]
#[stream(Rang)]
#[derive(Default)]
struct Rings;

#[read_model]
impl Rings {
    #[event_handler]
    fn rang(&self, _: &Rang, _: &SqliteTransaction, context: &EventContext) {
        context.publish(Rang);
    }
}

fn main() {}
