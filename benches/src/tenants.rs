//! `tenants`: 1,000 tenants, each with a view, a saga and a timer.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use dewdrop::prelude::*;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::bank::accounts::{Deposit, Deposited, Open};
use crate::place::{self, Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone};

const TENANTS: usize = 1000;
/// Long enough for every tenant to have gone to rest.
const DELAY: Duration = Duration::from_secs(30);

#[event_processor]
#[derive(Default)]
struct Counter;

#[event_processor]
impl Counter {
    #[event_handler]
    fn deposited(&self, _: &Deposited, count: Inject<Arc<AtomicUsize>>) {
        count.fetch_add(1, Ordering::Relaxed);
    }
}

/// Runs [`serve`] in a process that may have 1,024 open files.
pub async fn run(store: Store) -> Outcome<Row> {
    let place = Place::new(store)?;
    let url =
        place.url()?.replace("bench.db", "{tenant}.db").replace("schema=b", "schema={tenant}b");
    let mut child = Command::new("sh");
    child
        .args(["-c", "ulimit -n 1024 && exec \"$0\" --tenants \"$1\""])
        .arg(std::env::current_exe()?)
        .arg(url);
    let output = child.stderr(std::process::Stdio::inherit()).output()?;
    let printed = String::from_utf8(output.stdout)?;
    let (rate, note) = printed
        .trim()
        .split_once(' ')
        .filter(|_| output.status.success())
        .ok_or("the tenants' process failed")?;
    if store == Store::Sqlite {
        place.remove().await?;
    }
    Ok(alone::row(Pick::Tenants, store, rate.parse()?, note.to_owned()))
}

pub async fn serve(url: &str) -> Outcome {
    let (count, started) = (Arc::new(AtomicUsize::new(0)), Instant::now());
    let builder = Dewdrop::builder().store(url).provide(count.clone());
    let builder = ["bank::accounts", "bank::balances", "sagas", "tenants"]
        .iter()
        .fold(builder, |builder, module| builder.scan(format!("benches::{module}")));
    let app = builder.tenants((0..TENANTS).map(|number| format!("t{number}"))).start().await?;
    let server = if url.starts_with("postgres") { Some(place::connect().await?) } else { None };
    let (mut files, mut connections) = (0, 0_i64);
    let watch = async {
        while count.load(Ordering::Relaxed) < TENANTS {
            files = files.max(std::fs::read_dir("/proc/self/fd")?.count());
            if let Some(server) = &server {
                let sql =
                    "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'dewdrop'";
                connections = connections.max(server.query_one(sql, &[]).await?.get(0));
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Outcome::Ok(SystemTime::now())
    };
    let fill = async {
        let open = async |name| {
            let (tenant, account_id) = (app.tenant(name)?, Uuid::new_v4());
            tenant.execute_command(Open { account_id, deposits: 0 }).await?;
            tenant
                .schedule_command(SystemTime::now() + DELAY, Deposit { account_id, amount: 1 })
                .await
        };
        stream::iter(app.tenants())
            .map(open)
            .buffer_unordered(4)
            .try_for_each(async |_| Ok(()))
            .await?;
        Outcome::Ok((TENANTS as f64 / started.elapsed().as_secs_f64(), SystemTime::now() + DELAY))
    };
    let (fired, (rate, due)) = tokio::try_join!(watch, fill)?;
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    });
    let (megabytes, late) =
        (peak.ok_or("no peak memory")? / 1000, fired.duration_since(due).unwrap_or_default());
    println!(
        "{rate} opened; at most {megabytes} MB, {files} files, {connections} connections; the last timer {late:.1?} late"
    );
    Ok(app.shutdown().await?)
}
