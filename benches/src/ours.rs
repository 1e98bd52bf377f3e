//! The Dewdrop side, with default settings.

use std::time::Instant;

use dewdrop::prelude::*;
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Outcome;
use crate::bank::accounts::{Account, Deposit, Open};
use crate::bank::balances::{Balance, Total};
use crate::measure::{
    self, Deposits, LOAD_COMMANDS, Load, PRELOADED_ACCOUNTS, PRELOADED_EVENTS, TASKS, check,
};
use crate::place::{Place, Store};

/// An application with these modules of `bank`.
pub async fn start(url: &str, modules: &[&str]) -> Outcome<Dewdrop> {
    let builder = modules.iter().fold(Dewdrop::builder(), |builder, module| {
        builder.scan(format!("benches::bank::{module}"))
    });
    Ok(builder.store(url).start().await?)
}

pub async fn open_all(
    app: &Dewdrop,
    accounts: impl IntoIterator<Item = Uuid>,
    deposits: usize,
) -> Outcome {
    let calls =
        stream::iter(accounts).map(|account_id| app.execute_command(Open { account_id, deposits }));
    Ok(calls.buffer_unordered(1024).try_for_each(async |_| Ok(())).await?)
}

pub async fn preload(store: Store) -> Outcome<Place> {
    let place = Place::new(store)?;
    let app = start(&place.url()?, &["accounts"]).await?;
    open_all(
        &app,
        measure::new_accounts(PRELOADED_ACCOUNTS),
        PRELOADED_EVENTS / PRELOADED_ACCOUNTS - 1,
    )
    .await?;
    app.shutdown().await?;
    Ok(place)
}

pub async fn load(app: &Dewdrop, accounts: &[Uuid]) -> Outcome<Load> {
    load_by(app, accounts, TASKS).await
}

pub async fn load_by(app: &Dewdrop, accounts: &[Uuid], callers: usize) -> Outcome<Load> {
    open_all(app, accounts.iter().copied(), 0).await?;
    let caller = app.clone();
    let callers = vec![(accounts, move |account| deposit(&caller, account)); callers];
    let load = measure::load_by(callers, LOAD_COMMANDS).await?;
    check_load(app, &load).await.map(|()| load)
}

/// Deposits 1, and gives whether that was stored.
pub fn deposit(app: &Dewdrop, account_id: Uuid) -> impl Future<Output = bool> + use<> {
    let call = app.execute_command(Deposit { account_id, amount: 1 });
    async { call.await.is_ok() }
}

pub async fn check_load(app: &Dewdrop, load: &Load) -> Outcome {
    check("the number of failed commands", 0, load.failed as i64)?;
    check_balances(app, &load.deposits).await
}

pub async fn single(app: &Dewdrop, accounts: &[Uuid]) -> Outcome<f64> {
    let caller = app.clone();
    let rate = measure::latency(accounts, move |account_id| {
        let call = caller.execute_command(Open { account_id, deposits: 0 });
        async { Ok(call.await.map(drop)?) }
    })
    .await?;
    check_balances(app, &accounts.iter().map(|&account| (account, 0)).collect()).await?;
    Ok(rate)
}

/// `calls` names one account many times.
pub async fn long(app: &Dewdrop, calls: &[Uuid], history: usize) -> Outcome<f64> {
    open_all(app, [calls[0]], history).await?;
    let caller = app.clone();
    let rate = measure::latency(calls, move |account_id| {
        let call = caller.execute_command(Deposit { account_id, amount: 1 });
        async { Ok(call.await.map(drop)?) }
    })
    .await?;
    check_balances(app, &[(calls[0], (history + calls.len()) as i64)].into()).await?;
    Ok(rate)
}

/// The seconds from a cold start to the view's first answer.
pub async fn replay(place: &Place, total: usize) -> Outcome<f64> {
    let started = Instant::now();
    let app = start(&place.url()?, &["balances"]).await?;
    app.execute_query(Balance(Uuid::nil())).await?;
    let seconds = started.elapsed().as_secs_f64();
    check("the view's total", total as i64, app.execute_query(Total).await?)?;
    app.shutdown().await?;
    Ok(seconds)
}

pub async fn check_balances(app: &Dewdrop, deposits: &Deposits) -> Outcome {
    for (account, &expected) in deposits {
        check(
            "a balance",
            expected,
            app.load::<Account>(account).await?.ok_or("an account is missing")?.balance,
        )?;
    }
    Ok(())
}
