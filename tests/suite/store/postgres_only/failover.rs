//! A primary dies under load, and its standby takes over behind the same address.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use futures_util::future::join_all;

use super::cluster::Cluster;
use crate::bank::*;
use crate::processor::Script;
use crate::saga::transfers::{Requested, requested};
use crate::saga::{endings, settle};
use crate::sql_model::tables::rows;
use crate::support::proxy::Proxy;
use crate::support::{Backend, assert_mentions, eventually, in_time, scan};
use crate::view::balances;

const ACCOUNTS: [&str; 4] = ["a", "b", "c", "d"];

/// A primary and its standby, with the proxy that stands for their one name.
struct Site {
    primary: Cluster,
    standby: Cluster,
    proxy: Proxy,
    url: String,
}

impl Site {
    async fn new(is_synchronous: bool) -> Self {
        let primary = Cluster::start();
        let standby = primary.standby(is_synchronous).await;
        let (proxy, url) = primary.behind_proxy().await;
        Self { primary, standby, proxy, url }
    }

    async fn kill_and_promote(&self) {
        self.primary.step("crash").await;
        self.standby.step("promote").await;
    }

    fn repoint(&self) {
        self.proxy.switches.server_port.store(self.standby.port(), SeqCst);
    }

    /// The balances and the views on `node` are those of the promoted server's log.
    async fn assert_equal_to_log(&self, node: &Dewdrop) {
        settle(node, "Transfer").await;
        let mut balances = BTreeMap::new();
        let mut deposits = BTreeMap::new();
        let log = self.standby.backend().log().await;
        let mut transfers = Vec::new();
        for event in &log {
            let kind = event.data.event_type();
            let payload = event.data.payload();
            if let "Deposited" | "Withdrawn" = kind {
                let Deposited { account_id, amount } = serde_json::from_slice(payload).unwrap();
                let is_deposit = kind == "Deposited";
                *balances.entry(account_id.clone()).or_insert(0) +=
                    if is_deposit { amount } else { -amount };
                *deposits.entry(account_id).or_insert(0) += if is_deposit { amount } else { 0 };
            } else if kind == "Requested" {
                transfers.push(format!(
                    "{} credited",
                    serde_json::from_slice::<Requested>(payload).unwrap().transfer
                ));
            }
        }
        let mut endings = endings(&self.standby.backend()).await;
        endings.sort();
        transfers.sort();
        assert_eq!(endings, transfers, "each transfer ends once");
        let count = |kind| log.iter().filter(|event| event.data.event_type() == kind).count();
        assert_eq!([count("Debited"), count("Credited")], [transfers.len(); 2]);
        let head = log.last().unwrap().position;
        let in_memory = node.execute_query(AllBalances).after(head).await.unwrap();
        assert_eq!(BTreeMap::from_iter(in_memory), balances);
        let view = node
            .execute_query(crate::sql_model::tables::server::ledger::Rows)
            .after(head)
            .await
            .unwrap();
        assert_eq!(BTreeMap::from_iter(view), deposits);
        let stored_view = node.execute_query(balances::All).after(head).await.unwrap();
        assert_eq!(BTreeMap::from_iter(stored_view), deposits);
    }
}

/// A node with a read model of each kind and a saga, and default settings.
async fn node(url: &str) -> Dewdrop {
    let builder = scan("bank")
        .scan("suite::sql_model::tables::server::ledger")
        .scan("suite::view::balances")
        .scan("suite::saga::transfers");
    builder.provide(Script::default()).store(url).start().await.unwrap()
}

/// Callers who deposit with idempotency keys and request transfers, until `is_over` is set.
#[derive(Default)]
struct Load {
    acknowledged: Mutex<Vec<String>>,
    is_over: AtomicBool,
}

impl Load {
    async fn run(&self, nodes: &[Dewdrop]) {
        join_all((0..8).map(|caller| self.call(caller, nodes))).await;
    }

    async fn call(&self, caller: usize, nodes: &[Dewdrop]) {
        let account = ACCOUNTS[caller % 4];
        let mut pace = tokio::time::interval(Duration::from_millis(20));
        pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        for (number, node) in (caller as u32 * 1_000_000..).zip(nodes.iter().cycle()) {
            // A caller whose command fails sends it again with the same key, to any node.
            for node in [node].into_iter().chain(nodes.iter().cycle()) {
                pace.tick().await;
                if self.is_over.load(SeqCst) {
                    return;
                }
                let key = number.to_string();
                let call = node.execute_command(deposit(account, 1)).metadata("key", &key);
                if call.idempotency_key(&key).await.is_ok() {
                    self.acknowledged.lock().unwrap().push(key);
                    break;
                }
            }
            if number % 10 == 0 {
                // Whatever this call returns, the log says whether a transfer is owed.
                let _ = node.publish(requested(number, account, "a", 1)).await;
            }
        }
    }

    async fn wait_for_more(&self, more: usize) {
        let count = || self.acknowledged.lock().unwrap().len();
        let wanted = count() + more;
        eventually(async || count() >= wanted).await;
    }
}

async fn open_accounts(node: &Dewdrop) {
    join_all(ACCOUNTS.map(|account| open_with(node, account, 10_000))).await;
}

async fn stored_keys(backend: &Backend) -> Vec<String> {
    let key = |metadata: serde_json::Value| Some(metadata.get("key")?.as_str()?.to_owned());
    let log = backend.log().await;
    log.iter()
        .filter_map(|event| key(serde_json::from_slice(event.data.metadata()).unwrap()))
        .collect()
}

#[track_caller]
fn assert_has_stopped(error: impl Into<dewdrop::Error>) {
    let error = error.into();
    assert_mentions(&error, &["has gone back", "restart"]);
    assert!(!error.to_string().contains("secret"));
}

server_tests! {
    async fn a_synchronous_failover_loses_nothing_and_needs_no_restart() {
        let site = Site::new(true).await;
        let load = Load::default();
        let nodes = [node(&site.url).await, node(&site.url).await];
        open_accounts(&nodes[0]).await;
        let failover = async {
            load.wait_for_more(100).await;
            site.standby.step("stall").await;
            // Cancelled waits make commits visible that the standby will never have.
            let cancel = "SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
            let admin = site.primary.connect().await;
            let mut cancelled = 0;
            eventually(async || {
                cancelled += admin.query_one(cancel, &[]).await.unwrap().get::<_, i64>(0);
                cancelled >= 30
            })
            .await;
            site.kill_and_promote().await;
            site.repoint();
            let serves = join_all(nodes.iter().map(async |node| {
                eventually(async || node.execute_command(deposit("a", 1)).await.is_ok()).await;
                eventually(async || rows(node, &site.url).await.is_ok()).await;
            }));
            tokio::time::timeout(Duration::from_secs(10), serves).await.expect("both nodes serve again");
            load.wait_for_more(100).await;
            load.is_over.store(true, SeqCst);
        };
        in_time(async { tokio::join!(load.run(&nodes), failover) }).await;

        let stored = stored_keys(&site.standby.backend()).await;
        let times_stored = |key: &String| stored.iter().filter(|stored| *stored == key).count();
        assert!(load.acknowledged.lock().unwrap().iter().chain(&stored).all(|key| times_stored(key) == 1));
        for node in &nodes {
            in_time(site.assert_equal_to_log(node)).await;
        }
    }

    async fn no_node_answers_from_a_tail_that_an_asynchronous_failover_has_lost() {
        let site = Site::new(false).await;
        let load = Load::default();
        let nodes = [node(&site.url).await, node(&site.url).await];
        open_accounts(&nodes[0]).await;
        let mut answers = nodes[1].subscribe_query(AllBalances);
        let failover = async {
            load.wait_for_more(100).await;
            site.standby.step("stall").await;
            load.wait_for_more(100).await;
            let lost_head = site.primary.backend().open().await.head().await.unwrap();
            site.kill_and_promote().await;
            // Every position and revision that the old nodes know is given to another event.
            let fresh = node(&site.standby.url).await;
            for account in ACCOUNTS {
                crate::processor::store(&fresh, account, vec![2; u64::from(lost_head) as usize]).await;
            }
            site.repoint();
            for node in &nodes {
                assert_has_stopped(node.execute_query(AllBalances).await.unwrap_err());
                assert_has_stopped(rows(node, &site.url).await.unwrap_err());
                assert_has_stopped(node.execute_query(balances::All).await.unwrap_err());
                let error = dewdrop::Error::from(node.execute_command(deposit("a", 1)).await.unwrap_err());
                assert_eq!(error.kind(), ErrorKind::ShutDown);
                assert_has_stopped(error);
            }
            load.is_over.store(true, SeqCst);
            fresh
        };
        let ((), fresh) = in_time(async { tokio::join!(load.run(&nodes), failover) }).await;

        let stored = stored_keys(&site.standby.backend()).await;
        assert!(stored.len() < load.acknowledged.lock().unwrap().len(), "the tail was lost");
        assert_has_stopped(answers.next().await.unwrap().unwrap_err());
        assert!(answers.next().await.is_none());
        for node in &nodes {
            node.shutdown().await.unwrap();
        }
        in_time(site.assert_equal_to_log(&fresh)).await;
    }

    async fn work_is_done_again_when_a_failover_loses_its_writes_and_no_event() {
        let site = Site::new(false).await;
        let script = Script::default();
        let builder = scan("bank").scan("suite::sql_model::tables::server::ledger").scan("suite::saga::transfers");
        let builder = builder.scan("suite::view::balances").provide(script.clone()).lease(Duration::from_secs(600));
        let node = builder.store(&site.url).start().await.unwrap();
        open_accounts(&node).await;
        rows(&node, &site.url).await.unwrap();
        let gate = script.hold(77);
        node.execute_command(deposit("a", 77)).await.unwrap();
        gate.reached().await;
        site.standby.catch_up_with(&site.primary).await;
        site.standby.step("stall").await;
        gate.open();
        assert_mentions(rows(&node, &site.url).await.unwrap(), &["a10077"]);

        site.kill_and_promote().await;
        site.repoint();
        assert_mentions(in_time(rows(&node, &site.url)).await.unwrap(), &["a10077"]);
        node.publish(requested(1, "a", "b", 5)).await.unwrap();
        in_time(site.assert_equal_to_log(&node)).await;
    }
}
