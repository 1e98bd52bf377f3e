//! The callers: they send commands to any node, and write down what they were told.

use std::sync::Arc;
use std::time::Duration;

use dewdrop::store::{Append, EventData, ExpectedRevision, Store};
use dewdrop::{CommandError, Committed, ErrorKind, Position, Uuid};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::domain::account::{ACCOUNTS, Deposit, Open, Withdraw};
use crate::domain::transfer::Request;
use crate::domain::view::Recorded;
use crate::node::{self, Node};
use crate::scripted;
use crate::world::{LEASE, STORM, World};

const CLIENTS: usize = 3;
/// Less than a freeze, so that a retry on another node races the frozen first try.
const PATIENCE: Duration = Duration::from_secs(3);

/// One command. Its index among the operations is its `op`, which its event carries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// Every try was refused, or failed with an error that promises as much.
    NotStored,
    Unknown,
    Acknowledged(Position),
}

#[derive(Clone)]
enum Order {
    Deposit(Deposit),
    Withdraw(Withdraw),
    Transfer(Request),
}

pub fn spawn(world: &Arc<World>) -> Vec<JoinHandle<()>> {
    let mut tasks: Vec<_> = (0..CLIENTS).map(|_| tokio::spawn(client(Arc::clone(world)))).collect();
    tasks.extend((0..ACCOUNTS).map(|account| tokio::spawn(open(Arc::clone(world), account))));
    tasks.push(tokio::spawn(operator(Arc::clone(world))));
    tasks
}

async fn open(world: Arc<World>, account: u32) {
    loop {
        let node = node::any(&world).await;
        match node.call(PATIENCE, node.app.execute_command(Open { account }).into_future()).await {
            Some(Ok(_) | Err(CommandError::AlreadyExists { .. })) => return,
            _ => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn client(world: Arc<World>) {
    while world.is_stormy() {
        // Bursts make commands meet in one append, and on one aggregate from two nodes.
        let burst = (0..world.roll(1..=3)).map(|_| operate(&world));
        futures_util::future::join_all(burst.collect::<Vec<_>>()).await;
        sleep(world.millis(0..=8000)).await;
    }
}

fn invent(world: &World, op: usize) -> Order {
    let account = world.pick(ACCOUNTS as usize) as u32;
    let amount = world.roll(1..=70) as i64;
    match world.pick(4) {
        0 => Order::Deposit(Deposit { account, op, amount }),
        1 => Order::Withdraw(Withdraw { account, op, amount }),
        _ => {
            // One account more than there are, so that some credits find none.
            let to = world.pick(ACCOUNTS as usize + 1) as u32;
            let approve_after = (!world.one_in(5)).then(|| world.millis(0..=8000));
            Order::Transfer(Request { op, from: account, to, amount, approve_after })
        }
    }
}

async fn operate(world: &World) {
    let op = world.state().operations.len();
    world.state().operations.push(Operation::Unknown);
    let order = invent(world, op);
    let has_key = world.one_in(2);
    let mut known = Operation::NotStored;
    for _ in 0..if has_key { 4 } else { 1 } {
        let node = node::any(world).await;
        let told = send(&node, order.clone(), has_key.then(|| format!("op-{op}"))).await;
        world.note(node.link.machine, format_args!("op {op} is {told:?}"));
        match (known, told) {
            (Operation::Acknowledged(first), Operation::Acknowledged(again)) if first != again => {
                world.violate(format!("op {op} was acknowledged at {first}, and again at {again}"));
            }
            (_, Operation::Acknowledged(_)) | (Operation::NotStored, _) => known = told,
            _ => {}
        }
        if matches!(told, Operation::Acknowledged(_)) {
            if !matches!(order, Order::Transfer(_)) {
                read_own_write(&node, op).await;
            }
            // Now and then it is the client that has missed the answer.
            if !world.one_in(4) {
                break;
            }
        }
    }
    world.count(match known {
        Operation::NotStored => "commands refused or failed",
        Operation::Unknown => "commands with an unknown outcome",
        Operation::Acknowledged(_) => "commands acknowledged",
    });
    world.state().operations[op] = known;
}

async fn send(node: &Node, order: Order, key: Option<String>) -> Operation {
    macro_rules! execute {
        ($command:expr) => {{
            let call = node.app.execute_command($command);
            let call = match key {
                Some(key) => call.idempotency_key(key),
                None => call,
            };
            meaning(node.call(PATIENCE, call.into_future()).await)
        }};
    }
    match order {
        Order::Deposit(command) => execute!(command),
        Order::Withdraw(command) => execute!(command),
        Order::Transfer(command) => execute!(command),
    }
}

fn meaning<E>(answer: Option<Result<Committed, CommandError<E>>>) -> Operation {
    match answer {
        Some(Ok(receipt)) => Operation::Acknowledged(receipt.position()),
        None | Some(Err(CommandError::OutcomeUnknown { .. })) => Operation::Unknown,
        Some(Err(_)) => Operation::NotStored,
    }
}

async fn read_own_write(node: &Node, op: usize) {
    if let Some(Ok(false)) =
        node.call(PATIENCE, node.app.execute_query(Recorded(op)).into_future()).await
    {
        node.link.world.violate(format!("a query missed op {op}, which its node had acknowledged"));
    }
}

/// Writes events that no node follows, and goes on after the storm.
pub async fn neighbour(world: Arc<World>) {
    for id in 0.. {
        sleep(LEASE / 2).await;
        let event = EventData::new(Uuid::from_u128(id), "Rang", world.clock(0).now(), b"{}", b"{}");
        let append = Append::new("Bell-0", ExpectedRevision::Any, vec![event]);
        world.store.append(Arc::new(append)).await.expect("the memory store does not fail");
    }
}

/// Splits and merges segments while they work.
async fn operator(world: Arc<World>) {
    loop {
        sleep(world.millis(2000..=30_000).min(STORM.saturating_sub(world.elapsed()))).await;
        if !world.is_stormy() {
            return;
        }
        let node = node::any(&world).await;
        let name = ["Transfer", "Audit", "dewdrop-outbox", scripted::SAGA][world.pick(4)];
        let index = world.pick(2);
        let is_split = world.one_in(2);
        world.note(node.link.machine, format_args!("cuts {name} at {index}, split: {is_split}"));
        let cut = async {
            let processor = node.app.processor(name)?;
            if is_split {
                processor.split_segment(index).await
            } else {
                processor.merge_segment(index).await
            }
        };
        match node.call(PATIENCE * 4, cut).await {
            Some(Ok(())) => {
                world.count(if is_split { "segments split" } else { "segments merged" })
            }
            Some(Err(error)) => assert_ne!(error.kind(), ErrorKind::Configuration, "{error}"),
            None => {}
        }
    }
}
