//! A query sees all of a command's events, or none.

use std::time::Duration;

use dewdrop::prelude::*;
use dewdrop_testkit::{Call, Fault, FaultyStore};

use crate::support::{Backend, eventually, scan};

const MODULE: &str = "read_model::whole_commands";
/// More than a page of the log, and within KurrentDB's limit on an append.
const LARGE: usize = 2100;
/// More than two pages.
const HUGE: usize = 4500;

on_every_store!(
    queries_during_commands_see_whole_ones,
    a_position_inside_a_command_gives_all_of_it,
    a_replay_loses_nothing_at_the_ends_of_pages
);

#[command]
struct Pour(#[aggregate_id] u32, usize);

#[event]
struct Dripped {
    /// How many events of the same command follow.
    left: usize,
}

#[aggregate]
#[derive(Default)]
struct Jug {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Jug {
    #[command_handler]
    fn pour(&self, command: &Pour) -> Vec<Dripped> {
        (0..command.1).rev().map(|left| Dripped { left }).collect()
    }
}

struct Drips;

#[read_model]
#[stream(Jug)]
#[derive(Default)]
struct Level {
    drips: usize,
    left: usize,
}

#[read_model]
impl Level {
    #[event_handler]
    async fn dripped(&mut self, event: &Dripped) {
        (self.drips, self.left) = (self.drips + 1, event.left);
        tokio::task::yield_now().await;
    }

    #[query_handler]
    fn drips(&self, _: &Drips) -> usize {
        assert_eq!(self.left, 0, "half a command shows");
        self.drips
    }
}

async fn queries_during_commands_see_whole_ones(backend: Backend) {
    let writer = backend.start(MODULE).await;
    let reader = backend.start(MODULE).await;
    let sizes = [3, 700, LARGE, 2, 2048, 1];
    let write = async {
        for size in sizes {
            writer.execute_command(Pour(1, size)).await.unwrap();
        }
    };
    let watch = async |app: &Dewdrop| {
        let all: usize = sizes.iter().sum();
        eventually(async || app.execute_query(Drips).await.unwrap() == all).await;
    };
    tokio::join!(write, watch(&writer), watch(&reader));
}

async fn a_position_inside_a_command_gives_all_of_it(backend: Backend) {
    let writer = backend.start(MODULE).await;
    let unaware = backend.builder(MODULE).poll_interval(Duration::from_secs(3600));
    let reader = unaware.start().await.unwrap();
    let mut total = 0;
    for size in [3, LARGE] {
        writer.execute_command(Pour(1, size)).await.unwrap();
        let first = backend.log().await[total].position;
        total += size;
        assert_eq!(reader.execute_query(Drips).after(first).await.unwrap(), total);
    }
}

async fn a_replay_loses_nothing_at_the_ends_of_pages(backend: Backend) {
    let writer = backend.start(MODULE).await;
    // The first page ends with a command, the second inside one, and the third with the log.
    for (id, size) in (0..).zip([2000, 48, 2047, 2, 2047]) {
        writer.execute_command(Pour(id, size)).await.unwrap();
    }
    assert_eq!(backend.start(MODULE).await.execute_query(Drips).await.unwrap(), 3 * 2048);
}

#[tokio::test]
async fn a_read_that_fails_inside_a_command_loses_none_of_it() {
    let backend = Backend::sqlite_file().await;
    let store = FaultyStore::around(backend.open().await);
    let unaware = scan(MODULE).store(store.clone()).poll_interval(Duration::from_secs(3600));
    let reader = unaware.start().await.unwrap();
    backend.start(MODULE).await.execute_command(Pour(1, HUGE)).await.unwrap();
    let first = backend.log().await[0].position;
    store.inject(Call::ReadLog, 2, Fault::Fail);
    let error = reader.execute_query(Drips).after(first).await.unwrap_err();
    assert_eq!(error.kind(), dewdrop::ErrorKind::Store);
    assert_eq!(reader.execute_query(Drips).after(first).await.unwrap(), HUGE);
}
