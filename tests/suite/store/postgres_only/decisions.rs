//! Decisions with few rights, few connections, a pooler and a standby.

use dewdrop::prelude::*;
use futures_util::future::join_all;

use super::cluster::Cluster;
use crate::decision::load::from_many;
use crate::decision::school::{MODULE, define, enrol, taken};
use crate::support::{assert_mentions, scan};

#[event]
struct Noted(#[tag] u32);

/// Three nodes race for one course, and so for the log's lock.
async fn fill_a_course(url: &str, course: &str) {
    let start = async |()| scan(MODULE).store(url).start().await.unwrap();
    let nodes = join_all([(); 3].map(start)).await;
    define(&nodes[0], course, 300).await;
    let first = 1000 * u32::from(course.as_bytes()[0]);
    let course = course.to_owned();
    let outcomes =
        from_many(&nodes, 300, move |app, n| app.execute_command(enrol(&course, first + n)));
    let mut seats: Vec<_> =
        outcomes.await.into_iter().map(|one| one.unwrap().into_reply()).collect();
    seats.sort_unstable();
    assert_eq!(seats, (1..=300).collect::<Vec<_>>());
}

server_tests! {
    async fn a_course_fills_behind_a_pooler_and_with_a_small_pool_and_a_standby() {
        let cluster = Cluster::start_with(|_| "default_transaction_isolation = serializable\n".to_owned());
        fill_a_course(&cluster.script("pool"), "a").await;
        let _standby = cluster.standby(true).await;
        fill_a_course(&format!("{}?pool_size=3&timeout=10", cluster.url), "b").await;
    }

    async fn a_role_needs_the_tables_of_tags_only_for_decisions() {
        let cluster = Cluster::start();
        let plain = cluster.url.replace("//dewdrop", "//app");
        scan("bank").store(&cluster.url).start().await.unwrap();
        assert_eq!(cluster.sql("SELECT to_regclass('dewdrop.dewdrop_tags')"), "", "a program with no tags adds nothing");
        cluster.sql(
            "CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT USAGE ON SCHEMA dewdrop TO app;
             GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA dewdrop TO app",
        );
        for _ in 0..2 {
            let error = scan(MODULE).store(&plain).start().await.unwrap_err();
            assert_mentions(error, &["take_seat", "`dewdrop_tags`", "grant this one"]);
            let app = scan("store::postgres_only::decisions").store(&plain).start().await.unwrap();
            app.publish(Noted(1)).await.unwrap();
            scan(MODULE).store(&cluster.url).start().await.unwrap();
        }
        cluster.sql("GRANT SELECT, INSERT, UPDATE ON dewdrop.dewdrop_tags, dewdrop.dewdrop_tag_indexes TO app");
        fill_a_course(&plain, "a").await;

        let app = scan(MODULE).store(&plain).start().await.unwrap();
        app.ready().await.unwrap();
        cluster.sql("TRUNCATE dewdrop.dewdrop_tags, dewdrop.dewdrop_tag_indexes");
        assert_eq!(taken(&app, "a").await, 300, "an emptied index is built again");
    }
}
