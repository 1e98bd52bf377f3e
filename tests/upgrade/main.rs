//! One node of `scripts/upgrade-check`, which builds it against the last release and against today's
//! code. It may use only the released API.
//!
//! `upgrade-node URL ROUND` sends the payments of that round and of the one before, each with its
//! key, and then checks that every payment so far has taken effect once.

mod shop;
mod views;

use dewdrop::prelude::*;

use self::shop::{Customer, Pay};

const PAYMENTS_PER_ROUND: u32 = 200;
const CUSTOMERS: u32 = 8;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, url, round] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: upgrade-node URL ROUND".into());
    };
    let round: u32 = round.parse()?;
    let is_sqlite = url.starts_with("sqlite");
    let unused = if is_sqlite { "postgres" } else { "sqlite" };
    let builder = Dewdrop::builder().store(url).exclude(format!("upgrade_node::views::{unused}"));
    // Each round adds a tenant, so each release meets those that the other has made.
    let tenants = (0..=round).map(|round| format!("t{round}"));
    let has_tenants = url.contains("{tenant}");
    let all = if has_tenants { builder.tenants(tenants) } else { builder }.start().await?;
    let app = all.tenant(if has_tenants { "t0" } else { "default" })?;

    let payments = (round + 1) * PAYMENTS_PER_ROUND;
    let mut stored = 0;
    for payment in payments.saturating_sub(2 * PAYMENTS_PER_ROUND)..payments {
        let call = app.execute_command(Pay((payment % CUSTOMERS).to_string(), payment));
        stored += u32::from(!call.idempotency_key(payment.to_string()).await?.is_duplicate());
    }

    // A saga's commands give it more events, so it has to catch up twice.
    for name in ["dewdrop-outbox", "Loyalty", "Loyalty", "payments"] {
        let processor = app.processor(name)?;
        processor.caught_up().await?;
        assert!(processor.dead_letters().await?.is_empty(), "{name} has dead letters");
    }
    for customer in 0..CUSTOMERS {
        let counts = app.load::<Customer>(customer.to_string()).await?.map(|loaded| loaded.counts);
        assert_eq!(counts, Some([payments / CUSTOMERS; 3]));
    }
    let rows = match is_sqlite {
        true => app.execute_query(views::sqlite::Count).await??,
        false => app.execute_query(views::postgres::Count).await??,
    };
    assert_eq!(rows, i64::from(payments));
    assert!(app.processor("Loyalty")?.sagas(None, 1).await?.is_empty());
    for tenant in all.tenants() {
        assert!(all.tenant(tenant)?.load::<Customer>("nobody").await?.is_none());
    }
    all.shutdown().await?;
    println!("{stored}");
    Ok(())
}
