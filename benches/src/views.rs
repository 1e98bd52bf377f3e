//! `view`: the preloaded events go into a stored view. `view-scale`: reads and restarts of a small
//! view and a large one.

use std::time::Instant;

use dewdrop::prelude::*;
use dewdrop::{Cursor, Paged, Table};

use crate::alone::{peak_of, print_peak, row};
use crate::bank::accounts::{Account, Deposited, Opened};
use crate::measure::{PRELOADED_ACCOUNTS, PRELOADED_EVENTS, ROUNDS, check, median};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, ours, tables};

const PAGE: usize = 20;
/// How many places in a view are read from.
const PLACES: usize = 500;

#[dewdrop_cache(stored)]
#[derive(Default)]
struct Balance {
    #[primary_cache_key]
    account_id: Uuid,
    #[index]
    balance: i64,
}

#[dewdrop_cache]
impl Balance {
    #[event_handler]
    fn opened(&mut self, event: &Opened) {
        self.balance += event.amount;
    }

    #[event_handler]
    fn deposited(&mut self, event: &Deposited) {
        self.balance += event.amount;
    }
}

struct Total;
struct One(Uuid);
struct Page(Option<Cursor>, usize);

#[read_model]
#[stream(Account)]
#[derive(Default)]
struct StoredBalances {
    #[dewdrop_cache]
    rows: Table<Uuid, Balance>,
}

#[read_model]
impl StoredBalances {
    #[query_handler]
    async fn total(&self, _: &Total) -> i64 {
        self.rows.find().sum(Balance::BALANCE).await
    }

    #[query_handler]
    async fn one(&self, query: &One) -> Option<Balance> {
        self.rows.get(&query.0).await
    }

    #[query_handler]
    async fn page(&self, Page(after, limit): &Page) -> Paged<Balance> {
        let rows = self.rows.find().range(Balance::BALANCE, 1..).order_by(Balance::BALANCE);
        rows.after(after.clone()).limit(*limit).await
    }
}

async fn start(url: &str, runs_processors: bool) -> Outcome<Dewdrop> {
    let builder = Dewdrop::builder().scan(module_path!()).store(url);
    Ok(builder.run_processors(runs_processors).start().await?)
}

/// The seconds from a cold start with empty tables to the view's first answer.
async fn build(url: &str, total: usize) -> Outcome<f64> {
    let idle = start(url, false).await?;
    idle.processor("StoredBalances")?.reset().await?;
    idle.shutdown().await?;

    let started = Instant::now();
    let app = start(url, true).await?;
    let sum = app.execute_query(Total).await?;
    let seconds = started.elapsed().as_secs_f64();
    check("the view's total", total as i64, sum)?;
    app.shutdown().await?;
    Ok(seconds)
}

pub async fn against_table(store: Store) -> Outcome<Row> {
    let place = ours::preload(store).await?;
    place.settle().await?;
    let total = PRELOADED_EVENTS - PRELOADED_ACCOUNTS;
    let mut seconds = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        eprint!(".");
        seconds[0].push(tables::build(&place, total).await?);
        seconds[1].push(build(&place.url()?, total).await?);
    }
    place.remove().await?;
    let [table, view] = seconds.map(median);
    let note = format!("{:.1} × the rate of `table`", table / view);
    Ok(row(Pick::View, store, PRELOADED_EVENTS as f64 / view, note))
}

/// Brings the view up to date, and prints this process's peak memory in kB.
pub async fn alone(url: &str) -> Outcome {
    let app = start(url, true).await?;
    app.ready().await?;
    app.execute_query(One(Uuid::nil())).await?;
    app.shutdown().await?;
    print_peak()
}

/// The seconds from a start to the first answer.
async fn restart(url: &str) -> Outcome<f64> {
    let started = Instant::now();
    let app = start(url, true).await?;
    let page = app.execute_query(Page(None, 1)).await?;
    let seconds = started.elapsed().as_secs_f64();
    check("the first page's length", 1, page.items.len() as i64)?;
    app.shutdown().await?;
    Ok(seconds)
}

/// A key and a cursor at each of [`PLACES`] places that are spread over the view.
async fn places_in(app: &Dewdrop, rows: usize) -> Outcome<Vec<(Uuid, Option<Cursor>)>> {
    let mut places = Vec::new();
    let mut cursor = None;
    for _ in 0..PLACES {
        let page = app.execute_query(Page(cursor.clone(), rows / PLACES)).await?;
        places.push((page.items[0].account_id, std::mem::replace(&mut cursor, page.next)));
    }
    fastrand::shuffle(&mut places);
    Ok(places)
}

/// The median seconds of a `get`, and of a page.
async fn reads(app: &Dewdrop, places: &[(Uuid, Option<Cursor>)]) -> Outcome<[f64; 2]> {
    let mut seconds = [Vec::new(), Vec::new()];
    for (key, cursor) in places {
        let started = Instant::now();
        let found = app.execute_query(One(*key)).await?;
        seconds[0].push(started.elapsed().as_secs_f64());
        check("a balance", 1, found.map_or(0, |row| row.balance))?;
        let started = Instant::now();
        let page = app.execute_query(Page(cursor.clone(), PAGE)).await?;
        seconds[1].push(started.elapsed().as_secs_f64());
        check("a page's length", PAGE as i64, page.items.len() as i64)?;
    }
    Ok(seconds.map(median))
}

/// Each account is a row, and has two events.
pub async fn scale(store: Store) -> Outcome<Row> {
    let sizes = [10_000, 100_000, 1_000_000];
    let mut stores = Vec::new();
    let mut peaks = Vec::new();
    for rows in sizes {
        let place = Place::new(store)?;
        let url = place.url()?;
        peak_of(&["--fill", &url, &rows.to_string()])?;
        // The first run builds the view, and the second only starts.
        peaks.push([peak_of(&["--view", &url])?, peak_of(&["--view", &url])?]);
        eprint!(".");
        stores.push((place, url));
    }
    stores[0].0.settle().await?;

    let mut restarts = [Vec::new(), Vec::new()];
    for kind in [0, 1].repeat(ROUNDS * 3) {
        restarts[kind].push(restart(&stores[kind + 1].1).await?);
    }
    let mut apps = Vec::new();
    for index in [0, 2] {
        let app = start(&stores[index].1, true).await?;
        apps.push((places_in(&app, sizes[index]).await?, app));
    }
    let mut gets = [Vec::new(), Vec::new()];
    let mut pages = [Vec::new(), Vec::new()];
    for kind in [0, 1].repeat(ROUNDS) {
        let [get, page] = reads(&apps[kind].1, &apps[kind].0).await?;
        gets[kind].push(get);
        pages[kind].push(page);
    }
    for (_, app) in apps {
        app.shutdown().await?;
    }
    for (place, _) in stores {
        place.remove().await?;
    }
    let [get, page, restart] = [gets, pages, restarts].map(|seconds| seconds.map(median));
    let compared =
        |[small, large]: [f64; 2]| format!("{:.2} ms, {:.2} ×", large * 1e3, large / small);
    let note = format!(
        "get {}; page {}; restart {}; a build peaks at {} MB, then {} MB; a restart at {} MB, then {} MB",
        compared(get),
        compared(page),
        compared(restart),
        peaks[1][0],
        peaks[2][0],
        peaks[1][1],
        peaks[2][1],
    );
    Ok(row(Pick::ViewScale, store, 1.0 / get[1], note))
}
