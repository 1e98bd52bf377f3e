//! Many callers on several nodes, all after the same thing. Nobody is refused for that.

use std::sync::atomic::{AtomicBool, Ordering};

use dewdrop::prelude::*;
use dewdrop_testkit::Call;
use futures_util::future::join_all;

use super::school::*;
use crate::support::{Backend, Journal};

on_tag_stores!(
    decisions_that_overlap_commit_together,
    a_full_course_refuses_no_one_with_a_conflict,
    large_models_that_others_choose_starve_no_decision,
    a_handler_that_is_too_slow_for_the_lock_gets_its_turn,
    an_address_is_given_once,
    transfers_and_commands_keep_the_total,
    a_writer_that_knows_no_tags_starves_no_decision,
);

async fn three_nodes(backend: &Backend) -> Vec<Dewdrop> {
    join_all([(); 3].map(|()| backend.start(MODULE))).await
}

/// Runs `call` for each number below `count`, from 48 tasks that are spread over the nodes.
pub async fn from_many<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    nodes: &[Dewdrop],
    count: u32,
    call: impl Fn(Dewdrop, u32) -> F + Clone + Send + 'static,
) -> Vec<T> {
    let tasks = (0..48).map(|task| {
        let app = nodes[task as usize % nodes.len()].clone();
        let call = call.clone();
        tokio::spawn(async move {
            let mut outcomes = Vec::new();
            for number in (task..count).step_by(48) {
                outcomes.push(call(app.clone(), number).await);
            }
            outcomes
        })
    });
    join_all(tasks).await.into_iter().flat_map(Result::unwrap).collect()
}

async fn decisions_that_overlap_commit_together(backend: Backend) {
    let (app, store) = backend.start_faulty(MODULE).await;
    define(&app, "a", 150).await;
    let gate = dewdrop_testkit::Gate::new();
    store.inject(Call::Append, 1, dewdrop_testkit::Fault::Hold(gate.clone()));
    let calls = join_all((0..200).map(|student| app.execute_command(enrol("a", student))));
    let (outcomes, ()) = tokio::join!(calls, async {
        gate.reached().await;
        gate.open();
    });
    assert_eq!(outcomes.iter().flatten().count(), 150);
    assert!(store.calls(Call::Append) < 100, "{} appends", store.calls(Call::Append));
}

async fn a_full_course_refuses_no_one_with_a_conflict(backend: Backend) {
    let nodes = three_nodes(&backend).await;
    define(&nodes[0], "a", 700).await;
    let outcomes = from_many(&nodes, 1000, |app, n| app.execute_command(enrol("a", n))).await;
    let (stored, refused): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
    assert!(refused.into_iter().all(|outcome| refusal(outcome) == "full"));
    let mut seats: Vec<_> = stored.into_iter().flatten().map(Committed::into_reply).collect();
    seats.sort_unstable();
    assert_eq!(seats, (1..=700).collect::<Vec<_>>());
}

/// Its models depend on the address, so a round learns of them only once it has the log's lock.
#[command]
struct Follow {
    email: String,
}

#[decision]
fn follow(
    _: &Follow,
    #[model] address: &Address,
    #[model(course = format!("{:?}", address.holder))] seats: &Seats,
    #[model(id = seats.course)] wallet: &Wallet,
) -> Reply<(u32, i64), Events> {
    let events =
        Events::new().with(enrolled(&seats.course, 0)).on(wallet, posted(&wallet.wallet, 1));
    Reply::new((seats.taken, wallet.balance), events)
}

async fn large_models_that_others_choose_starve_no_decision(backend: Backend) {
    const PAST: u32 = 4200;
    let runs = Journal::default();
    let nodes = [start_with(&backend, &runs).await, start_with(&backend, &runs).await];
    let past = (vec![enrolled("None", 0); PAST as usize], vec![posted("None", 1); PAST as usize]);
    nodes[0].append::<Wallet>("None", ExpectedRevision::Any, past).await.unwrap();
    let outcomes =
        from_many(&nodes, 192, |app, _| app.execute_command(Follow { email: "a".into() }));
    let mut seen: Vec<_> =
        outcomes.await.into_iter().map(|one| one.unwrap().into_reply()).collect();
    seen.sort_unstable();
    assert_eq!(seen, (PAST..PAST + 192).map(|n| (n, n.into())).collect::<Vec<_>>());
}

#[command]
struct PostSlowly(String);

#[decision]
async fn post_slowly(
    cmd: &PostSlowly,
    #[model(id = cmd.0)] wallet: &Wallet,
    runs: Inject<Journal>,
) -> Events {
    runs.note(wallet.balance);
    // This stands for a call to another service.
    tokio::time::sleep(std::time::Duration::from_millis(70)).await;
    Events::new().on(wallet, posted(&wallet.wallet, 1_000_000))
}

async fn start_with(backend: &Backend, runs: &Journal) -> Dewdrop {
    backend.builder(MODULE).scan(module_path!()).provide(runs.clone()).start().await.unwrap()
}

async fn a_handler_that_is_too_slow_for_the_lock_gets_its_turn(backend: Backend) {
    let runs = Journal::default();
    let (slow, quick) = (start_with(&backend, &runs).await, start_with(&backend, &runs).await);
    post(&quick, "x", 1).await;
    let keep_posting = async {
        loop {
            post(&quick, "x", 1).await;
            tokio::task::yield_now().await;
        }
    };
    tokio::select! {
        biased;
        () = keep_posting => {}
        receipt = slow.execute_command(PostSlowly("x".into())) => drop(receipt.unwrap()),
    }
    assert!(runs.entries().len() < 50, "it ran {} times", runs.entries().len());
}

async fn an_address_is_given_once(backend: Backend) {
    let nodes = three_nodes(&backend).await;
    let outcomes = from_many(&nodes, 240, |app, user| {
        let email =
            format!("{}{}@x.org", ["ann", "ANN", "Ann", "aNN"][user as usize % 4], user / 12);
        app.execute_command(SignUp { user, email })
    });
    let refused = outcomes.await.into_iter().filter(Result::is_err).map(refusal);
    assert_eq!(refused.collect::<Vec<_>>(), ["taken"; 220]);
    assert_eq!(backend.log().await.len(), 20);
}

async fn transfers_and_commands_keep_the_total(backend: Backend) {
    const WALLETS: [&str; 4] = ["w", "x", "y", "z"];
    let nodes = three_nodes(&backend).await;
    join_all(WALLETS.map(|wallet| post(&nodes[0], wallet, 20))).await;
    let outcomes = from_many(&nodes, 900, |app, n| async move {
        let [from, to] = [n % 4, n / 7 % 4].map(|at| WALLETS[at as usize]);
        if n % 5 == 0 {
            post(&app, from, 1).await;
        } else if let Err(error) = app.execute_command(transfer(from, to, i64::from(n % 30))).await
        {
            assert_eq!(refusal::<(), _>(Err(error)), "overdrawn");
        }
    });
    outcomes.await;
    let mut balances = std::collections::HashMap::<_, i64>::new();
    for event in backend.log().await.iter().filter(|event| event.data.event_type() == "Posted") {
        let Posted { wallet, amount } = serde_json::from_slice(event.data.payload()).unwrap();
        let balance = balances.entry(wallet).or_default();
        *balance += amount;
        assert!(*balance >= 0, "overdrawn at {}", event.position);
    }
    assert_eq!(balances.values().sum::<i64>(), 80 + 180);
    for wallet in WALLETS {
        assert_eq!(balance(&nodes[1], wallet).await, balances[wallet], "also from its snapshot");
        assert_eq!(post(&nodes[2], wallet, 0).await, balances[wallet], "and in the cache");
    }
}

async fn a_writer_that_knows_no_tags_starves_no_decision(backend: Backend) {
    let old = Backend::of(dewdrop_testkit::FaultyStore::around(backend.open().await));
    let app = backend.start(MODULE).await;
    define(&app, "a", u32::MAX).await;
    let is_done = AtomicBool::new(false);
    let write = async |course: &str| {
        // About as often as a store on a disk could commit.
        let mut commits = tokio::time::interval(std::time::Duration::from_micros(500));
        while !is_done.load(Ordering::Relaxed) {
            let event = format!(r#"{{"course":"{course}","student":9999}}"#);
            old.write_raw(&format!("Old-{course}"), "Enrolled", &event, "{}").await;
            commits.tick().await;
        }
    };
    let decide = async {
        let outcomes = from_many(&[app], 96, |app, n| app.execute_command(enrol("a", n))).await;
        is_done.store(true, Ordering::Relaxed);
        outcomes
    };
    let (outcomes, ..) = tokio::join!(decide, write("a"), write("b"));
    let log = backend.log().await;
    for receipt in outcomes.into_iter().map(Result::unwrap) {
        let earlier = log.iter().filter(|event| event.position <= receipt.position());
        let count = earlier.skip(1).filter(|event| &*event.stream != "Old-b").count();
        assert_eq!(*receipt.reply() as usize, count);
    }
}
