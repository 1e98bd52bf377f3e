//! `spread` and `replay` with one personal field in each event, against the same without.

use std::time::Instant;

use dewdrop::prelude::*;
use futures_util::{StreamExt, TryStreamExt, stream};

use self::accounts::{Account, Deposit, Open};
use crate::measure::{
    self, PRELOADED_ACCOUNTS, PRELOADED_EVENTS, ROUNDS, check, median, new_accounts,
};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone, ours};

const SUBJECTS: usize = 1000;

/// As `bank::accounts`, but each reference is personal.
mod accounts {
    use dewdrop::Personal;
    use dewdrop::prelude::*;

    use crate::measure::REFERENCE;

    #[command]
    pub struct Open {
        #[aggregate_id]
        pub account_id: Uuid,
        pub subject: Uuid,
        pub deposits: usize,
    }

    /// The account is the subject.
    #[command]
    pub struct Deposit(#[aggregate_id] pub Uuid);

    #[creation_event(name = "SealedOpened")]
    pub struct Opened {
        #[aggregate_id]
        pub account_id: Uuid,
        pub amount: i64,
        pub reference: Personal<String>,
    }

    #[event(name = "SealedDeposited")]
    pub struct Deposited {
        #[aggregate_id]
        pub account_id: Uuid,
        pub amount: i64,
        pub reference: Personal<String>,
    }

    #[aggregate(name = "Sealed")]
    #[derive(Default)]
    pub struct Account {
        #[aggregate_id]
        account_id: Uuid,
        pub balance: i64,
    }

    impl Account {
        fn deposit_of(&self, subject: Uuid) -> Deposited {
            let reference = Personal::new(subject, REFERENCE.to_owned());
            Deposited { account_id: self.account_id, amount: 1, reference }
        }
    }

    #[aggregate]
    impl Account {
        #[command_handler(init)]
        fn open(&self, command: &Open) -> (Opened, Vec<Deposited>) {
            let reference = Personal::new(command.subject, REFERENCE.to_owned());
            let deposits = (0..command.deposits).map(|_| self.deposit_of(command.subject));
            (Opened { account_id: self.account_id, amount: 0, reference }, deposits.collect())
        }

        #[command_handler]
        fn deposit(&self, _: &Deposit) -> Deposited {
            self.deposit_of(self.account_id)
        }

        #[event_handler]
        fn deposited(&mut self, event: &Deposited) {
            self.balance += paid(event);
        }
    }

    /// A deposit counts only if its reference has been opened.
    pub fn paid(event: &Deposited) -> i64 {
        event.reference.get().filter(|text| *text == REFERENCE).map_or(0, |_| event.amount)
    }
}

mod balances {
    use std::collections::HashMap;

    use dewdrop::prelude::*;

    use super::accounts::{Account, Deposited, Opened, paid};

    #[dewdrop_cache]
    #[derive(Default)]
    struct Entry {
        #[primary_cache_key]
        account_id: Uuid,
        balance: i64,
    }

    #[dewdrop_cache]
    impl Entry {
        #[event_handler]
        fn opened(&mut self, event: &Opened) {
            self.balance = event.amount;
        }

        #[event_handler]
        fn deposited(&mut self, event: &Deposited) {
            self.balance += paid(event);
        }
    }

    pub struct Total;

    #[read_model]
    #[stream(Account)]
    #[derive(Default)]
    struct Balances {
        #[dewdrop_cache]
        entries: HashMap<Uuid, Entry>,
    }

    #[read_model]
    impl Balances {
        #[query_handler]
        fn total(&self, _: &Total) -> i64 {
            self.entries.values().map(|entry| entry.balance).sum()
        }
    }
}

async fn start(url: &str, module: &str) -> Outcome<Dewdrop> {
    Ok(Dewdrop::builder().scan(format!("benches::personal::{module}")).store(url).start().await?)
}

/// Takes pairs of an account and its subject.
async fn open_all(
    app: &Dewdrop,
    accounts: impl Iterator<Item = (Uuid, Uuid)>,
    deposits: usize,
) -> Outcome {
    let open = |(account_id, subject)| app.execute_command(Open { account_id, subject, deposits });
    let calls = stream::iter(accounts).map(open);
    Ok(calls.buffer_unordered(1024).try_for_each(async |_| Ok(())).await?)
}

async fn preload(store: Store) -> Outcome<Place> {
    let place = Place::new(store)?;
    let app = start(&place.url()?, "accounts").await?;
    let subjects = new_accounts(SUBJECTS).into_iter().cycle();
    let accounts = new_accounts(PRELOADED_ACCOUNTS).into_iter().zip(subjects);
    open_all(&app, accounts, PRELOADED_EVENTS / PRELOADED_ACCOUNTS - 1).await?;
    app.shutdown().await?;
    place.settle().await.map(|()| place)
}

async fn spread(app: &Dewdrop) -> Outcome<f64> {
    let accounts = new_accounts(SUBJECTS);
    open_all(app, accounts.iter().map(|&account| (account, account)), 0).await?;
    let caller = app.clone();
    let load = measure::load(&accounts, move |account| {
        let call = caller.execute_command(Deposit(account));
        async { call.await.is_ok() }
    });
    let load = load.await?;
    check("the number of failed commands", 0, load.failed as i64)?;
    for (account, &expected) in &load.deposits {
        let account = app.load::<Account>(account).await?.ok_or("an account is missing")?;
        check("a balance", expected, account.balance)?;
    }
    Ok(load.rate)
}

async fn replay(place: &Place, total: usize) -> Outcome<f64> {
    let started = Instant::now();
    let app = start(&place.url()?, "balances").await?;
    let found = app.execute_query(balances::Total).await?;
    let seconds = started.elapsed().as_secs_f64();
    check("the view's total", total as i64, found)?;
    app.shutdown().await?;
    Ok(seconds)
}

pub async fn against_plain(workload: Pick, store: Store) -> Outcome<Row> {
    let (plain_place, place) = (ours::preload(store).await?, preload(store).await?);
    let plain = ours::start(&plain_place.url()?, &["accounts"]).await?;
    let app = start(&place.url()?, "accounts").await?;
    let (mut plain_rates, mut rates) = (Vec::new(), Vec::new());
    let (events, total) = (PRELOADED_EVENTS as f64, PRELOADED_EVENTS - PRELOADED_ACCOUNTS);
    for _ in 0..ROUNDS {
        eprint!(".");
        if workload == Pick::PersonalSpread {
            plain_rates.push(ours::load(&plain, &new_accounts(SUBJECTS)).await?.rate);
            rates.push(spread(&app).await?);
        } else {
            plain_rates.push(events / ours::replay(&plain_place, total).await?);
            rates.push(events / replay(&place, total).await?);
        }
    }
    for (app, place) in [(plain, plain_place), (app, place)] {
        app.shutdown().await?;
        place.remove().await?;
    }
    let (rate, plain_rate) = (median(rates), median(plain_rates));
    let note = format!("{:.1}% of plain fields at {plain_rate:.0}/s", 100.0 * rate / plain_rate);
    Ok(alone::row(workload, store, rate, note))
}

/// Peak memory with 100,000 and with 1,000,000 subjects.
pub async fn scale(store: Store) -> Outcome<Row> {
    let (mut peaks, mut rate) = (Vec::new(), 0.0);
    for subjects in [100_000, 1_000_000] {
        let (place, started) = (Place::new(store)?, Instant::now());
        peaks.push(alone::peak_of(&["--subjects", &place.url()?, &subjects.to_string()])?);
        rate = f64::from(subjects) / started.elapsed().as_secs_f64();
        eprint!(".");
        place.remove().await?;
    }
    let note = format!("peak memory is {} MB, then {} MB", peaks[0], peaks[1]);
    Ok(alone::row(Pick::Subjects, store, rate, note))
}

/// Stores two values for each of these many new subjects, reads all back on a node that has just
/// started, and prints this process's peak memory.
pub async fn fill(url: &str, subjects: usize) -> Outcome {
    let app = start(url, "accounts").await?;
    let accounts = std::iter::repeat_with(Uuid::now_v7).take(subjects);
    open_all(&app, accounts.map(|account| (account, account)), 1).await?;
    app.shutdown().await?;
    let app = start(url, "accounts").await?;
    let mut deposits = app.subscribe::<accounts::Deposited>().after(Position::START);
    for _ in 0..subjects {
        let (event, _) = deposits.next().await.ok_or("the log has ended")??;
        check("a deposit", 1, accounts::paid(&event))?;
    }
    app.shutdown().await?;
    alone::print_peak()
}
