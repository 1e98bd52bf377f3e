//! Where SQL read models keep their tables, and what rights that takes.

use dewdrop::prelude::*;

use super::cluster::Cluster;
use crate::bank::*;
use crate::processor::Script;
use crate::sql_model::tables::{rows, with_model};
use crate::support::{assert_mentions, scan};

const TABLES: &str = "SELECT string_agg(schemaname, ' ') FROM pg_tables WHERE tablename = 'events'";

async fn start(url: &str) -> Result<Dewdrop, dewdrop::Error> {
    with_model(scan("bank").store(url), url, "ledger", &Script::default()).start().await
}

/// Starts on `url`, deposits 1, and gives the view.
async fn deposit_one(url: &str) -> String {
    let app = start(url).await.unwrap();
    crate::processor::store(&app, "a", [1]).await;
    let view = rows(&app, url).await.unwrap();
    app.shutdown().await.map(|()| view).unwrap()
}

fn with_role(cluster: &Cluster) -> String {
    cluster.sql(
        "CREATE ROLE app LOGIN PASSWORD 'secret'; REVOKE CREATE ON SCHEMA public FROM PUBLIC; \
         CREATE SCHEMA dewdrop AUTHORIZATION app",
    );
    cluster.url.replace("//dewdrop", "//app")
}

server_tests! {
    async fn a_store_whose_restore_is_under_way_is_refused() {
        let cluster = Cluster::start();
        deposit_one(&cluster.url).await;
        cluster.sql("ALTER TABLE dewdrop.dewdrop_slots DROP CONSTRAINT dewdrop_slots_pkey");
        assert_mentions(start(&cluster.url).await.unwrap_err(), &["lacks its keys", "restore"]);
    }

    async fn a_tenant_is_not_destroyed_with_a_schema_that_held_something_else() {
        let cluster = Cluster::start();
        cluster.sql("CREATE SCHEMA billing; CREATE TABLE billing.invoices (); CREATE SCHEMA prepared");
        let builder = scan("bank").store(format!("{}?schema={{tenant}}", cluster.url));
        let app = builder.tenants(["billing", "prepared", "public"]).start().await.unwrap();
        for name in ["billing", "public"] {
            assert_mentions(app.destroy_tenant(name).await.unwrap_err(), &[name, "held other objects"]);
        }
        app.destroy_tenant("prepared").await.unwrap();
        assert_eq!(cluster.sql("SELECT to_regclass('billing.invoices'), to_regnamespace('prepared')"), "billing.invoices|");
    }

    async fn a_role_that_owns_only_the_stores_schema_keeps_its_tables_there() {
        let cluster = Cluster::start();
        let url = with_role(&cluster);
        assert_eq!(deposit_one(&format!("{url}?schema=dewdrop")).await, "a1");
        assert_eq!(deposit_one(&url).await, "a2");
        cluster.sql("GRANT CREATE ON SCHEMA public TO app");
        assert_eq!(deposit_one(&url).await, "a3");
        assert_eq!(cluster.sql(TABLES), "dewdrop");
    }

    async fn tables_in_public_are_still_found_and_never_hidden() {
        let cluster = Cluster::start();
        let url = with_role(&cluster);
        cluster.sql("GRANT CREATE ON SCHEMA public TO app");
        assert_eq!(deposit_one(&url).await, "a1");
        assert_eq!(deposit_one(&format!("{url}?schema=dewdrop")).await, "a2");
        assert_eq!(cluster.sql(TABLES), "public");

        cluster.sql("REVOKE CREATE ON SCHEMA public FROM app");
        let remedy = "ALTER TABLE public.events SET SCHEMA dewdrop";
        assert_mentions(start(&url).await.unwrap_err(), &["ledger", remedy]);
        cluster.sql(remedy);
        assert_eq!(deposit_one(&url).await, "a3");
        assert_eq!(stored_balance(&start(&url).await.unwrap(), "a").await, 3);
    }
}
