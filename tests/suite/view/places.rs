//! Where a view's rows are, and what else works with one.

use dewdrop::prelude::*;
use dewdrop::{ErrorKind, ProcessorOptions, Table};
use dewdrop_testkit::Fixture;

use super::orders::{GetOrder, MODULE, OrdersOf, Total, named, placed, raised, store};
use super::{generations_in, sql, tables_in};
use crate::bank::{Opened, open};
use crate::processor::brisk;
use crate::support::{Backend, assert_mentions, scan};

on_table_stores!(
    tenants_of_one_store_have_rows_and_cursors_of_their_own,
    a_subscription_follows_another_nodes_writes,
    a_view_joins_the_logs_of_two_contexts,
);

mod apart {
    on_every_store!(a_view_may_have_a_database_of_its_own);
    use super::*;
}

async fn a_view_may_have_a_database_of_its_own(backend: Backend) {
    let own = Backend::sqlite_file().await;
    let start = async || {
        let options = ProcessorOptions::new().database(&own.url);
        backend.builder(MODULE).processor("Orders", options).start().await.unwrap()
    };
    let app = start().await;
    store(&app, (named(7, "Ada"), raised(1, 5))).await;
    assert_eq!(app.execute_query(Total).await.unwrap(), 0);
    app.shutdown().await.unwrap();
    let app = start().await;
    app.publish(placed(1, 7, 10)).await.unwrap();
    assert_eq!(app.execute_query(Total).await.unwrap(), 15);
    assert!(generations_in(&backend).await.is_empty());
    let rows = &tables_in(&own).await[0];
    assert!(rows.starts_with("dewdrop_view_orders_rows_"), "{rows}");
    assert_eq!(sql(&own, &format!("SELECT data ->> 'customerName' FROM {rows}")).await, ["Ada"]);
}

#[cfg(feature = "eventstore")]
#[tokio::test]
async fn kurrentdb_needs_such_a_database() {
    let error = Backend::kurrentdb().await.builder(MODULE).start().await.unwrap_err();
    assert_mentions(error, &[r#".processor("Orders", ProcessorOptions::new().database(url))"#]);
}

async fn tenants_of_one_store_have_rows_and_cursors_of_their_own(backend: Backend) {
    let builder = backend.builder(MODULE).stream_prefix("{tenant}").tenants(["acme", "globex"]);
    let app = builder.start().await.unwrap();
    let [acme, globex] = ["acme", "globex"].map(|name| app.tenant(name).unwrap());
    store(&acme, [placed(1, 1, 10), placed(2, 1, 20)]).await;
    globex.publish(placed(1, 1, 7)).await.unwrap();
    app.ready().await.unwrap();
    app.processor("Orders@globex").unwrap().reset().await.unwrap();
    assert_eq!(acme.execute_query(Total).await.unwrap(), 30);
    assert_eq!(globex.execute_query(Total).await.unwrap(), 7);
    let page = |cursor| OrdersOf { customer_id: 1, cursor, limit: 1 };
    let cursor = acme.execute_query(page(None)).await.unwrap().next;
    assert_eq!(globex.execute_query(page(cursor)).await.unwrap_err().kind(), ErrorKind::Invalid);
}

#[tokio::test]
async fn idle_tenants_with_files_of_their_own_wake_for_a_query() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/{{tenant}}.db", folder.path().display());
    let names: Vec<_> = (0..6).map(|number| format!("t{number}")).collect();
    let app = scan(MODULE).store(url).tenants(&names).active_tenants(1).start().await.unwrap();
    for (total, name) in (1..).zip(&names) {
        app.tenant(name).unwrap().publish(placed(1, 1, total)).await.unwrap();
    }
    for (total, name) in (1..).zip(&names) {
        assert_eq!(app.tenant(name).unwrap().execute_query(Total).await.unwrap(), total);
    }
    app.ready().await.unwrap();
    app.shutdown().await.unwrap();
}

async fn a_subscription_follows_another_nodes_writes(backend: Backend) {
    let writer = brisk(backend.builder(MODULE)).start().await.unwrap();
    let reader = brisk(backend.builder(MODULE)).start().await.unwrap();
    let mut totals = reader.subscribe_query(Total);
    assert_eq!(totals.next().await.unwrap().unwrap(), 0);
    writer.publish(placed(1, 1, 10)).await.unwrap();
    assert_eq!(totals.next().await.unwrap().unwrap(), 10);
    writer.publish(named(1, "Ada")).await.unwrap();
    writer.publish(raised(1, 5)).await.unwrap();
    assert_eq!(totals.next().await.unwrap().unwrap(), 15);
}

#[test]
fn a_fixture_needs_no_set_up() {
    Fixture::with(scan(MODULE))
        .given((named(7, "Ada"), placed(1, 7, 10), raised(1, 5)))
        .when_query(Total)
        .then_result(15)
        .and()
        .when_query(GetOrder { id: 2 })
        .then_result(None);
}

mod booking {
    use super::*;

    #[creation_event]
    pub struct Booked {
        pub trip: u32,
        pub account_id: String,
    }

    /// The view's own handler waits for this to be stored.
    #[event]
    struct Noted {
        trip: u32,
    }

    #[dewdrop_cache(stored)]
    #[derive(Default)]
    struct Trip {
        #[primary_cache_key]
        trip: u32,
        #[foreign_cache_key]
        account_id: String,
        #[index]
        joins: u32,
    }

    #[dewdrop_cache]
    impl Trip {
        #[event_handler]
        fn booked(&mut self, event: &Booked) {
            self.account_id.clone_from(&event.account_id);
        }

        #[event_handler]
        fn opened(&mut self, _: &Opened) {
            self.joins += 1;
        }
    }

    pub struct Joins;

    #[read_model]
    #[stream(Booked)]
    #[stream(name = "Account", context = "payment")]
    #[derive(Default)]
    struct Trips {
        #[dewdrop_cache]
        trips: Table<u32, Trip>,
    }

    #[read_model]
    impl Trips {
        #[event_handler]
        async fn booked(
            &mut self,
            event: &Booked,
            app: Inject<Dewdrop>,
        ) -> Result<(), dewdrop::Error> {
            app.publish(Noted { trip: event.trip }).await.map(drop)
        }

        #[query_handler]
        async fn joins(&self, _: &Joins) -> Vec<(u32, u64)> {
            self.trips.find().count_by(Trip::JOINS).await
        }
    }
}

async fn a_view_joins_the_logs_of_two_contexts(backend: Backend) {
    let builder = brisk(backend.builder("bank")).stream_prefix("{tenant}");
    let builder = builder.context("booking", ["suite::view::places::booking"]);
    let app = builder.context("payment", ["suite::bank"]).start().await.unwrap();
    // Both logs' workers change the same rows at once.
    for trip in 0..40 {
        let account_id = format!("a{trip}");
        let opened = app.execute_command(open(&account_id));
        let (opened, booked) =
            tokio::join!(opened, app.publish(booking::Booked { trip, account_id }));
        opened.unwrap();
        booked.unwrap();
    }
    assert_eq!(app.execute_query(booking::Joins).await.unwrap(), [(1, 40)]);
    app.processor("Trips").unwrap().reset().await.unwrap();
    assert_eq!(app.execute_query(booking::Joins).await.unwrap(), [(1, 40)]);
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn the_command_shows_a_view_and_a_copy_builds_it_again() {
    use crate::cli::dewdrop;

    let [source, target] = [Backend::sqlite_file().await, Backend::sqlite_file().await];
    let app = source.start(MODULE).await;
    store(&app, (placed(1, 1, 10), raised(1, 5))).await;
    app.ready().await.unwrap();
    app.shutdown().await.unwrap();
    let generation = &generations_in(&source).await[0];
    let status = dewdrop(&source.url, &["status"]).await.succeeded();
    let line = status.lines().find(|line| line.starts_with(generation)).unwrap();
    assert_eq!(line.split_whitespace().collect::<Vec<_>>()[1..4], ["idle", "2", "0"]);
    let copied = dewdrop(&source.url, &["copy", &target.url]).await.succeeded();
    assert_mentions(copied, &["stored views are built again", generation]);
    assert_eq!(target.start(MODULE).await.execute_query(Total).await.unwrap(), 15);
}
