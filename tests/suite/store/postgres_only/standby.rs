//! A synchronous standby that stalls, and a name that leads to a standby.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use dewdrop::store::StoreError;

use super::cluster::Cluster;
use crate::bank::*;
use crate::processor::Script;
use crate::sql_model::tables::{rows, server, with_model};
use crate::support::{assert_mentions, eventually, in_time, scan};

const CONNECTIONS: &str =
    "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'dewdrop'";

/// Runs `test` while every commit's wait for the standby is cancelled, as an operator might.
pub async fn while_cancelling_waits<T>(primary: &Cluster, test: impl Future<Output = T>) -> T {
    let admin = primary.connect().await;
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    tokio::select! {
        outcome = test => outcome,
        () = eventually(async || admin.batch_execute(cancel).await.is_err()) => panic!("the server has gone"),
    }
}

async fn check_cancelled_waits(is_pooled: bool) {
    // The warning that tells of a cancelled wait must arrive whatever the server's default.
    let primary = Cluster::start_with(|_| "client_min_messages = error\n".to_owned());
    let standby = primary.standby(true).await;
    let url = if is_pooled { primary.script("pool") } else { primary.url.clone() };
    let start = || with_model(scan("bank").store(&url), &url, "owners", &Script::default()).start();
    let first = start().await.unwrap();
    let second = start().await.unwrap();
    let mail = scan("bank").scan("suite::processor::mail").provide(Script::default());
    let mail =
        mail.store(&url).run_processors(false).start().await.unwrap().processor("mail").unwrap();
    let store = dewdrop::store::open(&url).await.unwrap();
    open_with(&first, "a", 1).await;
    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    let token = first.schedule_command(tomorrow, deposit("a", 1000)).await.unwrap();
    standby.step("stall").await;

    let unknown = ErrorKind::OutcomeUnknown;
    while_cancelling_waits(&primary, async {
        // The second time, each call finds what the first has left on the primary.
        for node in [&first, &second] {
            let error =
                node.execute_command(deposit("a", 10)).idempotency_key("k").await.unwrap_err();
            assert!(matches!(error, CommandError::OutcomeUnknown { .. }), "{error}");
            assert_mentions(error, &["standby"]);
            assert_eq!(node.cancel_schedule(token).await.unwrap_err().kind(), unknown);
            assert_eq!(mail.stop().await.unwrap_err().kind(), unknown);
            assert!(matches!(
                store.write_slot("kind", "key", None, b"1").await,
                Err(StoreError::OutcomeUnknown(_))
            ));
        }
        let inline = first.execute_command(Open { owner: "Bo".into(), ..open("b") }).await;
        assert!(matches!(inline, Err(CommandError::OutcomeUnknown { .. })));
        assert_eq!(
            primary.sql("SELECT count(*) FROM dewdrop.dewdrop_events"),
            "4",
            "they are visible"
        );
        assert!(second.load::<Account>("a").await.is_err());
        assert_eq!(second.execute_query(server::owners::Emails).await.unwrap_err().kind(), unknown);
        assert_eq!(balance(&first, "a").await, Some(1));
    })
    .await;

    standby.step("resume").await;
    assert!(
        second.execute_command(deposit("a", 10)).idempotency_key("k").await.unwrap().is_duplicate()
    );
    assert_eq!(balance(&second, "a").await, Some(11));
    assert_eq!(store.write_slot("kind", "key", None, b"1").await, Err(StoreError::SlotChanged));
    assert!(store.list_slots("confirmation", "", 1).await.unwrap().is_empty());
}

server_tests! {
    async fn nothing_is_acknowledged_or_shown_whose_wait_for_the_standby_was_cancelled() {
        in_time(check_cancelled_waits(false)).await;
    }

    async fn the_same_holds_behind_a_pooler() {
        in_time(check_cancelled_waits(true)).await;
    }

    async fn a_command_that_outwaits_a_stalled_standby_is_unknown_and_stays_unseen() {
        let primary = Cluster::start();
        let standby = primary.standby(true).await;
        let app = scan("bank").store(format!("{}?timeout=1", primary.url)).start().await.unwrap();
        open_with(&app, "a", 1).await;
        standby.step("stall").await;
        let late = scan("bank").store(format!("{}?timeout=1", primary.url)).start().await.unwrap();
        let send = async |node: &Dewdrop| node.execute_command(deposit("a", 10)).idempotency_key("k").await;
        let outcomes = tokio::join!(send(&app), send(&late));
        assert!(matches!(outcomes, (Err(CommandError::OutcomeUnknown { .. }), Err(CommandError::OutcomeUnknown { .. }))));
        assert_eq!(primary.sql("SELECT count(*) FROM dewdrop.dewdrop_events"), "2");
        assert_eq!(stored_balance(&app, "a").await, 1);

        standby.step("resume").await;
        eventually(async || send(&app).await.is_ok_and(|receipt| receipt.is_duplicate())).await;
        assert_eq!(stored_balance(&late, "a").await, 11);
    }

    async fn a_name_that_leads_to_a_standby_for_a_moment_is_looked_up_again() {
        let primary = Cluster::start();
        let script = Script::default();
        let standby = primary.standby(false).await;
        let (proxy, url) = primary.behind_proxy().await;
        // A SQL read model's failed transaction closes its connection anyway, so the commands go to
        // a node with no such model.
        let app = scan("bank").store(&url).start().await.unwrap();
        let viewer = with_model(scan("bank").store(&url), &url, "ledger", &script).start().await.unwrap();
        open_with(&app, "a", 1).await;
        let mut total = 1;
        // A standby that lacks events which the node has seen has not lost them.
        for is_behind in [false, true] {
            standby.catch_up_with(&primary).await;
            if is_behind {
                standby.step("stall").await;
                app.execute_command(deposit("a", 1)).await.unwrap();
                total += 1;
            }
            proxy.switches.server_port.store(standby.port(), SeqCst);
            primary.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'dewdrop'");
            eventually(async || primary.sql(CONNECTIONS) == "0").await;
            let error = app.execute_command(deposit("a", 100)).await.unwrap_err();
            assert_mentions(error, &["nothing was stored", "read-only"]);
            proxy.switches.server_port.store(primary.port(), SeqCst);
            eventually(async || app.execute_command(deposit("a", 1)).await.is_ok()).await;
            total += 1;
            eventually(async || standby.sql(CONNECTIONS) == "0").await;
            eventually(async || rows(&viewer, &url).await.is_ok_and(|rows| rows == format!("a{total}"))).await;
        }
        assert!(viewer.processor("ledger").unwrap().dead_letters().await.unwrap().is_empty());
    }

    async fn among_several_servers_the_primary_is_chosen_and_a_lone_standby_answers_queries() {
        let primary = Cluster::start();
        let standby = primary.standby(false).await;
        let both = standby.url.replace("/postgres", &format!(",127.0.0.1:{}/postgres", primary.port()));
        open_with(&scan("bank").store(both).start().await.unwrap(), "a", 3).await;
        standby.catch_up_with(&primary).await;
        assert_eq!(balance(&standby.backend().start("bank").await, "a").await, Some(3));
    }
}
