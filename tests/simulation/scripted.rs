//! Puts a script of the sagas' model test through the nodes, during the storm and after it.

#[path = "../suite/saga/model/observed.rs"]
mod observed;
#[path = "../suite/saga/model/program.rs"]
#[expect(dead_code, reason = "the script has no deadlines here")]
mod program;
#[path = "../suite/saga/model/script.rs"]
#[expect(dead_code, reason = "the world has its own crashes and segments")]
mod script;
#[path = "../suite/saga/model/serial.rs"]
mod serial;

use std::sync::Arc;
use std::time::Duration;

use dewdrop::store::{Append, ExpectedRevision, Store};
use dewdrop::{DeadLetter, Error, Processor};
use tokio::time::sleep;

pub use self::program::Run;
use self::script::{Act, Deadlines, Script};
use crate::history::History;
use crate::node;
use crate::world::{LEASE, World};

/// The name of the script's saga type.
pub const SAGA: &str = "Actor";

/// Makes a call through any node, until one gives an answer.
async fn insist<T>(world: &World, call: impl AsyncFn(&Processor) -> Result<Option<T>, Error>) -> T {
    loop {
        let node = node::any(world).await;
        let saga = node.app.processor(SAGA).expect("every node has the saga");
        if let Some(Ok(Some(answer))) = node.call(LEASE * 3, call(&saga)).await {
            return answer;
        }
        sleep(Duration::from_millis(200)).await;
    }
}

async fn settled_letters(world: &World) -> Vec<DeadLetter> {
    insist(world, observed::settled_letters).await
}

pub async fn play(world: &World) {
    // A new saga type starts at the end of the log, so its first node has to be up.
    node::any(world).await;
    for act in Script::random(world.seed, Deadlines::None).acts {
        if !act.events().is_empty() {
            let events = act.events().iter().map(|event| world.run.data_of(event)).collect();
            let append = Append::new("Script-1", ExpectedRevision::Any, events);
            world.store.append(Arc::new(append)).await.expect("the memory store does not fail");
        }
        match act {
            Act::Settle => drop(settled_letters(world).await),
            Act::RetryOne(fixed, pick) => {
                let letters = settled_letters(world).await;
                world.run.fix(fixed);
                if let Some(letter) = letters.get(pick % letters.len().max(1)) {
                    insist(world, async |saga| {
                        saga.retry_dead_letter(letter.id()).await.or_else(gone).map(Some)
                    })
                    .await;
                }
            }
            Act::Repair(fixed) => repair(world, fixed).await,
            _ => {}
        }
    }
}

/// An earlier try of the same call may have removed the letter.
fn gone(error: Error) -> Result<(), Error> {
    if error.kind() == dewdrop::ErrorKind::NotFound { Ok(()) } else { Err(error) }
}

async fn repair(world: &World, fixed: Vec<u32>) {
    settled_letters(world).await;
    world.run.fix(fixed);
    loop {
        insist(world, async |saga| saga.retry_dead_letters().await.map(Some)).await;
        let mut has_discarded = false;
        while let Some(doomed) = settled_letters(world).await.into_iter().find(observed::is_doomed)
        {
            insist(world, async |saga| {
                saga.discard_dead_letter(doomed.id()).await.or_else(gone).map(Some)
            })
            .await;
            world.count("sagas' letters discarded");
            has_discarded = true;
        }
        if !has_discarded {
            return;
        }
    }
}

/// Fails unless the script's sagas have done what a serial run does.
pub async fn check(world: &World, history: &History) -> Result<(), String> {
    // With no transactions, a late write may leave a letter whose work is done.
    repair(world, Vec::new()).await;
    let log = || history.facts.iter().map(|fact| &fact.event);
    let real = insist(world, async |saga| observed::outcome(log(), saga).await.map(Some)).await;
    serial::run(&Script::random(world.seed, Deadlines::None)).check(&real)
}
