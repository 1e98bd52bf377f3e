//! Dewdrop against cqrs-es, disintegrate and the bare driver. Start it with `benches/run`.

mod alone;
mod bank;
mod batches;
mod check;
mod compare;
mod compile;
mod courses;
mod decisions;
mod decisions_peer;
mod deployed;
mod embedded;
mod http;
mod limit;
mod measure;
mod nodes;
mod ours;
mod overload;
mod peer;
mod personal;
mod place;
mod report;
mod sagas;
mod tables;
mod tenants;
mod views;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

use crate::place::Store;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone, Copy, PartialEq, Debug, ValueEnum)]
enum Pick {
    Whole,
    WholeSingle,
    WholeSql,
    Keyed,
    Decide,
    DecideHot,
    DecideScale,
    TagIndex,
    PersonalSpread,
    PersonalReplay,
    Subjects,
    Overload,
    Nodes,
    NodesShared,
    NodesHot,
    Spread,
    Hot,
    Single,
    Long,
    Replay,
    Table,
    View,
    ViewScale,
    Http,
    FollowUp,
    Saga,
    Deadlines,
    OpenSagas,
    Transfers,
    Sagas,
    Query,
    Delivery,
    Snapshot,
    Scale,
    Check,
    Compile,
    // Last, since it leaves PostgreSQL with thousands of tables to look after.
    Tenants,
    Sqlite,
    Postgres,
}

/// Measures Dewdrop, cqrs-es 0.5 and the bare driver, interleaved.
#[derive(Parser)]
#[command(name = "benches/run", bin_name = "benches/run")]
struct Arguments {
    /// Workloads and stores; with none of a kind, all of it
    picks: Vec<Pick>,
    /// A workload or a store, as above
    #[arg(long, aliases = ["store"])]
    workload: Vec<Pick>,
    /// Print one line of JSON for each result, and no table
    #[arg(long)]
    json: bool,
    /// Also draw the comparison, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Fills the store at a URL for `scale`, in a process whose memory is its own
    #[arg(long, hide = true, num_args = 2)]
    fill: Vec<String>,
    /// Checks the store at a URL for `check`, in a process whose memory is its own
    #[arg(long, hide = true, num_args = 2)]
    check: Vec<String>,
    /// Opens sagas in the store at a URL for `open-sagas`, in a process whose memory is its own
    #[arg(long, hide = true, num_args = 2)]
    open_sagas: Vec<String>,
    /// Makes subjects in the store at a URL for `subjects`, in a process whose memory is its own
    #[arg(long, hide = true, num_args = 2)]
    subjects: Vec<String>,
    /// Brings the view in the store at a URL up to date, in a process whose memory is its own
    #[arg(long, hide = true)]
    view: Option<String>,
    /// Overloads the store at a URL for some seconds, in a process whose memory is its own
    #[arg(long, hide = true, num_args = 3)]
    overload: Vec<String>,
    /// Serves the tenants at a URL, in a process of their own
    #[arg(long, hide = true)]
    tenants: Option<String>,
}

#[tokio::main]
async fn main() -> Outcome {
    let mut arguments = Arguments::parse();
    if let [url, accounts] = arguments.fill.as_slice() {
        return alone::fill(url, accounts.parse()?).await;
    }
    if let [url, events] = arguments.check.as_slice() {
        return check::alone(url, events.parse()?).await;
    }
    if let [url, count] = arguments.open_sagas.as_slice() {
        return batches::fill(url, count.parse()?).await;
    }
    if let [url, count] = arguments.subjects.as_slice() {
        return personal::fill(url, count.parse()?).await;
    }
    if let [url, rate, seconds] = arguments.overload.as_slice() {
        return overload::alone(url, rate.parse()?, seconds.parse()?).await;
    }
    if let Some(url) = &arguments.view {
        return views::alone(url).await;
    }
    if let Some(url) = &arguments.tenants {
        return tenants::serve(url).await;
    }
    arguments.picks.append(&mut arguments.workload);
    let (all_workloads, all_stores) = Pick::value_variants().split_at(Pick::Sqlite as usize);
    let picked = |all: &[Pick]| -> Vec<Pick> {
        let is_open = all.iter().all(|pick| !arguments.picks.contains(pick));
        all.iter().copied().filter(|pick| is_open || arguments.picks.contains(pick)).collect()
    };
    let mut rows = Vec::new();
    for workload in picked(all_workloads) {
        for store in picked(all_stores) {
            let store = if store == Pick::Sqlite { Store::Sqlite } else { Store::Postgres };
            let has_nodes = matches!(workload, Pick::Nodes | Pick::NodesShared | Pick::NodesHot);
            if has_nodes && store == Store::Sqlite {
                continue;
            }
            eprint!("{} on {} ", workload.name(), store.name());
            let started = std::time::Instant::now();
            let row = match workload {
                Pick::Whole | Pick::WholeSingle | Pick::WholeSql | Pick::Keyed => {
                    deployed::run(workload, store).await?
                }
                Pick::Decide | Pick::DecideHot => {
                    decisions::against_spread(workload, store).await?
                }
                Pick::DecideScale => decisions::scale(store).await?,
                Pick::TagIndex => decisions::index(store).await?,
                Pick::PersonalSpread | Pick::PersonalReplay => {
                    personal::against_plain(workload, store).await?
                }
                Pick::Subjects => personal::scale(store).await?,
                Pick::Overload => overload::run(store).await?,
                _ if has_nodes => nodes::run(workload).await?,
                Pick::View => views::against_table(store).await?,
                Pick::ViewScale => views::scale(store).await?,
                Pick::Http => http::spread(store).await?,
                Pick::Saga | Pick::FollowUp => batches::against_spread(workload, store).await?,
                Pick::Deadlines => batches::deadlines(store).await?,
                Pick::OpenSagas => batches::open_sagas(store).await?,
                Pick::Transfers => sagas::transfers(store).await?,
                Pick::Sagas => sagas::scale(store).await?,
                Pick::Tenants => tenants::run(store).await?,
                Pick::Query => alone::query(store).await?,
                Pick::Delivery => alone::delivery(store).await?,
                Pick::Snapshot => alone::snapshot(store).await?,
                Pick::Scale => alone::scale(store).await?,
                Pick::Check => check::against_replay(store).await?,
                Pick::Compile => compile::recheck(store)?,
                _ => compare::run(workload, store).await?,
            };
            eprintln!(" {:.1}/s, in {:.0?}", row.dewdrop, started.elapsed());
            if arguments.json {
                println!("{}", row.json());
            }
            rows.push(row);
            // No store is involved in compiling.
            if workload == Pick::Compile {
                break;
            }
        }
    }
    if !arguments.json {
        print!("\n{}", report::table(&rows));
    }
    if let Some(file) = arguments.chart {
        std::fs::write(file, report::chart(&rows))?;
    }
    Ok(())
}

impl Pick {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}
