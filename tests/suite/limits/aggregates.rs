//! Events, commits, ids, metadata, replies and snapshots.

use dewdrop::prelude::*;
use serde_json::{Value, json};

use super::{capped, holds, json_text};
use crate::support::{Backend, Journal};

capped!(one_event, one_commit, the_longest_names_fit_together, a_kept_reply, a_snapshot);

fn builder(backend: &Backend) -> dewdrop::Builder {
    backend.builder("limits::aggregates").provide(Journal::default())
}

#[event]
#[derive(PartialEq)]
struct Noted(Value);

#[event(
    name = "Nnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnn\
            nnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnn\
            nnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnnn"
)]
struct Touched;

/// Gets a reply of this many bytes.
#[command]
struct Touch(#[aggregate_id] String, usize);

#[aggregate(name = "Aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa\
                    aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa")]
#[derive(Default)]
struct Pad(#[aggregate_id] String, usize, Option<Noted>);

#[aggregate]
impl Pad {
    #[command_handler]
    fn touch(&self, command: &Touch) -> Reply<String, Touched> {
        Reply::new(json_text(command.1), Touched)
    }

    #[event_handler]
    fn noted(&mut self, event: &Noted) {
        (self.1, self.2) = (self.1 + 1, Some(event.clone()));
    }
}

async fn append(app: &Dewdrop, events: Vec<Noted>) -> Result<(), dewdrop::Error> {
    let id = Uuid::new_v4().to_string();
    let count = events.len();
    let last = events.last().cloned();
    let outcome = app.append::<Pad>(&id, ExpectedRevision::NoStream, events).await;
    let stored = app.load::<Pad>(&id).await.unwrap().map(|pad| pad.into_inner());
    let expected = outcome.is_ok().then_some((count, last));
    assert!(stored.map(|pad| (pad.1, pad.2)) == expected, "it is stored whole, or not at all");
    outcome.map(drop)
}

async fn one_event(backend: Backend) {
    let app = builder(&backend).start().await.unwrap();
    let sized = async |bytes| append(&app, vec![Noted(json_text(bytes).into())]).await;
    holds(4 << 20, "the limit is 4194304", sized).await;
    let nested = |levels| (0..levels).fold(json!(1), |inner, _| Value::Array(vec![inner]));
    holds(100, "100 levels", async |levels| append(&app, vec![Noted(nested(levels))]).await).await;
}

async fn one_commit(backend: Backend) {
    let app = builder(&backend).start().await.unwrap();
    let many = async |count| append(&app, vec![Noted(json!(1)); count]).await;
    holds(100_000, "100000 events", many).await;
    // An event's metadata counts too, so each leaves room for that.
    let mebibyte = Noted(json_text((1 << 20) - 1024).into());
    holds(64, "67108864 bytes", async |count| append(&app, vec![mebibyte.clone(); count]).await)
        .await;
}

async fn the_longest_names_fit_together(backend: Backend) {
    let app = builder(&backend).stream_prefix("p".repeat(128)).start().await.unwrap();
    // Random, since PostgreSQL compresses what it indexes.
    let mut random = fastrand::Rng::with_seed(1);
    let mut text = |bytes| (0..bytes).map(|_| random.alphanumeric()).collect::<String>();
    let touch = async |id: String, key: String, metadata: String| {
        let call = || app.execute_command(Touch(id.clone(), 2)).idempotency_key(&key);
        call().metadata("k", &metadata).await?;
        assert!(call().await.unwrap().is_duplicate());
        Ok::<_, dewdrop::Error>(())
    };
    holds(1024, "limit is 1024", async |size| touch(text(size), text(1024), text(1)).await).await;
    holds(1024, "limit is 1024", async |size| touch(text(1024), text(size), text(1)).await).await;
    holds(64 << 10, "limit is 65536", async |size| touch(text(9), text(9), text(size - 1)).await)
        .await;
    assert_eq!(backend.log().await.len(), 3);
}

async fn a_kept_reply(backend: Backend) {
    let app = builder(&backend).start().await.unwrap();
    holds(4 << 20, "the limit is 4194304", async |bytes| {
        let call =
            || app.execute_command(Touch("a".into(), bytes)).idempotency_key(bytes.to_string());
        call().await?;
        assert!(*call().await.unwrap().reply() == json_text(bytes));
        Ok::<_, dewdrop::Error>(())
    })
    .await;
    assert_eq!(backend.log().await.len(), 1);
}

#[event]
struct Filled(usize);

#[command]
struct Fill(#[aggregate_id] u64, usize);

#[aggregate(snapshot_every = 1)]
#[derive(Default)]
struct Tank(#[aggregate_id] u64, String);

#[aggregate]
impl Tank {
    #[command_handler]
    fn fill(&self, command: &Fill) -> Filled {
        Filled(command.1)
    }

    #[event_handler]
    fn filled(&mut self, event: &Filled, journal: Inject<Journal>) {
        journal.note(self.0);
        self.1 = "x".repeat(event.0 - r#"[0,""]"#.len());
    }
}

async fn a_snapshot(backend: Backend) {
    for (id, bytes, replays) in [(1, 64 << 20, 0), (2, (64 << 20) + 1, 1)] {
        let journal = Journal::default();
        let start = async || builder(&backend).provide(journal.clone()).start().await.unwrap();
        let app = start().await;
        app.execute_command(Fill(id, bytes)).await.unwrap();
        app.shutdown().await.unwrap();
        assert_eq!(start().await.load::<Tank>(id).await.unwrap().unwrap().1.len(), bytes - 6);
        assert_eq!(journal.entries().len(), 1 + replays);
    }
}
