use dewdrop::prelude::*;

#[entity]
struct Card {
    card_id: u8,
}

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
    #[entity_member]
    cards: Vec<Card>,
}

fn main() {}
