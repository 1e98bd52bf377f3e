//! A gift card with entities, snapshots and an upcast event: `cargo run -p gift-card`.

mod card;

use std::sync::Arc;
use std::time::SystemTime;

use dewdrop::prelude::*;
use dewdrop::store::{Append, EventData, MemoryStore, Store};

use crate::card::{GiftCard, Redeem, Reimburse};

#[tokio::main]
async fn main() -> Result<(), dewdrop::Error> {
    let store = MemoryStore::new();
    // An older program issued the card: under another name, and in euros.
    let payload = br#"{"cardId":"c-1","euros":50}"#;
    let old = EventData::new(Uuid::new_v4(), "CardCreated", SystemTime::now(), payload, b"{}");
    store
        .append(Arc::new(Append::new("GiftCard-c-1", ExpectedRevision::NoStream, vec![old])))
        .await?;

    let app = Dewdrop::builder().store(store.clone()).start().await?;
    println!("Issued for 50 euros, the card is read as {} cents.", cents(&app).await?);
    for number in 1..=12 {
        let redeem =
            Redeem { card_id: "c-1".into(), transaction_id: format!("t-{number}"), cents: 250 };
        app.execute_command(redeem).await?;
    }
    println!("After 12 coffees it holds {} cents.", cents(&app).await?);

    for transaction in ["t-3", "t-3", "t-99"] {
        let reimburse = Reimburse { card_id: "c-1".into(), transaction_id: transaction.into() };
        match app.execute_command(reimburse).await {
            Ok(_) => println!("Reimbursing {transaction}: done."),
            Err(error) => println!("Reimbursing {transaction}: {error}."),
        }
    }
    app.shutdown().await?;

    let app = Dewdrop::builder().store(store.clone()).start().await?;
    let snapshots = store.list_slots("snapshot", "", 10).await?.len();
    println!("After a restart, from {snapshots} snapshot, it holds {} cents.", cents(&app).await?);
    app.shutdown().await
}

async fn cents(app: &Dewdrop) -> Result<u64, dewdrop::Error> {
    Ok(app.load::<GiftCard>("c-1").await?.map_or(0, |card| card.cents))
}

#[test]
fn stored_shapes_stay_readable() {
    dewdrop_testkit::assert_schema(Dewdrop::builder(), "dewdrop.lock");
}
