//! Command handlers that pass on one of Dewdrop's failures, inside an error of their own.

use dewdrop::prelude::*;
use dewdrop::{Error, ErrorKind};

use crate::support::{Journal, eventually, scan};

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct Own(#[from] Error);

#[command(expose)]
struct InAnyhow(#[aggregate_id] u8);

#[command(expose)]
struct InOwnError(#[aggregate_id] u8);

#[event]
struct Done;

#[aggregate]
#[derive(Default)]
struct Flaky(#[aggregate_id] u8);

#[aggregate]
impl Flaky {
    #[command_handler]
    fn in_anyhow(&self, _: &InAnyhow, journal: Inject<Journal>) -> anyhow::Result<Done> {
        Ok(self.fail_once(&journal)?)
    }

    #[command_handler]
    fn in_own_error(&self, _: &InOwnError, journal: Inject<Journal>) -> Result<Done, Own> {
        Ok(self.fail_once(&journal)?)
    }

    fn fail_once(&self, journal: &Journal) -> Result<Done, Error> {
        let has_failed = journal.entries().contains(&self.0.to_string());
        journal.note(if has_failed { format!("{} done", self.0) } else { self.0.to_string() });
        has_failed.then_some(Done).ok_or(Error::new(ErrorKind::Store, "db.internal is down"))
    }
}

#[event]
struct Began {
    id: u8,
}

#[saga]
#[derive(Default)]
struct Sender;

#[saga]
impl Sender {
    #[saga_event_handler(init, association_property = id)]
    fn began(&mut self, _: &Began, saga: &mut SagaContext) {
        saga.send(InAnyhow(1));
        saga.send(InOwnError(2));
        saga.cancel_deadline("misspelt");
    }
}

#[tokio::test]
async fn a_saga_sends_its_command_again_and_a_misspelt_deadline_is_warned_of() {
    let (journal, log) = (Journal::default(), crate::support::Log::capture());
    let app = scan("handler::passed_on").provide(journal.clone()).start().await.unwrap();
    app.publish(Began { id: 1 }).await.unwrap();
    eventually(async || journal.entries() == ["1", "1 done", "2", "2 done"]).await;
    crate::support::assert_mentions(
        log.text(),
        &["cancels a deadline that has no handler", "misspelt"],
    );
}
