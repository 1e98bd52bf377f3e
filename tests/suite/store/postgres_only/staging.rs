//! Nodes that share a flush, while one of them dies or freezes at each step of that.

use std::sync::atomic::Ordering::SeqCst;

use dewdrop::prelude::*;
use tokio::task::JoinHandle;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::cluster::Cluster;
use super::standby::while_cancelling_waits;
use crate::bank::*;
use crate::support::proxy::{Pause, Proxy};
use crate::support::{Backend, assert_mentions, eventually, in_time, scan};

type Sending = JoinHandle<Result<Committed<i64>, CommandError<std::convert::Infallible>>>;

const STAGE: &str = "dewdrop_staged VALUES";
const COLLECT: &str = "append_staged($1)";

/// Withdraws 1, and has a follow-up deposit it in the account `o`.
#[command]
struct Tip(#[aggregate_id] String);

#[command_handler]
fn tip(account: &Account, _: &Tip, context: &CommandContext) -> Result<Withdrawn, Overdrawn> {
    if account.balance < 1 {
        return Err(Overdrawn { short_by: 1 });
    }
    context.send(deposit("o", 1));
    Ok(withdrawn(&account.account_id, 1))
}

/// Two nodes on a schema of their own. The victim writes to the account `v`, and the other to `o`.
struct Pair {
    victim: Dewdrop,
    proxy: Proxy,
    other: Dewdrop,
    backend: Backend,
    /// Holds the log's lock, as a third node would.
    holder: Client,
    watcher: Client,
}

impl Pair {
    async fn start(cluster: &Cluster) -> Self {
        let schema = format!("s{}", Uuid::new_v4().simple());
        let backend = Backend::at(format!("{}?schema={schema}", cluster.url), ());
        let (proxy, url) = cluster.behind_proxy().await;
        let other = backend.builder("bank").scan(module_path!()).start().await.unwrap();
        let victim = scan("bank").scan(module_path!()).store(format!("{url}?schema={schema}"));
        let victim = victim.start().await.unwrap();
        open_with(&victim, "v", 1).await;
        open_with(&other, "o", 1).await;
        let [holder, watcher] = [cluster.connect().await, cluster.connect().await];
        for client in [&holder, &watcher] {
            client.batch_execute(&format!("SET search_path = {schema}")).await.unwrap();
        }
        Self { victim, proxy, other, backend, holder, watcher }
    }

    async fn count(&self, rows: &str) -> usize {
        let answer = self.watcher.simple_query(&format!("SELECT FROM {rows}")).await.unwrap();
        answer.iter().filter(|message| matches!(message, SimpleQueryMessage::Row(_))).count()
    }

    async fn wait_for_waiters(&self, count: usize) {
        eventually(async || self.count("pg_locks WHERE NOT granted").await == count).await;
    }

    /// Locks the log, and sends the victim's deposit as far as `pause`.
    async fn send_until(&self, pause: Pause) -> Sending {
        self.call_until(pause, send(&self.victim, "v")).await
    }

    async fn call_until<T: Send + 'static>(
        &self,
        pause: Pause,
        call: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.holder.batch_execute("BEGIN; SELECT lock_log()").await.unwrap();
        *self.proxy.switches.pauses_at.lock().unwrap() = Some(pause);
        let sending = tokio::spawn(call);
        eventually(async || *self.proxy.switches.is_paused.borrow()).await;
        sending
    }

    /// Sends the other node's deposit, and unlocks the log once that waits. By then the staged groups
    /// have the age `age`, however slow the test has been.
    async fn send_other(&self, age: &str) -> Sending {
        self.call_other(age, send(&self.other, "o")).await
    }

    async fn call_other<T: Send + 'static>(
        &self,
        age: &str,
        call: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        let before = self.count("pg_locks WHERE NOT granted").await;
        let sending = tokio::spawn(call);
        self.wait_for_waiters(before + 1).await;
        let aged =
            format!("UPDATE dewdrop_staged SET staged_at = clock_timestamp() - interval '{age}'");
        self.holder.batch_execute(&format!("{aged}; COMMIT")).await.unwrap();
        sending
    }

    /// Leaves the victim's group staged and the victim frozen, until the other node has committed.
    async fn stage_and_pass(&self, age: &str) -> Sending {
        let sending = self.send_until(Pause::Before(COLLECT)).await;
        self.send_other(age).await.await.unwrap().unwrap();
        sending
    }

    fn wake(&self) {
        self.proxy.switches.is_paused.send_replace(false);
    }

    /// A retry makes the victim's deposit count exactly once, in a log with no gap.
    async fn assert_once_after_retry(&self) {
        send(&self.other, "v").await.unwrap();
        assert_eq!(
            [stored_balance(&self.other, "v").await, stored_balance(&self.other, "o").await],
            [11, 11]
        );
        let log = self.backend.log().await;
        assert!(log.iter().map(|event| u64::from(event.position)).eq(1..=6));
    }

    /// Has an insert of an event of `account` run this statement, as late as it can.
    async fn on_insert(&self, account: &str, statement: &str) {
        let sql = format!(
            "CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {statement}; RETURN NEW; END $$; \
             CREATE CONSTRAINT TRIGGER meddle AFTER INSERT ON dewdrop_events INITIALLY DEFERRED \
             FOR EACH ROW WHEN (NEW.stream = 'Account-{account}') EXECUTE FUNCTION meddle()"
        );
        self.watcher.batch_execute(&sql).await.unwrap();
    }
}

fn send(
    app: &Dewdrop,
    account: &str,
) -> dewdrop::CommandCall<Deposit, i64, std::convert::Infallible> {
    app.execute_command(deposit(account, 10)).idempotency_key("k")
}

/// An age that stays within the limit for half a second.
const FRESH: &str = "-240 ms";

async fn check_each_step(cluster: &Cluster) {
    let steps =
        [Pause::Before(STAGE), Pause::After(STAGE), Pause::Before(COLLECT), Pause::After(COLLECT)];
    for (pause, is_killed) in steps.into_iter().flat_map(|pause| [(pause, false), (pause, true)]) {
        let pair = Pair::start(cluster).await;
        let sending = pair.send_until(pause).await;
        if pause != Pause::Before(STAGE) {
            eventually(async || pair.count("dewdrop_staged").await == 1).await;
        }
        if pause == Pause::After(COLLECT) {
            pair.wait_for_waiters(1).await;
        }
        if is_killed {
            pair.proxy.switches.is_down.send_replace(true);
        }
        pair.send_other(FRESH).await.await.unwrap().unwrap();
        if pause != Pause::Before(STAGE) {
            assert_eq!(stored_balance(&pair.other, "v").await, 11, "it has shared the commit");
        }
        if is_killed {
            sending.abort();
        } else {
            pair.wake();
            let receipt = sending.await.unwrap().unwrap();
            assert_eq!((*receipt.reply(), receipt.is_duplicate()), (11, false), "{pause:?}");
            assert_eq!(pair.count("dewdrop_staged").await, 0);
        }
        pair.assert_once_after_retry().await;
    }
}

async fn check_failures(cluster: &Cluster) {
    // An old group is left to its node.
    let pair = Pair::start(cluster).await;
    let sending = pair.stage_and_pass("1 s").await;
    assert_eq!(stored_balance(&pair.other, "v").await, 1);
    pair.wake();
    sending.await.unwrap().unwrap();
    pair.assert_once_after_retry().await;

    // A group that the server refuses fails alone, and for certain.
    let pair = Pair::start(cluster).await;
    pair.on_insert("v", "RAISE 'not today'").await;
    let sending = pair.stage_and_pass(FRESH).await;
    pair.wake();
    assert_mentions(sending.await.unwrap().unwrap_err(), &["nothing was stored", "not today"]);
    assert_eq!(pair.count("dewdrop_staged").await, 0);
    pair.watcher.batch_execute("DROP FUNCTION meddle CASCADE").await.unwrap();
    pair.assert_once_after_retry().await;

    // The node with the lock dies while it appends the victim's group.
    let pair = Pair::start(cluster).await;
    pair.on_insert("v", "PERFORM pg_advisory_xact_lock(7)").await;
    pair.watcher.batch_execute("SELECT pg_advisory_lock(7)").await.unwrap();
    let sending = pair.send_until(Pause::Before(COLLECT)).await;
    let other = pair.send_other(FRESH).await;
    let stuck = "pg_locks WHERE objid = 7 AND NOT granted";
    eventually(async || pair.count(stuck).await == 1).await;
    let kill =
        format!("SELECT pg_terminate_backend(pid) FROM {stuck}; SELECT pg_advisory_unlock(7)");
    pair.watcher.batch_execute(&kill).await.unwrap();
    pair.wake();
    for sending in [sending, other] {
        assert!(!sending.await.unwrap().unwrap().is_duplicate());
    }
    pair.assert_once_after_retry().await;

    // A restart empties the table, whether or not the group was appended.
    for age in [FRESH, "1 s"] {
        let pair = Pair::start(cluster).await;
        let sending = pair.stage_and_pass(age).await;
        pair.watcher.batch_execute("TRUNCATE dewdrop_staged").await.unwrap();
        pair.wake();
        assert!(!sending.await.unwrap().unwrap().is_duplicate());
        pair.assert_once_after_retry().await;
    }

    // With the table gone, a node waits for the lock as format 1 does.
    let pair = Pair::start(cluster).await;
    let sending = pair.send_until(Pause::Before(STAGE)).await;
    pair.watcher.batch_execute("DROP TABLE dewdrop_staged CASCADE").await.unwrap();
    pair.wake();
    pair.wait_for_waiters(1).await;
    pair.holder.batch_execute("COMMIT").await.unwrap();
    sending.await.unwrap().unwrap();
    send(&pair.other, "o").await.unwrap();
    pair.assert_once_after_retry().await;
    assert!(pair.proxy.switches.connections.load(SeqCst) < 10, "it does not spin");
}

/// A follow-up is staged with its command, and exists only if the other node stores that command.
async fn check_follow_ups(cluster: &Cluster) {
    for (emptied, is_accepted) in [("o", true), ("v", false)] {
        let pair = Pair::start(cluster).await;
        let outbox = pair.victim.processor("dewdrop-outbox").unwrap();
        // A node's first follow-up makes an append of its own for a key, which the pause would catch.
        open_with(&pair.victim, "w", 1).await;
        pair.victim.execute_command(Tip("w".into())).await.unwrap();
        outbox.caught_up().await.unwrap();
        pair.other.execute_command(withdraw("o", 1)).await.unwrap();

        let tip = pair.victim.execute_command(Tip("v".into()));
        let tipping = pair.call_until(Pause::Before(COLLECT), tip).await;
        let withdrawal = pair.other.execute_command(withdraw(emptied, 1));
        pair.call_other(FRESH, withdrawal).await.await.unwrap().unwrap();
        let taken = "dewdrop_staged WHERE result IS NOT NULL AND cardinality(slot_keys) = 1";
        assert_eq!(pair.count(taken).await, 1);
        pair.wake();
        assert_eq!(tipping.await.unwrap().is_ok(), is_accepted);
        outbox.caught_up().await.unwrap();
        let balances =
            [stored_balance(&pair.other, "v").await, stored_balance(&pair.other, "o").await];
        assert_eq!(balances, [0, 1], "after emptying {emptied}");
    }
}

/// The victim's group is appended by a node whose wait for the standby is cancelled.
async fn check_standby(primary: &Cluster) {
    let standby = primary.standby(true).await;
    let pair = Pair::start(primary).await;
    pair.holder.batch_execute("SET synchronous_commit = local").await.unwrap();
    standby.step("stall").await;
    while_cancelling_waits(primary, async {
        let sending = pair.send_until(Pause::Before(COLLECT)).await;
        let other = pair.send_other(FRESH).await;
        eventually(async || pair.count("dewdrop_staged WHERE result IS NOT NULL").await == 1).await;
        pair.wake();
        for sending in [sending, other] {
            assert!(matches!(sending.await.unwrap(), Err(CommandError::OutcomeUnknown { .. })));
        }
    })
    .await;
    standby.step("resume").await;
    pair.assert_once_after_retry().await;
}

server_tests! {
    async fn a_staged_command_is_stored_once_whatever_becomes_of_the_nodes() {
        let cluster = Cluster::start();
        in_time(check_each_step(&cluster)).await;
        in_time(check_failures(&cluster)).await;
        in_time(check_follow_ups(&cluster)).await;
        in_time(check_standby(&cluster)).await;
    }
}
