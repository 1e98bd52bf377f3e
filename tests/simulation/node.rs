//! A machine's life: its node starts, crashes, freezes, shuts down and starts again.

use std::sync::Arc;
use std::time::Duration;

use dewdrop::__private::TestApp;
use dewdrop::{Dewdrop, ErrorKind, ProcessorOptions};
use tokio::time::{sleep, timeout};

use crate::link::{Condition, Link};
use crate::scripted;
use crate::world::{LEASE, STORM, World};

#[derive(Clone)]
pub struct Node {
    pub app: Dewdrop,
    pub link: Link,
}

impl Node {
    /// Makes a call as a remote client would. `None` if the node dies or takes too long.
    pub async fn call<T>(&self, patience: Duration, call: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.link.until(Condition::Dead) => None,
            outcome = timeout(patience, call) => outcome.ok(),
        }
    }
}

/// Waits until the machine that the dice name has a node, which may be frozen.
pub async fn any(world: &World) -> Node {
    loop {
        let machine = world.pick(world.machines());
        if let Some(node) = world.state().nodes[machine].clone() {
            return node;
        }
        sleep(Duration::from_millis(100)).await;
    }
}

/// Returns after the storm, with the machine's node running.
pub async fn live(world: Arc<World>, machine: usize) {
    let mut node = start(&world, machine).await;
    loop {
        sleep(world.millis(500..=14_000).min(STORM.saturating_sub(world.elapsed()))).await;
        // The worst moments are those around a write.
        for _ in 0..world.roll(0..=8) {
            let _ = timeout(Duration::from_millis(500), node.link.next_write()).await;
        }
        if !world.is_stormy() {
            return;
        }
        match world.pick(5) {
            0 | 1 => {
                world.count("nodes frozen past their lease");
                node.link.set(Condition::Frozen);
                sleep(LEASE + world.millis(500..=8000)).await;
                node.link.set(Condition::Running);
                continue;
            }
            2 | 3 => world.count("nodes crashed"),
            _ => {
                world.count("nodes shut down");
                // With a failing store it may not save its checkpoints, which it is free to say.
                drop(node.app.shutdown().await);
            }
        }
        node.link.set(Condition::Dead);
        world.state().nodes[machine] = None;
        drop(node);
        sleep(world.millis(0..=5000)).await;
        node = start(&world, machine).await;
    }
}

async fn start(world: &Arc<World>, machine: usize) -> Node {
    loop {
        let link = Link::new(world, machine);
        let segments = || ProcessorOptions::new().segments(world.weather.segments);
        let builder = Dewdrop::builder()
            .store(link.clone())
            .provide(link.clone())
            .provide(world.run.clone())
            .lease(LEASE)
            .poll_interval(LEASE / 6)
            .aggregate_cache(world.weather.aggregate_cache)
            .processor("Transfer", segments())
            .processor("Audit", segments())
            .processor(scripted::SAGA, segments().retry(1).retry_delay(Duration::from_millis(1)));
        match TestApp::with_clock(builder, world.clock(machine)).start().await {
            Ok(app) => {
                world.note(machine, format_args!("has started"));
                let node = Node { app, link };
                world.state().nodes[machine] = Some(node.clone());
                return node;
            }
            Err(error) => assert_ne!(error.kind(), ErrorKind::Configuration, "{error}"),
        }
        link.set(Condition::Dead);
        sleep(Duration::from_millis(100)).await;
    }
}
