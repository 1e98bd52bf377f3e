//! Tags and models.

use dewdrop::prelude::*;

use super::{capped, holds};
use crate::support::Backend;

capped!(tags_and_models);

#[event]
struct Reserved {
    #[tag(name = "sku")]
    skus: Vec<String>,
}

#[decision_model]
#[derive(Default)]
struct Stock {
    #[tag]
    sku: String,
    reserved: usize,
}

#[decision_model]
impl Stock {
    #[event_handler]
    fn reserved(&mut self, _: &Reserved) {
        self.reserved += 1;
    }
}

#[command]
struct Count(Vec<String>);

#[decision]
fn count(cmd: &Count, #[model(sku = cmd.0.iter())] stock: &[Stock]) -> Reply<usize, ()> {
    Reply::new(stock.iter().map(|one| one.reserved).sum(), ())
}

async fn tags_and_models(backend: Backend) {
    let app = backend.start("limits::decisions").await;
    let many = |count: usize| (0..count).map(|n| n.to_string()).collect();
    let long = |bytes: usize| vec!["x".repeat(bytes)];
    let reserve = async |skus| app.publish(Reserved { skus }).await.map(drop);
    let count = async |skus: Vec<String>| {
        let wanted = skus.len();
        app.execute_command(Count(skus)).await.map(|receipt| assert_eq!(*receipt.reply(), wanted))
    };
    holds(10_000, "tags, and the limit is 10000", async |tags| reserve(many(tags)).await).await;
    holds(4096, "bytes, and the limit is 4096", async |bytes| reserve(long(bytes)).await).await;
    holds(10_000, "more than 10000 models", async |models| count(many(models)).await).await;
    holds(100, "more than 100 times", async |times| count(vec!["7".into(); times]).await).await;
    holds(4096, "bytes, and the limit is 4096", async |bytes| count(long(bytes)).await).await;
}
