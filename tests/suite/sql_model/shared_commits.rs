//! Which commands share an append beside an inline model.

use dewdrop::ErrorKind;
use dewdrop::prelude::*;
use dewdrop::sql::SqliteTransaction;
use dewdrop_testkit::Call;
use futures_util::future::join_all;

use crate::support::Backend;

const MODULE: &str = "sql_model::shared_commits";

#[command]
struct Act(#[aggregate_id] u32, Step);

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
enum Step {
    Browse,
    Claim { is_allowed: bool },
    Misbehave,
}

#[event]
struct Browsed;

#[event]
struct Claimed {
    is_allowed: bool,
}

#[aggregate]
#[derive(Default)]
struct Visitor {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Visitor {
    #[command_handler]
    fn act(&self, command: &Act) -> Result<(Browsed, Option<Claimed>), &'static str> {
        match command.1 {
            Step::Browse => Ok((Browsed, None)),
            Step::Claim { is_allowed } => Ok((Browsed, Some(Claimed { is_allowed }))),
            Step::Misbehave => Err("behave"),
        }
    }
}

#[read_model(inline)]
#[stream(Claimed)]
#[derive(Default)]
struct Claims;

#[read_model]
impl Claims {
    #[event_handler]
    fn claimed(&self, event: &Claimed, _sql: &SqliteTransaction) -> Result<(), &'static str> {
        if event.is_allowed { Ok(()) } else { Err("not allowed") }
    }
}

// On one thread, all of these tests' commands are queued before their cell runs.

#[tokio::test]
async fn commands_that_no_inline_model_follows_share_an_append() {
    let backend = Backend::sqlite_file().await;
    let (app, store) = backend.start_faulty(MODULE).await;
    let outcomes = join_all((0..100).map(|_| app.execute_command(Act(1, Step::Browse)))).await;
    assert!(outcomes.iter().all(Result::is_ok));
    let appends = store.calls(Call::Append);
    assert!(appends < 50, "100 commands took {appends} appends");
}

#[tokio::test]
async fn a_command_that_an_inline_model_refuses_fails_alone() {
    let backend = Backend::sqlite_file().await;
    let app = backend.start(MODULE).await;
    let [allowed, refused] = [true, false].map(|is_allowed| Step::Claim { is_allowed });
    let (browse, misbehave) = (Step::Browse, Step::Misbehave);
    let steps = [browse, refused, browse, allowed, refused, misbehave, refused, allowed, browse];
    let outcomes = join_all(steps.map(|step| app.execute_command(Act(1, step)))).await;
    for (step, outcome) in steps.into_iter().zip(outcomes) {
        match outcome {
            Ok(_) => assert!(step == browse || step == allowed, "{step:?} was stored"),
            Err(CommandError::Rejected(_)) => assert_eq!(step, misbehave),
            Err(CommandError::Failed(error)) => {
                assert_eq!((step, error.kind()), (refused, ErrorKind::Refused))
            }
            Err(error) => panic!("{step:?} failed: {error}"),
        }
    }
    assert_eq!(backend.log().await.len(), 7);
}
