use dewdrop::prelude::*;

#[entity]
struct Card {
    #[entity_id]
    card_id: u8,
}

#[aggregate]
#[derive(Default)]
struct Account {
    #[aggregate_id]
    id: u32,
    #[entity_member]
    cards: std::collections::VecDeque<Card>,
}

fn main() {}
