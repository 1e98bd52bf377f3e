use dewdrop::prelude::*;

#[command]
struct Block {
    #[aggregate_id]
    id: u32,
    card_id: String,
}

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
    cards: Vec<Card>,
}

#[entity(of = Account)]
impl Card {
    #[command_handler]
    fn block(&self, _: &Block) {}
}

fn main() {}
