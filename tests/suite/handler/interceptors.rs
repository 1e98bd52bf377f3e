//! Interceptors, correlated metadata, users' own parameters, and targets from metadata.

use dewdrop::prelude::*;
use dewdrop::{
    Error, ErrorKind, FromContext, Handled, Intercepted, Interceptor, LogMessages, MessageContext,
    MessageKind, TargetResolver,
};

use crate::bank::*;
use crate::support::{Journal, assert_mentions, scan};

struct Trace(&'static str, Journal);

impl Interceptor for Trace {
    async fn intercept(&self, mut message: Intercepted<'_>) -> Result<Handled, Error> {
        self.1.note(format!(
            "{} {:?} {} after {:?}",
            self.0,
            message.kind(),
            message.name(),
            message.metadata("via")
        ));
        message.set_metadata("via", self.0);
        let handled = message.proceed().await;
        self.1.note(format!("{} {:?}", self.0, handled.error()));
        Ok(handled)
    }
}

#[tokio::test]
async fn interceptors_nest_in_the_order_added() {
    let journal = Journal::default();
    let app = scan("bank")
        .intercept(Trace("outer", journal.clone()))
        .intercept(Trace("inner", journal.clone()))
        .start()
        .await
        .unwrap();
    app.execute_command(withdraw("a", 1)).await.unwrap_err();
    let failure = "Some(\"the aggregate \\\"Account-a\\\" does not exist\")";
    let expected = [
        "outer Command Withdraw after None",
        "inner Command Withdraw after Some(\"outer\")",
        &format!("inner {failure}"),
        &format!("outer {failure}"),
    ];
    assert_eq!(journal.entries(), expected);
    assert_eq!(
        app.execute_command(open("a")).await.unwrap().events()[0].metadata("via"),
        Some("inner")
    );
    assert_eq!(balance(&app, "a").await, Some(0));
    assert_mentions(
        journal.entries().join("\n"),
        &["outer Event Opened after Some(\"inner\")", "inner Query Balance after Some(\"outer\")"],
    );
}

#[tokio::test]
async fn a_refused_message_never_reaches_its_handler() {
    let guard = |message: &mut Intercepted<'_>| match message.payload::<Deposit>() {
        Some(deposit) if deposit.amount > 100 => Err(Error::refused("too much")),
        Some(deposit) if deposit.amount == 7 => panic!("a bug"),
        _ if message.kind() == MessageKind::Query && message.metadata("user").is_none() => {
            Err(Error::refused("who?"))
        }
        _ => Ok(()),
    };
    let app = scan("bank").intercept(guard).start().await.unwrap();
    open_with(&app, "a", 1).await;
    assert!(
        matches!(app.execute_command(deposit("a", 101)).await, Err(CommandError::Failed(error)) if error.kind() == ErrorKind::Refused)
    );
    assert_mentions(
        app.execute_command(deposit("a", 7)).await.unwrap_err(),
        &["interceptor", "a bug"],
    );
    assert_mentions(app.execute_query(Balance("a".into())).await.unwrap_err(), &["who?"]);
    assert_eq!(
        app.execute_query(Balance("a".into())).metadata("user", "u").await.unwrap(),
        Some(1)
    );

    let no_events = |message: &mut Intercepted<'_>| {
        if message.kind() == MessageKind::Event { Err(Error::refused("not now")) } else { Ok(()) }
    };
    let app = scan("bank").intercept(no_events).start().await.unwrap();
    open_with(&app, "a", 1).await;
    assert_mentions(app.execute_query(Balance("a".into())).await.unwrap_err(), &["not now"]);
}

struct Regretful;

impl Interceptor for Regretful {
    async fn intercept(&self, message: Intercepted<'_>) -> Result<Handled, Error> {
        let is_abandoned = message.payload::<Deposit>().is_some();
        let mut handler = Box::pin(message.proceed());
        if is_abandoned {
            futures_util::future::poll_immediate(&mut handler).await;
        } else {
            handler.await;
        }
        Err(Error::refused("on second thoughts"))
    }
}

#[tokio::test]
async fn a_command_that_may_be_stored_is_never_reported_as_failed() {
    let app = scan("bank").intercept(Regretful).start().await.unwrap();
    assert_eq!(app.execute_command(open("a")).await.unwrap().revision(), Some(0));
    assert!(matches!(
        app.execute_command(deposit("a", 1)).await,
        Err(CommandError::OutcomeUnknown { .. })
    ));
}

#[tokio::test]
async fn the_logging_interceptor_shows_outcomes_and_no_payloads() {
    let log = crate::support::Log::capture();
    let app = scan("bank").intercept(LogMessages).start().await.unwrap();
    let receipt = app.execute_command(open("a")).await.unwrap();
    app.execute_command(withdraw("a", 3)).await.unwrap_err();
    let log = log.text();
    assert_mentions(&log, &["name=\"Open\"", &receipt.message_id().to_string(), "short by 3"]);
    assert!(!log.contains("Ada"));
}

struct CurrentUser(String);

impl FromContext for CurrentUser {
    fn from_context(context: &MessageContext) -> Result<Self, Error> {
        context
            .metadata("user")
            .map(|user| Self(user.to_owned()))
            .ok_or_else(|| Error::refused("sign in first"))
    }
}

impl TargetResolver for CurrentUser {
    type Id = String;

    fn resolve(context: &CommandContext) -> Result<String, Error> {
        Ok(Self::from_context(context)?.0)
    }
}

#[command(target = CurrentUser)]
struct OpenMine;

#[command]
struct Tip(#[aggregate_id] String);

#[command_handler(init)]
fn open_mine(account: &Account, _: &OpenMine) -> Opened {
    opened(&account.account_id)
}

#[command_handler]
async fn tip(
    _: &Account,
    _: &Tip,
    user: CurrentUser,
    context: &CommandContext,
) -> Result<Reply<AnyEvent, ()>, Error> {
    Ok(Reply::new(context.execute(deposit(&user.0, 1)).await?.events()[0].clone(), ()))
}

#[tokio::test]
async fn parameters_and_targets_come_from_metadata_which_is_correlated() {
    let app = scan("bank").correlate(["user"]).start().await.unwrap();
    app.execute_command(open("till")).await.unwrap();
    assert_mentions(app.execute_command(OpenMine).await.unwrap_err(), &["sign in first"]);
    assert_mentions(app.execute_command(Tip("till".into())).await.unwrap_err(), &["sign in first"]);
    let mine = app
        .execute_command(OpenMine)
        .metadata("user", "u-7")
        .metadata("secret", "s")
        .await
        .unwrap();
    assert_eq!(mine.events()[0].stream(), "Account-u-7");
    let tipped =
        app.execute_subsequent_command(Tip("till".into()), &mine).await.unwrap().into_reply();
    let correlation = mine.correlation_id().to_string();
    assert_eq!(
        ["user", "secret", "correlationId"].map(|key| tipped.metadata(key)),
        [Some("u-7"), None, Some(&*correlation)]
    );
}
