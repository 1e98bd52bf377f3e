//! An aggregate's events, a page at a time.

use dewdrop::prelude::*;
use dewdrop::{Cursor, ErrorKind, Paged};

use crate::bank::*;
use crate::support::{Backend, assert_mentions, scan};

on_every_store!(
    pages_give_every_event_once_in_either_order,
    a_page_goes_on_where_the_last_ended_whatever_is_stored_since,
    a_page_of_large_events_ends_early,
    old_events_are_upcast_and_unknown_ones_are_kept,
);

async fn store(app: &Dewdrop, id: &str, amounts: std::ops::Range<i64>) {
    let events: Vec<_> = amounts.map(|amount| deposited(id, amount)).collect();
    app.append::<Account>(id, ExpectedRevision::Any, events).await.unwrap();
}

fn revisions(page: &Paged<(AnyEvent, EventContext)>) -> Vec<u64> {
    page.items.iter().map(|(_, context)| context.revision()).collect()
}

/// The revisions on each page, with each cursor sent through text.
async fn all_pages(app: &Dewdrop, id: &str, is_newest_first: bool, limit: usize) -> Vec<Vec<u64>> {
    let mut pages = Vec::new();
    let mut cursor = None::<Cursor>;
    loop {
        let call = app.history::<Account>(id).after(cursor).limit(limit);
        let page = if is_newest_first { call.newest_first() } else { call }.await.unwrap();
        pages.push(revisions(&page));
        let Some(next) = page.next else { return pages };
        cursor = Some(next.to_string().parse().unwrap());
    }
}

async fn pages_give_every_event_once_in_either_order(backend: Backend) {
    let app = backend.start("bank").await;
    for (count, limit) in [(1, 1), (4, 2), (5, 1), (23, 7), (64, 64), (101, 100), (2500, 2100)] {
        let id = &count.to_string();
        store(&app, id, 0..count).await;
        let mut all: Vec<_> = (0..count as u64).collect();
        assert_eq!(all_pages(&app, id, false, limit).await, all.chunks(limit).collect::<Vec<_>>());
        all.reverse();
        assert_eq!(all_pages(&app, id, true, limit).await, all.chunks(limit).collect::<Vec<_>>());
    }
    assert_eq!(app.history::<Account>("101").await.unwrap().items.len(), 100);
    for is_newest_first in [false, true] {
        assert_eq!(all_pages(&app, "nobody", is_newest_first, 10_000).await, [[0; 0]]);
    }
}

async fn a_page_goes_on_where_the_last_ended_whatever_is_stored_since(backend: Backend) {
    let app = backend.start("bank").await;
    app.execute_command(open("a")).await.unwrap();
    let receipt = app.execute_command(deposit("a", 5)).metadata("by", "ada").await.unwrap();
    let newest = app.history::<Account>("a").newest_first().limit(1).await.unwrap();
    let oldest = app.history::<Account>("a").limit(1).await.unwrap();
    let (event, context) = &newest.items[0];
    assert_eq!(event.decode::<Deposited>().unwrap().amount, 5);
    assert_eq!((context.position(), context.stream()), (receipt.position(), "Account-a"));
    assert_eq!((context.metadata("by"), context.is_replay()), (Some("ada"), true));

    app.execute_command(Close { account_id: "a".into() }).await.unwrap();
    let rest = app.history::<Account>("a").newest_first().after(newest.next).await.unwrap();
    assert_eq!((revisions(&rest), rest.next), (vec![0], None));
    let rest = app.history::<Account>("a").after(oldest.next).await.unwrap();
    assert_eq!(revisions(&rest), [1, 2, 3]);
}

async fn a_page_of_large_events_ends_early(backend: Backend) {
    let app = backend.start("bank").await;
    let payload = format!("\"{}\"", "x".repeat(900 << 10));
    for _ in 0..22 {
        backend.write_raw("Account-a", "Large", &payload, "{}").await;
    }
    for is_newest_first in [false, true] {
        let pages = all_pages(&app, "a", is_newest_first, 100).await;
        let mut all: Vec<_> = (0..22).collect();
        if is_newest_first {
            all.reverse();
        }
        assert_eq!((pages.len(), pages.concat()), (2, all));
    }
}

pub mod versions {
    use super::*;

    #[event(version = 2)]
    pub struct Counted {
        pub cents: i64,
    }

    #[upcaster(event = Counted, from = 1)]
    fn to_cents(old: serde_json::Value) -> Counted {
        Counted { cents: old["euros"].as_i64().unwrap() * 100 }
    }

    #[aggregate]
    #[derive(Default)]
    pub struct Till {
        #[aggregate_id]
        id: u32,
    }
}

async fn old_events_are_upcast_and_unknown_ones_are_kept(backend: Backend) {
    backend.write_raw("Till-1", "Counted", r#"{"euros":2}"#, "{}").await;
    backend.write_raw("Till-1", "Gone", "{}", "{}").await;
    let app = backend.start("aggregate::history::versions").await;
    let page = app.history::<versions::Till>(1_u32).await.unwrap();
    assert_eq!(page.items[0].0.decode::<versions::Counted>().unwrap().cents, 200);
    assert_eq!(page.items[1].0.event_type(), "Gone");
}

#[tokio::test]
async fn a_bad_cursor_or_limit_is_refused() {
    let app = scan("bank").start().await.unwrap();
    store(&app, "a", 0..3).await;
    let cursor = app.history::<Account>("a").limit(1).await.unwrap().next.unwrap();
    let history = |id| app.history::<Account>(id);
    for (call, cause) in [
        (history("b").after(cursor.clone()), "another list"),
        (history("a").newest_first().after(cursor.clone()), "another order"),
        (history("a").limit(0), "1 to 10000"),
        (history("a").limit(10_001), "1 to 10000"),
        (history(""), "must not be empty"),
    ] {
        let error = call.await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert_mentions(error, &[cause]);
    }

    let text = cursor.to_string();
    let cut = (0..text.len()).map(|end| text[..end].to_owned());
    let changed = (0..text.len()).map(|at| {
        let other = if &text[at..=at] == "0" { "1" } else { "0" };
        [&text[..at], other, &text[at + 1..]].concat()
    });
    for damaged in cut.chain(changed).chain(["é".repeat(24), "00".repeat(1 << 20)]) {
        assert_eq!(damaged.parse::<Cursor>().unwrap_err().kind(), ErrorKind::Invalid);
    }
    let page = Paged { items: vec![1, 2], next: Some(cursor) };
    let json = serde_json::to_value(&page).unwrap();
    assert_eq!(json, serde_json::json!({ "items": [1, 2], "next": text }));
    assert_eq!(serde_json::from_value::<Paged<u8>>(json).unwrap(), page);
}

#[tokio::test]
async fn a_tenant_reads_only_its_own_history() {
    let folder = tempfile::tempdir().unwrap();
    let files = format!("sqlite://{}/{{tenant}}.db", folder.path().display());
    for builder in [scan("bank").stream_prefix("{tenant}"), scan("bank").store(files)] {
        let app = builder.tenants(["acme", "globex"]).start().await.unwrap();
        let [acme, globex] = ["acme", "globex"].map(|name| app.tenant(name).unwrap());
        store(&acme, "a", 0..3).await;
        let cursor = acme.history::<Account>("a").limit(1).await.unwrap().next;
        assert!(globex.history::<Account>("a").await.unwrap().items.is_empty());
        let foreign = globex.history::<Account>("a").after(cursor).await;
        assert_eq!(foreign.unwrap_err().kind(), ErrorKind::Invalid);
    }
}
