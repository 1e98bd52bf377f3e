//! Awkward values and ids come back equal, or are refused before the commit.

use dewdrop::prelude::*;
use serde_json::{Value, json};

use crate::support::{Backend, assert_mentions};

on_every_store!(values_come_back_equal, values_that_would_not_are_refused, odd_ids_stay_apart);

#[event]
#[derive(Default, PartialEq)]
struct Kept {
    text: String,
    float: f64,
    huge: u128,
    optional: Option<f32>,
    nested_option: Option<Option<u8>>,
    tree: Value,
    #[serde(skip)]
    transient: u8,
}

#[event]
struct Lopsided {
    #[serde(skip_serializing)]
    _required: u8,
}

#[command]
struct Keep(#[aggregate_id] String, Kept);
#[command]
struct KeepLopsided(#[aggregate_id] String);
#[command]
struct Recall(#[aggregate_id] String);
#[command]
struct Join(#[aggregate_id] String);

#[aggregate]
#[derive(Default)]
struct User(#[aggregate_id] String, Vec<Kept>);

#[aggregate]
impl User {
    #[command_handler]
    fn keep(&self, command: &Keep) -> (Kept, Kept) {
        (Kept::default(), command.1.clone())
    }

    #[command_handler]
    fn keep_lopsided(&self, _: &KeepLopsided) -> Lopsided {
        Lopsided { _required: 1 }
    }

    #[command_handler]
    fn recall(&self, _: &Recall) -> Reply<Option<Kept>, ()> {
        Reply::new(self.1.last().cloned(), ())
    }

    #[event_handler]
    fn kept(&mut self, event: &Kept) {
        self.1.push(event.clone());
    }
}

#[aggregate]
#[derive(Default)]
struct UserGroup(#[aggregate_id] String);

#[aggregate]
impl UserGroup {
    #[command_handler]
    fn join(&self, _: &Join) -> Kept {
        Kept::default()
    }
}

struct Streams;

#[read_model]
#[stream(name = "User")]
#[derive(Default)]
struct Users(Vec<String>);

#[read_model]
impl Users {
    #[event_handler]
    fn kept(&mut self, _: &Kept, context: &EventContext) {
        self.0.extend((context.revision() == 0).then(|| context.stream().to_owned()));
    }

    #[query_handler]
    fn streams(&self, _: &Streams) -> Vec<String> {
        self.0.clone()
    }
}

#[tokio::test]
async fn an_idempotency_key_tells_huge_numbers_apart() {
    let app = Backend::memory().await.start("message::stored_values").await;
    let keep = |huge| {
        app.execute_command(Keep("u".into(), Kept { huge, ..Kept::default() })).idempotency_key("k")
    };
    keep(u128::MAX).await.unwrap();
    assert!(keep(u128::MAX).await.unwrap().is_duplicate());
    assert_mentions(keep(u128::MAX - 1).await.unwrap_err(), &["different command"]);
}

fn nest(levels: usize) -> Value {
    (0..levels).fold(json!(1), |inner, _| json!([inner]))
}

async fn values_come_back_equal(backend: Backend) {
    let app = backend.start("message::stored_values").await;
    for float in [f64::MAX, f64::MIN_POSITIVE, 0.1 + 0.2, 1.079_999_999_999_999_8e-7] {
        let text = "\0🌱 7922816251426433759354395033.5".into();
        let kept = Kept {
            text,
            float,
            huge: u128::MAX,
            optional: Some(0.1),
            tree: nest(99),
            ..Kept::default()
        };
        app.execute_command(Keep("u".into(), Kept { transient: 1, ..kept.clone() })).await.unwrap();
        assert_eq!(
            app.execute_command(Recall("u".into())).await.unwrap().reply().as_ref(),
            Some(&kept),
            "cached"
        );
        assert_eq!(app.load::<User>("u").await.unwrap().unwrap().1.last(), Some(&kept), "replayed");
    }
}

async fn values_that_would_not_are_refused(backend: Backend) {
    let app = backend.start("message::stored_values").await;
    for (kept, cause) in [
        (Kept { float: f64::NAN, ..Kept::default() }, "NaN"),
        (Kept { optional: Some(f32::INFINITY), ..Kept::default() }, "inf"),
        (Kept { nested_option: Some(None), ..Kept::default() }, "reads back as `None`"),
        (Kept { tree: nest(100), ..Kept::default() }, "100 levels"),
        (Kept { text: "x".repeat(4 << 20), ..Kept::default() }, "the limit is 4194304"),
    ] {
        assert_mentions(
            app.execute_command(Keep("u".into(), kept)).await.unwrap_err(),
            &["`Kept`", "User-u", cause],
        );
    }
    assert_mentions(
        app.execute_command(KeepLopsided("u".into())).await.unwrap_err(),
        &["`Lopsided`", "would not read back"],
    );
    let flood =
        app.append::<User>("u", ExpectedRevision::Any, vec![Kept::default(); 100_001]).await;
    assert_mentions(flood.unwrap_err(), &["100000 events"]);
    assert_eq!(
        (
            backend.log().await.len(),
            app.execute_command(Recall("u".into())).await.unwrap().into_reply()
        ),
        (0, None)
    );
}

async fn odd_ids_stay_apart(backend: Backend) {
    let app = backend.start("message::stored_values").await;
    let longest = "i".repeat(1024);
    let ids =
        ["a", "a-b", "Group-a", "'\"", "%", "_", "$a", "a/b", " a ", "счёт", "口座", &longest];
    for id in ids {
        app.execute_command(Join(id.into())).await.unwrap();
        assert_eq!(
            app.execute_command(Keep(id.into(), Kept::default())).await.unwrap().revision(),
            Some(1)
        );
    }
    for app in [&app, &backend.start("message::stored_values").await] {
        assert_eq!(app.execute_query(Streams).await.unwrap(), ids.map(|id| format!("User-{id}")));
    }
    for (id, problem) in
        [(String::new(), "empty"), ("a\0".into(), "NUL"), (longest + "i", "limit is 1024")]
    {
        let refused = app.execute_command(Join(id)).await.unwrap_err();
        assert!(matches!(refused, CommandError::Invalid(_)));
        assert_mentions(refused, &[problem]);
    }
}
