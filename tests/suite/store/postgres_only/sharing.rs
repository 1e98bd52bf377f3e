//! Tenants that are schemas of one database.

use dewdrop::Uuid;

use crate::bank::{balance, deposit, open_with};
use crate::support::{Backend, scan};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
async fn schemas_share_connections_and_outlive_each_other() {
    let backend = Backend::postgres().await;
    let label = Uuid::new_v4().simple();
    let names: Vec<_> = (0..36).map(|number| format!("t{number}")).collect();
    let start = async |more: String, active| {
        let builder = scan("bank").store(format!("{}{{tenant}}{more}", backend.url));
        builder.tenants(names.clone()).active_tenants(active).start().await.unwrap()
    };
    let app = start(String::new(), 8).await;
    for (name, amount) in names.iter().zip(1..) {
        open_with(&app.tenant(name).unwrap(), "a", amount).await;
    }
    app.shutdown().await.unwrap();

    let app = start(format!("&application_name={label}"), names.len()).await;
    app.destroy_tenant("t1").await.unwrap();
    for (name, amount) in names.iter().zip(1..).skip(2) {
        let tenant = app.tenant(name).unwrap();
        tenant.execute_command(deposit("a", 100)).await.unwrap();
        assert_eq!(balance(&tenant, "a").await, Some(amount + 100));
    }
    let server = std::env::var("DEWDROP_TEST_POSTGRES_URL").unwrap();
    let (client, connection) =
        tokio_postgres::connect(&server, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    let count = "SELECT count(*) FROM pg_stat_activity WHERE application_name = $1";
    let connections: i64 = client.query_one(count, &[&label.to_string()]).await.unwrap().get(0);
    // The shared pools' connections, and three each for the first tenant and the set of tenants.
    assert!((1..=24 + 3 + 3).contains(&connections), "{connections}");
}
