//! What handlers may take and return, and what callers get.

use dewdrop::prelude::*;
use dewdrop::{Error, ErrorKind};
use serde_json::{Value, json};

use crate::bank::*;
use crate::support::{Backend, assert_mentions, scan};

on_every_store!(
    commands_have_receipts_and_survive_a_restart,
    preconditions_are_checked,
    the_stored_form_is_shared_with_java,
    direct_writes_keep_everything_right
);

async fn commands_have_receipts_and_survive_a_restart(backend: Backend) {
    let app = backend.start("bank").await;
    let first = app.execute_command(open("a")).await.unwrap();
    let second = app.execute_command(deposit("a", 100)).await.unwrap();
    assert_eq!((first.revision(), second.revision(), *second.reply()), (Some(0), Some(1), 100));
    assert!(first.position() < second.position() && !second.is_duplicate());
    assert_eq!(second.events()[0].decode::<Deposited>().unwrap().amount, 100);
    assert_mentions(second.events()[0].decode::<Withdrawn>().unwrap_err(), &["not a `Withdrawn`"]);
    let nothing = app.execute_command(withdraw("a", 0)).await.unwrap();
    assert_eq!(
        (nothing.events().len(), nothing.revision(), nothing.position()),
        (0, Some(1), second.position())
    );
    app.shutdown().await.unwrap();
    assert!(
        matches!(app.execute_command(open("b")).await, Err(CommandError::Failed(error)) if error.kind() == ErrorKind::ShutDown)
    );

    let app = backend.start("bank").await;
    assert_eq!(balance(&app, "a").await, Some(100));
    assert!(matches!(
        app.execute_command(withdraw("a", 130)).await,
        Err(CommandError::Rejected(Overdrawn { short_by: 30 }))
    ));
}

async fn preconditions_are_checked(backend: Backend) {
    let app = backend.start("bank").await;
    assert!(
        matches!(app.execute_command(deposit("a", 1)).await, Err(CommandError::NotFound { stream, .. }) if stream == "Account-a")
    );
    open_with(&app, "a", 5).await;
    let stale = app.execute_command(deposit("a", 1)).expected_revision(0).await;
    assert!(matches!(
        stale,
        Err(CommandError::Conflict { expected: Some(0), actual: Some(1), .. })
    ));
    app.execute_command(deposit("a", 1)).expected_revision(1).await.unwrap();
    let closed = app.execute_command(Close { account_id: "a".into() }).await.unwrap();
    assert_eq!(
        closed.events().iter().map(AnyEvent::event_type).collect::<Vec<_>>(),
        ["Withdrawn", "Closed"]
    );
    for app in [app, backend.start("bank").await] {
        assert!(matches!(
            app.execute_command(open("a")).await,
            Err(CommandError::AlreadyExists { .. })
        ));
        assert!(matches!(
            app.execute_command(deposit("a", 1)).await,
            Err(CommandError::NotFound { .. })
        ));
        assert!(app.load::<Account>("a").await.unwrap().is_none());
        assert_eq!(balance(&app, "a").await, None);
    }
}

async fn the_stored_form_is_shared_with_java(backend: Backend) {
    let app = backend.builder("bank").stream_prefix("EU").start().await.unwrap();
    let first = app.execute_command(open("a-1")).await.unwrap();
    let next = app
        .execute_subsequent_command(deposit("a-1", 7), &first)
        .metadata("user", "u\"7")
        .await
        .unwrap();
    assert_eq!(next.correlation_id(), first.message_id());
    let stored = &backend.log().await[1];
    assert_eq!((&*stored.stream, stored.data.event_type()), ("eu.Account-a-1", "Deposited"));
    assert_eq!(stored.data.payload(), br#"{"accountId":"a-1","amount":7}"#);
    let correlation = first.message_id();
    let cause = next.message_id();
    let expected = json!({
        "correlationId": correlation, "$correlationId": correlation,
        "causationId": cause, "$causationId": cause, "commitId": cause, "user": "u\"7",
        "dewdropCausedBy": correlation,
    });
    assert_eq!(serde_json::from_slice::<Value>(stored.data.metadata()).unwrap(), expected);
    assert_eq!(
        balance(&backend.start("bank").await, "a-1").await,
        None,
        "another prefix is another application"
    );
}

async fn direct_writes_keep_everything_right(backend: Backend) {
    let app = backend.start("bank").await;
    let before = open_with(&app, "a", 10).await.events()[0].timestamp();
    let appended = app
        .append::<Account>("a", ExpectedRevision::Exact(1), (deposited("a", 5), deposited("a", 6)))
        .await
        .unwrap();
    assert_eq!((appended.revision(), balance(&app, "a").await), (Some(3), Some(21)));
    assert_eq!(*app.execute_command(deposit("a", 1)).await.unwrap().reply(), 22);
    for wrong in [ExpectedRevision::NoStream, ExpectedRevision::Exact(1)] {
        let error = app.append::<Account>("a", wrong, deposited("a", 1)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Conflict);
        assert_mentions(error, &["Account-a", "revision 4"]);
    }
    assert_eq!(
        app.append::<Account>("a", ExpectedRevision::Any, ()).await.unwrap_err().kind(),
        ErrorKind::Invalid
    );
    let at = |loaded: Option<dewdrop::Loaded<Account>>| {
        loaded.map(|loaded| (loaded.revision(), loaded.balance))
    };
    assert_eq!(at(app.load::<Account>("a").await.unwrap()), Some((4, 22)));
    assert_eq!(at(app.load::<Account>("a").at_revision(2).await.unwrap()), Some((2, 15)));
    assert_eq!(at(app.load::<Account>("a").at_time(before).await.unwrap()), Some((1, 10)));
    assert_eq!(at(app.load::<Account>("a").at_time(std::time::UNIX_EPOCH).await.unwrap()), None);
    assert_eq!(at(app.load::<Account>("nobody").await.unwrap()), None);
}

#[event]
struct Counted(#[aggregate_id] u32, i64);

#[event]
struct Noticed;

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize, dewdrop::validator::Validate)]
#[validate(crate = "dewdrop::validator")]
struct Line {
    #[validate(range(min = 1, max = 9))]
    quantity: u8,
}

#[command]
struct Order {
    #[aggregate_id]
    id: u32,
    #[validate(length(min = 8), email(message = "is no address"))]
    secret: String,
    #[validate(nested)]
    lines: Vec<Line>,
}

#[command(validate = manual)]
struct Rename {
    #[aggregate_id]
    id: u32,
    #[validate(length(min = 1, message = "is required"))]
    name: String,
}

#[command]
struct Count(#[aggregate_id] u32);

#[command]
struct Describe(#[aggregate_id] u32);

struct Step(i64);

type Outcome<T> = Result<T, Error>;

#[aggregate(name = "Tally")]
#[derive(Default)]
struct Counter {
    #[aggregate_id]
    id: u32,
    trace: Vec<String>,
}

#[aggregate]
impl Counter {
    #[command_handler]
    fn order(&self, _: &Order) -> Outcome<()> {
        Ok(Validator::new().rule("stock", false, "is out").validate()?)
    }

    #[command_handler]
    fn rename(&self, command: &Rename) -> Result<(), ValidationErrors> {
        Validator::of(command)
            .rule("id", command.id > 0, "is zero")
            .check("number", command.name.parse::<u8>())
            .validate()
    }

    #[command_handler]
    async fn count(
        &self,
        _: &Count,
        step: Inject<Step>,
        _: &CommandContext,
    ) -> (Vec<Counted>, Noticed) {
        tokio::task::yield_now().await;
        (vec![Counted(self.id, step.0)], Noticed)
    }

    #[command_handler]
    fn describe(
        &self,
        _: &Describe,
        context: &CommandContext,
    ) -> Reply<(Vec<String>, CommandContext), ()> {
        Reply::new((self.trace.clone(), context.clone()), ())
    }

    #[event_handler(priority = 1)]
    fn last(&mut self, event: &Counted) {
        self.trace.push(format!("last {}", event.1));
    }

    #[event_handler]
    fn second(&mut self, _: &Counted, context: &EventContext) {
        self.trace.push(format!(
            "{} {} {:?}",
            context.stream(),
            context.revision(),
            context.metadata("user")
        ));
    }

    #[event_handler]
    fn third(&mut self, _: &Counted) {
        self.trace.push("third".into());
    }

    #[event_handler(priority = -1)]
    fn first(&mut self, _: &Counted) {
        self.trace.push("first".into());
    }
}

async fn counter() -> Dewdrop {
    scan("aggregate::commands").provide(Step(3)).start().await.unwrap()
}

fn violations<T, E: std::fmt::Debug>(outcome: Result<T, CommandError<E>>) -> Vec<String> {
    let Err(CommandError::Invalid(errors)) = outcome else {
        panic!("not invalid: {:?}", outcome.err())
    };
    errors
        .iter()
        .map(|violation| format!("{} {}", violation.field(), violation.message()))
        .collect()
}

#[tokio::test]
async fn every_violation_is_reported_and_no_input_is_echoed() {
    let app = counter().await;
    let order = Order {
        id: 1,
        secret: "hunter2".into(),
        lines: vec![Line { quantity: 1 }, Line { quantity: 0 }],
    };
    let expected = [
        "secret must have a length of at least 8",
        "secret is no address",
        "lines[1].quantity must be at least 1 and at most 9",
    ];
    assert_eq!(violations(app.execute_command(order).await), expected);
    let valid = Order { id: 1, secret: "ada@example.com".into(), lines: Vec::new() };
    assert_eq!(violations(app.execute_command(valid).await), ["stock is out"]);
    let both = violations(app.execute_command(Rename { id: 0, name: String::new() }).await);
    assert_eq!(
        both,
        ["name is required", "id is zero", "number cannot parse integer from empty string"]
    );
}

#[tokio::test]
async fn handlers_get_their_parameters_and_run_by_priority() {
    let app = counter().await;
    let counted =
        tokio::spawn(app.execute_command(Count(4)).metadata("user", "u-7")).await.unwrap().unwrap();
    assert_eq!(counted.revision(), Some(1), "an event with no handler is stored too");
    let described =
        app.execute_subsequent_command(Describe(4), &counted).metadata("k", "v").await.unwrap();
    let (trace, context) = described.reply();
    assert_eq!(trace, &["first", "Tally-4 0 Some(\"u-7\")", "third", "last 3"]);
    assert_eq!(&app.load::<Counter>(4).await.unwrap().unwrap().trace, trace);
    assert_eq!(
        (context.message_id(), context.correlation_id()),
        (described.message_id(), counted.message_id())
    );
    assert_eq!(context.causation_id(), Some(counted.message_id()));
    assert_eq!(
        (context.metadata("k"), context.metadata("user"), context.tenant()),
        (Some("v"), None, "default")
    );
    assert_eq!(app.execute_command(Describe(5)).await.unwrap().revision(), None);
}

#[tokio::test]
async fn metadata_has_limits() {
    let app = counter().await;
    assert_mentions(
        app.execute_command(Count(1)).metadata("eventVersion", "9").await.unwrap_err(),
        &["eventVersion", "reserved"],
    );
    assert_mentions(
        app.execute_command(Count(1)).metadata("k", "v".repeat(1 << 16)).await.unwrap_err(),
        &["65536"],
    );
    app.execute_command(Count(1)).metadata("k", "eventVersion".repeat(5000)).await.unwrap();
    assert_eq!(app.load::<Counter>(1).await.unwrap().unwrap().revision(), 1);
}

#[tokio::test]
async fn a_command_error_converts_and_keeps_its_type() {
    let app = scan("bank").start().await.unwrap();
    open_with(&app, "a", 1).await;
    let error = Error::from(app.execute_command(withdraw("a", 3)).await.unwrap_err());
    assert_eq!((error.kind(), error.to_string().as_str()), (ErrorKind::Rejected, "short by 2"));
    assert!(matches!(
        error.downcast_ref(),
        Some(CommandError::Rejected(Overdrawn { short_by: 2 }))
    ));
}

mod upsert {
    use super::*;

    #[command]
    struct Create(#[aggregate_id] Uuid);
    #[command]
    struct Touch(#[aggregate_id] Uuid);
    #[event]
    struct Touched(#[aggregate_id] Uuid);

    #[aggregate]
    #[derive(Default)]
    struct Page(#[aggregate_id] Uuid);

    #[aggregate]
    impl Page {
        #[command_handler(init)]
        fn create(&self, _: &Create) -> Touched {
            Touched(self.0)
        }

        #[command_handler(create_if_missing)]
        fn touch(&self, _: &Touch) -> Touched {
            Touched(self.0)
        }
    }

    #[tokio::test]
    async fn create_if_missing_takes_new_and_old() {
        let app = scan("aggregate::commands::upsert").start().await.unwrap();
        let id = Uuid::now_v7();
        for revision in 0..2 {
            assert_eq!(app.execute_command(Touch(id)).await.unwrap().revision(), Some(revision));
        }
        assert!(matches!(
            app.execute_command(Create(id)).await,
            Err(CommandError::AlreadyExists { .. })
        ));
    }
}
