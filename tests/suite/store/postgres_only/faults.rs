//! Rollbacks, poolers, restores, outages, crashes and a full disk.

use std::time::Duration;

use dewdrop::prelude::*;
use futures_util::future::join_all;

use super::cluster::Cluster;
use crate::bank::*;
use crate::support::process::{Worker, assert_stored_once};
use crate::support::proxy::check_outages;
use crate::support::{assert_mentions, eventually};

server_tests! {
    async fn a_live_reader_gets_every_event_beside_rollbacks_and_an_open_transaction() {
        let cluster = Cluster::start();
        let backend = cluster.backend();
        // With no poll, only notifications can bring the events.
        let reader = backend.builder("bank").poll_interval(Duration::from_secs(3600)).start().await.unwrap();
        let idle = cluster.connect().await;
        let quitter = cluster.connect().await;
        idle.batch_execute("BEGIN; CREATE TABLE unrelated (n int); INSERT INTO unrelated VALUES (1)").await.unwrap();
        let writers = join_all((0..4).map(async |writer| {
            let app = backend.start("bank").await;
            let id = format!("a{writer}");
            open_with(&app, &id, 1).await;
            for _ in 1..50 {
                app.execute_command(deposit(&id, 1)).await.unwrap();
            }
        }));
        let rollbacks = async {
            for _ in 0..50 {
                let append = "SELECT dewdrop.append('{Account-x}', '{Account}', '{NULL}', '{1}', '{1}', '{1}', '{Ghost}', \
                              ARRAY[md5(random()::text)::uuid], ARRAY[now()], '{x}', '{x}', '{}', '{}', '{}', '{}', '{}')";
                quitter.batch_execute(&format!("BEGIN; {append}; ROLLBACK")).await.unwrap();
            }
        };
        tokio::join!(writers, rollbacks);
        eventually(async || reader.execute_query(AllBalances).await.unwrap().into_values().eq([50; 4])).await;
        assert!(backend.log().await.iter().map(|event| u64::from(event.position)).eq(1..=204), "positions have no gaps");
    }

    async fn a_late_notification_does_not_hide_an_earlier_one() {
        let cluster = Cluster::start();
        let store = cluster.backend().open().await;
        let position = cluster.backend().write_raw("Other-1", "Noted", "{}", "{}").await;
        assert_eq!(store.next_hint(Position::START).await, position);
        cluster.sql("SELECT dewdrop.append_one('Other-2', 'Other', NULL, 'Noted', md5(random()::text)::uuid, now(), '', ''); \
                     NOTIFY dewdrop, '2'; NOTIFY dewdrop, '1'");
        assert_eq!(crate::support::in_time(store.next_hint(position)).await, 2.into());
    }

    async fn the_listener_comes_back_quickly_however_often_it_is_cut_off() {
        let cluster = Cluster::start();
        let _reader = cluster.backend().start("bank").await;
        let admin = cluster.connect().await;
        let log = || std::fs::read_to_string(cluster.folder().join("log")).unwrap();
        let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
                   WHERE query LIKE 'LISTEN%' AND state = 'idle' AND clock_timestamp() - state_change > '50 ms'";
        // If the pause before reconnecting only ever grew, 50 reconnections would take minutes.
        eventually(async || {
            admin.batch_execute(cut).await.unwrap();
            log().matches("terminating connection").count() >= 50
        })
        .await;
    }

    async fn a_restored_dump_carries_on() {
        let old = Cluster::start();
        let new = Cluster::start();
        let app = old.backend().start("bank").await;
        open_with(&app, "a", 1).await;
        let before = app.execute_command(deposit("a", 2)).idempotency_key("k").await.unwrap();
        let dump = old.folder().join("dump").to_str().unwrap().to_owned();
        old.tool("pg_dump", &["--schema=dewdrop", "--format=custom", "--file", &dump]);
        new.tool("pg_restore", &[&dump]);
        let reader = new.backend().start("bank").await;
        let writer = new.backend().start("bank").await;
        assert!(writer.execute_command(deposit("a", 2)).idempotency_key("k").await.unwrap().is_duplicate());
        assert!(writer.execute_command(deposit("a", 4)).await.unwrap().position() > before.position());
        eventually(async || balance(&reader, "a").await == Some(7)).await;
    }

    async fn it_settles_a_lost_reply_and_outlasts_an_outage() {
        let cluster = Cluster::start();
        let (proxy, url) = cluster.behind_proxy().await;
        check_outages(&proxy, &url, &cluster.backend()).await;
    }

    async fn a_full_disk_is_a_clear_error_until_there_is_room() {
        let cluster = Cluster::start();
        cluster.script("stop");
        cluster.start_cramped(2 << 20);
        let app = cluster.backend().start("bank").await;
        let mut stored = 0;
        let error = loop {
            let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(60_000).collect();
            match app.execute_command(open(&format!("a{stored}"))).metadata("noise", noise).await {
                Ok(_) => stored += 1,
                Err(error) => break error,
            }
            assert!(stored < 100, "the limit is not in force");
        };
        assert!(matches!(error, CommandError::Failed(_)));
        assert_mentions(error, &["nothing was stored", "free disk space"]);
        cluster.script("stop");
        cluster.script("start");
        open_with(&app, "later", 1).await;
        assert_eq!(app.execute_query(AllBalances).await.unwrap().len(), stored + 1);
    }

    async fn nothing_acknowledged_is_lost_while_nodes_and_server_are_killed() {
        let cluster = Cluster::start();
        let mut random = fastrand::Rng::with_seed(7);
        let mut workers: Vec<_> = (0..3).map(|_| Worker::start(&cluster.url, None)).collect();
        let mut acknowledged = Vec::new();
        for round in 0..12 {
            join_all(workers.iter_mut().map(|worker| worker.wait_for(random.usize(20..150)))).await;
            if round % 3 == 1 {
                cluster.script("crash");
                cluster.script("start");
            } else {
                let victim = std::mem::replace(&mut workers[random.usize(..3)], Worker::start(&cluster.url, None));
                acknowledged.extend(victim.kill().await);
            }
        }
        join_all(workers.iter_mut().map(|worker| worker.wait_for(50))).await;
        join_all(workers.iter_mut().map(Worker::stop_writing)).await;
        let reports = join_all(workers.into_iter().map(Worker::finish)).await;
        acknowledged.extend(reports.iter().flat_map(|report| &report.acknowledged));
        let replay = assert_stored_once(&cluster.backend(), &acknowledged).await;
        assert!(reports.iter().all(|report| report.view == replay));
    }
}
