//! Three processes that share a SQL read model and a saga, killed and frozen at random.

use std::process::Stdio;
use std::time::Duration;

use dewdrop::{Builder, ProcessorOptions};
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

use crate::bank::{AllBalances, Deposited, open_with};
use crate::processor::Script;
use crate::saga::transfers::requested;
use crate::saga::{endings, settle};
use crate::sql_model::tables::{rows, with_model};
use crate::support::{Backend, eventually, scan};

const URL_VARIABLE: &str = "DEWDROP_TEST_WORKER_URL";
const TRANSFERS: u32 = 1000;

fn builder(url: &str) -> Builder {
    let builder = with_model(scan("bank").store(url), url, "ledger", &Script::default());
    let segments = || ProcessorOptions::new().segments(6);
    let builder = builder.scan("suite::saga::transfers").lease(Duration::from_secs(1));
    builder.processor("ledger", segments()).processor("Transfer", segments())
}

/// Runs the processors until its input closes.
#[tokio::test]
#[ignore = "needs a parent test, which starts it"]
async fn worker() {
    let url = std::env::var(URL_VARIABLE).expect("only `spawn` runs this");
    let app = builder(&url).start().await.unwrap();
    assert_eq!(tokio::io::stdin().read(&mut [0]).await.unwrap(), 0);
    app.shutdown().await.unwrap();
}

fn spawn(url: &str) -> Child {
    Command::new(std::env::current_exe().unwrap())
        .args(["store::postgres_only::chaos::worker", "--exact", "--ignored"])
        .env(URL_VARIABLE, url)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap()
}

fn signal(child: &Child, signal: &str) {
    let kill = format!("kill -{signal} {}", child.id().unwrap());
    assert!(std::process::Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn every_transfer_ends_and_every_total_is_exact() {
    let backend = Backend::postgres().await;
    let mut random = fastrand::Rng::with_seed(7);
    let url = &backend.url;
    let app = builder(url)
        .run_processors(false)
        .wait_timeout(Duration::from_secs(60))
        .start()
        .await
        .unwrap();
    let accounts = ["a", "b", "c", "d", "e", "f", "g", "h", "nobody"];
    for id in &accounts[..8] {
        open_with(&app, id, 300).await;
    }
    let mut nodes = [spawn(url), spawn(url), spawn(url)];
    let mut ended = app.subscribe::<crate::saga::transfers::Ended>();
    let mut frozen: Option<usize> = None;
    for round in 0..10 {
        for transfer in (round * TRANSFERS / 10..).take(TRANSFERS as usize / 10) {
            let from = accounts[random.usize(..8)];
            let to = accounts[random.usize(..9)];
            app.publish(requested(transfer, from, to, random.i64(14..90))).await.unwrap();
        }
        for _ in 0..TRANSFERS / 11 {
            crate::support::in_time(ended.next()).await.unwrap().unwrap();
        }
        frozen.take().inspect(|&index| signal(&nodes[index], "CONT"));
        let victim = random.usize(..3);
        if round % 3 == 1 {
            signal(&nodes[*frozen.insert(victim)], "STOP");
        } else {
            nodes[victim].kill().await.unwrap();
            nodes[victim] = spawn(url);
        }
    }
    let saga = app.processor("Transfer").unwrap();
    eventually(async || saga.status().await.unwrap().is_caught_up()).await;
    settle(&app, "Transfer").await;
    let mut endings: Vec<u32> = endings(&backend)
        .await
        .iter()
        .map(|text| text.split(' ').next().unwrap().parse().unwrap())
        .collect();
    endings.sort_unstable();
    assert_eq!(endings, (0..TRANSFERS).collect::<Vec<_>>());
    assert!(saga.sagas(None, 1).await.unwrap().is_empty());

    let reader = builder(url).start().await.unwrap();
    assert_eq!(reader.execute_query(AllBalances).await.unwrap().values().sum::<i64>(), 8 * 300);
    let mut totals = std::collections::BTreeMap::<String, i64>::new();
    for event in backend.log().await.iter().filter(|event| event.data.event_type() == "Deposited") {
        let event: Deposited = serde_json::from_slice(event.data.payload()).unwrap();
        *totals.entry(event.account_id).or_default() += event.amount;
    }
    let totals: Vec<_> = totals.iter().map(|(id, total)| format!("{id}{total}")).collect();
    assert_eq!(rows(&reader, url).await.unwrap(), totals.join(" "));
}
