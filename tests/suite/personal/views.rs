//! Many stored views that need keys at once.

use dewdrop::prelude::*;
use dewdrop::{Personal, Table};

use super::members::{MEMBERS, Member, Name, Named, name};
use crate::support::Backend;

on_store!(sqlite_file [] views_that_catch_up_together_leave_a_connection_for_keys);
#[cfg(feature = "postgres")]
on_store!(postgres [ignore = "needs a server in DEWDROP_TEST_POSTGRES_URL"]
    views_that_catch_up_together_leave_a_connection_for_keys);

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Row {
    #[primary_cache_key(creation_event = Named)]
    member_id: String,
    names: Vec<Personal<String>>,
}

#[dewdrop_cache]
impl Row {
    #[event_handler]
    fn named(&mut self, event: &Named) {
        // The subject is new to the store, so its key is made while the rows are written.
        let initial = event.name.get().map(|name| name[..1].to_owned()).unwrap_or_default();
        self.names.push(Personal::new(format!("{}-{initial}", event.member_id), initial));
    }
}

struct Initials;

#[read_model]
#[stream(Member)]
#[derive(Default)]
struct Rows {
    #[dewdrop_cache]
    rows: Table<String, Row>,
}

#[read_model]
impl Rows {
    #[query_handler]
    async fn initials(&self, _: &Initials) -> String {
        let rows = self.rows.find().await.items;
        rows.iter().flat_map(|row| &row.names).filter_map(Personal::get).cloned().collect()
    }
}

/// Each tenant's worker holds a connection for its rows, and then needs their keys.
async fn views_that_catch_up_together_leave_a_connection_for_keys(mut backend: Backend) {
    if backend.url.starts_with("postgres") {
        backend.url += "&pool_size=4";
    }
    let tenants = ["a", "b", "c", "d", "e", "f"];
    let start = async |runs_views| {
        let builder = backend.builder(MEMBERS).scan("suite::personal::views");
        let builder = builder.stream_prefix("{tenant}").tenants(tenants);
        builder.run_processors(runs_views).start().await.unwrap()
    };
    let name_all = async |app: &Dewdrop, command: Name| {
        for tenant in tenants {
            app.tenant(tenant).unwrap().execute_command(command.clone()).await.unwrap();
        }
    };
    for (value, expected) in [("Ann", "A"), ("Bob", "AB"), ("Cy", "ABC")] {
        let writer = start(false).await;
        name_all(&writer, name("m", value)).await;
        writer.shutdown().await.unwrap();
        let app = start(true).await;
        for tenant in tenants {
            let initials = app.tenant(tenant).unwrap().execute_query(Initials).await;
            assert_eq!(initials.unwrap(), expected);
        }
        app.shutdown().await.unwrap();
    }
}
