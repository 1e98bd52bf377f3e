//! Handlers that call the application, and wait for one another.

use dewdrop::prelude::*;
use dewdrop::{Error, ErrorKind};
use dewdrop_testkit::Gate;
use futures_util::future::poll_immediate;

use crate::bank::{self, Balance, Deposited};
use crate::support::{Backend, Journal, assert_mentions, in_time, scan};

#[command]
struct Call {
    #[aggregate_id]
    from: u8,
    to: u8,
    is_spawned: bool,
}

#[command]
struct Ring(#[aggregate_id] u8);
#[command]
struct Scribble(#[aggregate_id] u8);
#[command]
struct Wait(#[aggregate_id] u8);
#[event]
struct Rang(#[aggregate_id] u8);

#[aggregate]
#[derive(Default)]
struct Phone(#[aggregate_id] u8);

#[aggregate]
impl Phone {
    #[command_handler]
    async fn call(
        &self,
        command: &Call,
        context: &CommandContext,
        app: Inject<Dewdrop>,
        gate: Inject<Gate>,
    ) -> Result<Reply<Uuid, ()>, Error> {
        gate.pass().await;
        let rang = if command.is_spawned {
            tokio::spawn(app.execute_command(Ring(command.to))).await.unwrap()?
        } else {
            context.execute(Ring(command.to)).await?
        };
        Ok(Reply::new(rang.correlation_id(), ()))
    }

    #[command_handler]
    async fn scribble(&self, _: &Scribble, app: Inject<Dewdrop>) -> Result<Rang, Error> {
        app.append::<Self>(self.0, ExpectedRevision::Any, Rang(self.0)).await?;
        Ok(Rang(self.0))
    }

    #[command_handler]
    fn ring(&self, _: &Ring) -> Rang {
        Rang(self.0)
    }

    #[command_handler]
    async fn wait(&self, _: &Wait, gate: Inject<Gate>) -> Rang {
        gate.pass().await;
        Rang(self.0)
    }
}

struct Recurse;

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct Curious;

#[read_model]
impl Curious {
    #[event_handler]
    async fn deposited(
        &mut self,
        event: &Deposited,
        context: &EventContext,
        journal: Inject<Journal>,
    ) -> Result<(), Error> {
        journal.note(format!("{:?}", context.query(Balance(event.account_id.clone())).await?));
        journal.note(format!("{:?}", context.query(Recurse).await.unwrap_err().kind()));
        Ok(())
    }

    #[query_handler]
    async fn recurse(&self, _: &Recurse, app: Inject<Dewdrop>) -> Option<ErrorKind> {
        app.execute_query(Recurse).await.err().map(|error| error.kind())
    }
}

async fn start(builder: dewdrop::Builder) -> (Dewdrop, Gate, Journal) {
    let gate = Gate::new();
    let journal = Journal::default();
    (
        builder
            .scan("suite::handler::waiting")
            .provide(gate.clone())
            .provide(journal.clone())
            .start()
            .await
            .unwrap(),
        gate,
        journal,
    )
}

fn call(from: u8, to: u8) -> Call {
    Call { from, to, is_spawned: false }
}

#[tokio::test]
async fn a_handler_that_waits_for_itself_gets_an_error() {
    let (app, gate, _) = start(scan("bank")).await;
    gate.open();
    let other = app.execute_command(call(1, 2)).await.unwrap();
    assert_eq!(*other.reply(), other.correlation_id());
    let Err(CommandError::Rejected(error)) = app.execute_command(call(1, 1)).await else {
        panic!("it went through")
    };
    assert_eq!(error.kind(), ErrorKind::Cycle);
    assert_mentions(error, &["Phone-1", "itself"]);
    assert_mentions(app.execute_command(Scribble(1)).await.unwrap_err(), &["Phone-1", "itself"]);
    assert!(app.load::<Phone>(1).await.unwrap().is_none());
    assert_eq!(app.execute_query(Recurse).await.unwrap(), Some(ErrorKind::Cycle));
}

#[tokio::test]
async fn one_side_of_a_cycle_gets_an_error_and_the_other_finishes() {
    let (app, gate, _) = start(scan("bank")).await;
    let (first, second, ()) = in_time(async {
        tokio::join!(app.execute_command(call(1, 2)), app.execute_command(call(2, 1)), async {
            gate.reached().await;
            gate.open();
        })
    })
    .await;
    let errors: Vec<_> = [first, second].into_iter().filter_map(Result::err).collect();
    assert_eq!(errors.len(), 1);
    assert_mentions(&errors[0], &["Phone-1", "Phone-2"]);
}

#[tokio::test(start_paused = true)]
async fn a_cycle_through_a_spawned_task_ends_at_the_time_limit() {
    let (app, gate, _) = start(scan("bank")).await;
    gate.open();
    let error = app.execute_command(Call { is_spawned: true, ..call(1, 1) }).await.unwrap_err();
    assert_mentions(error, &["Phone::call", "30s"]);
    app.execute_command(Ring(1)).await.unwrap();
}

#[tokio::test]
async fn a_slow_handler_does_not_hold_back_the_commands_before_it() {
    let (app, gate, _) = start(scan("bank")).await;
    let mut quick = app.execute_command(Ring(1));
    let mut slow = app.execute_command(Wait(1));
    assert!(
        poll_immediate(&mut quick).await.is_none() && poll_immediate(&mut slow).await.is_none()
    );
    assert_eq!(in_time(quick).await.unwrap().revision(), Some(0));
    gate.open();
    assert_eq!(slow.await.unwrap().revision(), Some(1));
}

#[tokio::test]
async fn a_handler_can_query_another_view_during_the_backlog() {
    let backend = Backend::memory().await;
    bank::open_with(&backend.start("bank").await, "a", 5).await;
    let (app, _, journal) = start(backend.builder("bank")).await;
    app.execute_query(Recurse).await.unwrap();
    assert_eq!(journal.entries(), ["Some(5)", "Cycle"]);
}
