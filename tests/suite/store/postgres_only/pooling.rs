//! PgBouncer in transaction mode, whose backends other clients get too.

use futures_util::future::join_all;
use tokio_postgres::{NoTls, SimpleQueryMessage};

use super::cluster::Cluster;
use crate::bank::*;
use crate::processor::Script;
use crate::sql_model::tables::{rows, with_model};
use crate::support::{Backend, eventually};
use crate::view::balances;

/// The state of each of the pooler's three backends, as another client finds it.
async fn sessions(url: &str) -> Vec<String> {
    let state = "BEGIN; SELECT concat_ws(' ', current_setting('transaction_isolation'), current_setting('synchronous_commit'), \
        (SELECT string_agg(name, ',') FROM pg_settings WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding')), \
        (SELECT string_agg(channel, ',') FROM pg_listening_channels() channel), \
        (SELECT string_agg(name, ',') FROM pg_cursors), (SELECT string_agg(name, ',') FROM pg_prepared_statements))";
    let mut clients = Vec::new();
    let mut states = Vec::new();
    for _ in 0..3 {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(connection);
        for message in client.simple_query(state).await.unwrap() {
            if let SimpleQueryMessage::Row(row) = message {
                states.push(row.get(0).unwrap().to_owned());
            }
        }
        // This client's open transaction keeps the next client off its backend.
        clients.push(client);
    }
    for client in clients {
        client.batch_execute("ROLLBACK").await.unwrap();
    }
    states
}

server_tests! {
    async fn a_statement_that_is_given_up_leaves_no_backend_behind_the_pooler() {
        let cluster = Cluster::start();
        let store = dewdrop::store::open(cluster.script("pool") + "?timeout=1").await.unwrap();
        let nothing_waits = async || cluster.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event_type IN ('Lock', 'IPC')") == "0";
        let migration = cluster.connect().await;
        for table in ["slots", "events"] {
            migration.batch_execute(&format!("BEGIN; LOCK TABLE dewdrop.dewdrop_{table}")).await.unwrap();
            store.write_slot("kind", "key", None, b"1").await.unwrap_err();
            eventually(nothing_waits).await;
            migration.batch_execute("ROLLBACK").await.unwrap();
        }
        cluster.standby(true).await.step("stop").await;
        store.write_slot("kind", "key", None, b"1").await.unwrap_err();
        eventually(nothing_waits).await;
    }

    async fn a_poolers_backends_keep_their_settings_whatever_those_are() {
        let cluster = Cluster::start_with(|_| "default_transaction_isolation = serializable\nsynchronous_commit = off\n".to_owned());
        let pooled = Backend::at(cluster.script("pool"), ());
        let url = &pooled.url;
        let script = Script::default();
        let nodes = join_all((0..3).map(async |_| with_model(pooled.builder("bank").scan("suite::view::balances"), url, "ledger", &script).start().await.unwrap())).await;
        open_with(&nodes[0], "a", 1).await;
        let callers = nodes.iter().cycle().zip(0..12).map(async |(node, caller)| {
            let id = format!("n{caller}");
            open_with(node, &id, 1).await;
            for number in 0..49 {
                let command = deposit(if number % 7 == 0 { "a" } else { &id }, 1);
                node.execute_command(command).idempotency_key(format!("{id}-{number}")).await.unwrap();
            }
        });
        join_all(callers).await;
        for node in &nodes {
            eventually(async || node.execute_query(AllBalances).await.unwrap().values().sum::<i64>() == 601).await;
            eventually(async || rows(node, url).await.unwrap().starts_with("a85 n043")).await;
            eventually(async || node.execute_query(balances::All).await.unwrap().values().sum::<i64>() == 601).await;
        }
        assert_eq!(sessions(url).await, ["serializable off"; 3]);
        let elsewhere = dewdrop::store::open(format!("{url}?schema=other")).await.unwrap();
        dewdrop_testkit::conformance::check(elsewhere).await;
        assert_eq!(sessions(url).await, ["serializable off"; 3]);
    }
}
