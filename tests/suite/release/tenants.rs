//! Two releases of an application that has tenants, or a context that another one follows.

use dewdrop::prelude::*;

use super::{letters, release, settle};
use crate::support::{Backend, Journal, assert_mentions, eventually};

on_sql_stores!(a_follower_parks_a_new_type_until_a_release_knows_it, a_check_covers_every_tenant);

macro_rules! program {
    ($name:ident, $($type:ident),*) => {
        pub mod $name {
            pub mod sales {
                use dewdrop::prelude::*;

                $(#[event]
                pub struct $type { pub order: u32 })*

                #[aggregate]
                #[derive(Default)]
                pub struct Sale { #[aggregate_id] id: u32 }
            }

            pub mod books {
                use super::super::*;
                use super::sales::*;

                #[event_processor(start = Beginning)]
                #[stream(name = "Sale", context = "sales")]
                #[derive(Default)]
                pub struct Books;

                $(#[event_processor]
                impl Books {
                    #[event_handler]
                    #[expect(non_snake_case, reason = "it is named after its event")]
                    fn $type(&self, _: &$type, context: &EventContext, journal: Inject<Journal>) {
                        journal.note(context.revision());
                    }
                })*
            }
        }
    };
}

program!(old, Sold);
program!(new, Sold, Returned);

fn builder(backend: &Backend, name: &str, journal: &Journal) -> dewdrop::Builder {
    release(backend, &format!("tenants::{name}"), journal)
        .stream_prefix("{tenant}")
        .context("sales", [format!("suite::release::tenants::{name}::sales")])
}

async fn a_follower_parks_a_new_type_until_a_release_knows_it(backend: Backend) {
    let journal = Journal::default();
    let old = builder(&backend, "old", &journal).tenants(["acme"]).start().await.unwrap();
    // This node never opens the tenant whose processor follows the context.
    let writer = builder(&backend, "new", &journal).tenant_filter(|_| false);
    let writer = writer.start().await.unwrap();
    let events = (new::sales::Returned { order: 1 }, new::sales::Sold { order: 1 });
    let sales = writer.tenant("sales").unwrap();
    sales.append::<new::sales::Sale>(1_u32, ExpectedRevision::Any, events).await.unwrap();
    settle(&old).await;
    assert_eq!((letters(&old).await.len(), journal.entries().len()), (2, 0));
    old.shutdown().await.unwrap();

    // No call makes the tenant active, so the letters alone have to.
    let _new = builder(&backend, "new", &journal).tenants(["acme"]).start().await.unwrap();
    eventually(async || journal.entries() == ["0", "1"]).await;
}

async fn a_check_covers_every_tenant(backend: Backend) {
    let journal = Journal::default();
    let tenants = |name: &str| {
        let builder = release(&backend, &format!("tenants::{name}::sales"), &journal);
        builder.stream_prefix("{tenant}").tenants(["acme"])
    };
    let app = tenants("new").start().await.unwrap();
    app.create_tenant("big-co").await.unwrap();
    app.tenant("acme").unwrap().publish(new::sales::Sold { order: 1 }).await.unwrap();
    app.tenant("big-co").unwrap().publish(new::sales::Returned { order: 1 }).await.unwrap();
    let report = tenants("new").check().await.unwrap();
    assert_mentions(report, &["checked 2 events", "no problems"]);
    let report = tenants("old").check().await.unwrap();
    assert_mentions(report, &["1 problem", "`Returned`", "in the tenant \"big-co\""]);
    assert!(tenants("old").tenant_filter(|_| false).check().await.unwrap().is_ok());
}

#[tokio::test]
async fn a_check_opens_each_tenants_file_and_misses_one_that_is_gone() {
    let folder = tempfile::tempdir().unwrap();
    let backend = Backend::at(format!("sqlite://{}/{{tenant}}.db", folder.path().display()), ());
    let tenants = |name: &str| {
        release(&backend, &format!("tenants::{name}::sales"), &Journal::default()).tenants(["acme"])
    };
    let app = tenants("new").start().await.unwrap();
    app.tenant("acme").unwrap().publish(new::sales::Returned { order: 1 }).await.unwrap();
    app.shutdown().await.unwrap();
    let report = tenants("old").tenants(["later"]).check().await.unwrap();
    assert_mentions(report, &["`Returned`", "in the tenant \"acme\""]);
    assert!(!folder.path().join("later.db").exists());
    std::fs::remove_file(folder.path().join("acme.db")).unwrap();
    assert_mentions(tenants("new").check().await.unwrap_err(), &["\"acme\"", "does not exist"]);
}
