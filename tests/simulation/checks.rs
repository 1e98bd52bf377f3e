//! What has to hold once the faults have stopped and the nodes have finished their work.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use dewdrop::store::Store;

use crate::clients::Operation;
use crate::domain::account::{ACCOUNTS, Account, OPENING_BALANCE};
use crate::domain::transfer::TIMEOUT;
use crate::domain::view::AllBalances;
use crate::history::{Fact, History};
use crate::node::Node;
use crate::scripted;
use crate::world::World;

type Verdict = Result<(), String>;

macro_rules! ensure {
    ($holds:expr, $($message:tt)*) => {
        if !$holds {
            return Err(format!($($message)*));
        }
    };
}

pub async fn all(world: &World) -> Verdict {
    world.state().violation.clone().map_or(Ok(()), Err)?;
    let history = History::of(&world.store).await;
    let operations = world.state().operations.clone();
    for (op, &told) in operations.iter().enumerate() {
        let facts = history.of_op(op);
        stored_once(op, told, &facts)?;
        consequences_once(op, &facts)?;
        nothing_early(op, &facts, world.weather.skew)?;
    }
    let balances = replay(&history)?;
    money_is_conserved(&history, &balances)?;
    processor_has_everything(world, &history)?;
    let waiting = world.store.list_slots("timer:dewdrop-outbox", "", 1).await.map_err(text)?;
    ensure!(waiting.is_empty(), "the outbox still holds {}", waiting[0].key);
    let nodes: Vec<_> = world.state().nodes.iter().flatten().cloned().collect();
    for node in &nodes {
        view_equals_replay(node, &history, &balances).await?;
    }
    scripted::check(world, &history).await?;
    nothing_is_left(&nodes[0]).await
}

/// Shows in the summary that transfers take every way.
pub async fn count_endings(world: &World) {
    for ended in History::of(&world.store).await.named("Ended") {
        world.count(match ended.fields["how"].as_str() {
            Some("credited") => "transfers credited",
            Some("timed out") => "transfers timed out",
            _ => "transfers refused",
        });
    }
}

fn stored_once(op: usize, told: Operation, facts: &[&Fact]) -> Verdict {
    let own =
        facts.iter().filter(|fact| ["Deposited", "Withdrawn", "Requested"].contains(&fact.name()));
    let stored: Vec<_> = own.map(|fact| fact.event.position).collect();
    let holds = match told {
        Operation::Acknowledged(position) => stored == [position],
        Operation::Unknown => stored.len() <= 1,
        Operation::NotStored => stored.is_empty(),
    };
    ensure!(holds, "op {op} is {told:?}, and the log has it at {stored:?}");
    Ok(())
}

/// Follow-ups, schedules, and the commands of the processor and the saga: each once if its cause
/// was stored, and otherwise never.
fn consequences_once(op: usize, facts: &[&Fact]) -> Verdict {
    let mut expected = match facts.first().map(|fact| fact.name()) {
        Some("Deposited") => vec!["Deposited", "Noted", "Thanked"],
        Some("Withdrawn") => vec!["Withdrawn", "Noted"],
        Some("Requested") => {
            let mut steps = match ending(facts) {
                Some("credited") => vec!["Debited", "Credited"],
                Some("not credited" | "timed out") => vec!["Debited", "Refunded"],
                Some(_) => Vec::new(),
                None => return Err(format!("the saga of op {op} never ended: {:?}", names(facts))),
            };
            steps.extend(["Requested", "Ended"]);
            steps.extend(approval_time(facts[0]).map(|_| "Approved"));
            steps
        }
        _ => Vec::new(),
    };
    let mut found = names(facts);
    found.sort_unstable();
    expected.sort_unstable();
    ensure!(found == expected, "op {op} left {:?}, and should leave {expected:?}", names(facts));
    Ok(())
}

/// Two events' times come from two clocks, which differ by up to `skew`.
fn nothing_early(op: usize, facts: &[&Fact], skew: Duration) -> Verdict {
    let find = |name| facts.iter().find(|fact| fact.name() == name);
    let time = |name| find(name).map(|fact| fact.event.data.timestamp());
    if let Some(approved) = time("Approved")
        && let Some(due) = approval_time(facts[0])
    {
        ensure!(approved + skew >= due, "the scheduled approval of op {op} came early");
    }
    if ending(facts) == Some("timed out")
        && let Some((debited, refunded)) = time("Debited").zip(time("Refunded"))
    {
        // The deadline is set on a third clock, and fired on a fourth.
        ensure!(refunded + skew * 2 >= debited + TIMEOUT, "the deadline of op {op} fired early");
        let place = |name| find(name).map(|fact| fact.event.position);
        ensure!(
            place("Approved").is_none_or(|approved| Some(approved) > place("Debited")),
            "op {op} timed out, though it was approved before its debit"
        );
    }
    Ok(())
}

/// An overdraft means that a command was decided on a state that was not the latest.
fn replay(history: &History) -> Result<BTreeMap<u32, i64>, String> {
    let mut balances = BTreeMap::new();
    for fact in history.facts.iter().filter(|fact| fact.event.stream.starts_with("Account-")) {
        let balance = balances.entry(fact.number("account") as u32).or_default();
        *balance += if fact.name() == "Opened" { OPENING_BALANCE } else { fact.number("change") };
        ensure!(*balance >= 0, "{} is overdrawn at {}", fact.event.stream, fact.event.position);
    }
    Ok(balances)
}

fn money_is_conserved(history: &History, balances: &BTreeMap<u32, i64>) -> Verdict {
    let cash = history.named("Deposited").chain(history.named("Withdrawn"));
    let paid_in =
        OPENING_BALANCE * i64::from(ACCOUNTS) + cash.map(|fact| fact.number("change")).sum::<i64>();
    let held: i64 = balances.values().sum();
    ensure!(held == paid_in, "the accounts hold {held}, and {paid_in} was paid in");
    Ok(())
}

fn processor_has_everything(world: &World, history: &History) -> Verdict {
    let handled = world.state().deliveries.handled.clone();
    for Fact { event, .. } in &history.facts {
        let stream = &*event.stream;
        let revision = event.revision;
        ensure!(
            !stream.starts_with("Account-") || handled.get(stream) > Some(&revision),
            "the processor never got event {revision} of {stream}"
        );
    }
    Ok(())
}

async fn view_equals_replay(
    node: &Node,
    history: &History,
    replay: &BTreeMap<u32, i64>,
) -> Verdict {
    let machine = node.link.machine;
    let view = node.app.execute_query(AllBalances).after(history.head()).await.map_err(text)?;
    ensure!(view == *replay, "node {machine} shows {view:?}, and a replay gives {replay:?}");
    for (&id, &balance) in replay {
        let loaded = node.app.load::<Account>(id).await.map_err(text)?.map(|found| found.balance);
        ensure!(loaded == Some(balance), "node {machine} loads {loaded:?} for {balance} in {id}");
    }
    Ok(())
}

async fn nothing_is_left(node: &Node) -> Verdict {
    let running =
        node.app.processor("Transfer").map_err(text)?.sagas(None, 1).await.map_err(text)?;
    ensure!(running.is_empty(), "a saga still runs: {running:?}");
    for processor in node.app.processors().iter().filter(|one| one.name() != scripted::SAGA) {
        let letters = processor.dead_letters().await.map_err(text)?;
        ensure!(letters.is_empty(), "`{}` still has dead letters: {letters:?}", processor.name());
    }
    Ok(())
}

fn ending<'a>(facts: &[&'a Fact]) -> Option<&'a str> {
    facts.iter().find_map(|fact| fact.fields["how"].as_str())
}

fn approval_time(requested: &Fact) -> Option<SystemTime> {
    serde_json::from_value(requested.fields["approveAt"].clone()).expect("it is a time")
}

fn names<'a>(facts: &[&'a Fact]) -> Vec<&'a str> {
    facts.iter().map(|fact| fact.name()).collect()
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
