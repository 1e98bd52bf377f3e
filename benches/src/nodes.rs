//! Many nodes on one PostgreSQL whose flush takes 2 ms, as on a network disk. A node is an application
//! of its own, in this process.

use dewdrop::prelude::*;
use futures_util::future::try_join_all;

use crate::measure::{self, LOAD_COMMANDS, Load, ROUNDS, median, new_accounts, percentile};
use crate::place::{self, Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone, ours, peer};

const NODES: usize = 8;
const CALLERS_PER_NODE: usize = 4;
const CALLERS: usize = NODES * CALLERS_PER_NODE;

/// The rates of some rounds, and their 99th percentiles in milliseconds.
#[derive(Default)]
struct Rounds(Vec<f64>, Vec<f64>);

impl Rounds {
    /// With several `nodes`, the percentile is that of the slowest one's callers.
    fn add(&mut self, load: &Load, nodes: usize) {
        let by_node = load.latencies.chunks(load.latencies.len() / nodes);
        let slowest = by_node.map(|own| percentile(own.concat(), 99)).fold(0.0, f64::max);
        self.0.push(load.rate);
        self.1.push(slowest * 1e3);
    }

    fn medians(self) -> (f64, f64) {
        (median(self.0), median(self.1))
    }
}

pub async fn run(workload: Pick) -> Outcome<Row> {
    let place = ours::preload(Store::Postgres).await?;
    let client = place::connect().await?;
    let role = "ALTER ROLE current_user";
    client
        .batch_execute(&format!("{role} SET commit_delay = 2000; {role} SET commit_siblings = 0"))
        .await?;
    let url = place.url()?;
    let apps = try_join_all((0..NODES).map(|_| ours::start(&url, &["accounts"]))).await?;
    let row = match workload {
        Pick::NodesHot => one_aggregate(&place, &apps).await?,
        _ => many_aggregates(workload, &apps).await?,
    };
    try_join_all(apps.iter().map(Dewdrop::shutdown)).await?;
    client.batch_execute(&format!("{role} RESET ALL")).await?;
    place.remove().await.map(|()| row)
}

/// Each caller's node and accounts. Unless accounts are shared, each has its commands on one node.
fn callers<'a, N>(
    nodes: &'a [N],
    count: usize,
    accounts: &'a [Uuid],
    are_shared: bool,
) -> impl Iterator<Item = (&'a N, &'a [Uuid])> {
    let parts = accounts.chunks(accounts.len().div_ceil(nodes.len())).cycle();
    let parts = parts.map(move |part| if are_shared { accounts } else { part });
    nodes.iter().zip(parts).flat_map(move |one| std::iter::repeat_n(one, count / nodes.len()))
}

async fn round(apps: &[Dewdrop], count: usize, accounts: usize, are_shared: bool) -> Outcome<Load> {
    let accounts = new_accounts(accounts);
    ours::open_all(&apps[0], accounts.iter().copied(), 0).await?;
    let callers = callers(apps, count, &accounts, are_shared).map(|(app, accounts)| {
        let app = app.clone();
        (accounts, move |account| ours::deposit(&app, account))
    });
    let load = measure::load_by(callers.collect(), LOAD_COMMANDS).await?;
    ours::check_load(&apps[0], &load).await.map(|()| load)
}

async fn many_aggregates(workload: Pick, apps: &[Dewdrop]) -> Outcome<Row> {
    let are_shared = workload == Pick::NodesShared;
    let peer_place = Place::new(Store::Postgres)?;
    let mut peers = vec![peer::on_postgres(&peer_place).await?];
    peers.extend(try_join_all((1..NODES).map(|_| peer::node_on_postgres(&peer_place))).await?);
    peer_place.settle().await?;
    let [mut lone, mut one, mut all, mut theirs] = std::array::from_fn(|_| Rounds::default());
    for _ in 0..ROUNDS {
        eprint!(".");
        lone.add(&round(&apps[..1], 1, 1000, are_shared).await?, 1);
        one.add(&round(&apps[..1], CALLERS_PER_NODE, 1000, are_shared).await?, 1);
        all.add(&round(apps, CALLERS, 1000, are_shared).await?, 1);

        let accounts = new_accounts(1000);
        peers[0].open_all(&accounts).await?;
        let callers = callers(&peers, CALLERS, &accounts, are_shared);
        let callers = callers.map(|(peer, accounts)| (accounts, peer.depositor()));
        let load = measure::load_by(callers.collect(), LOAD_COMMANDS).await?;
        peers[0].check_load(&load).await?;
        theirs.add(&load, 1);
    }
    drop(peers);
    peer_place.remove().await?;
    let [(lone, _), (one, one_tail), (rate, tail), (peer, peer_tail)] =
        [lone, one, all, theirs].map(Rounds::medians);
    let note = format!(
        "{:.1} × a lone caller at {lone:.0}/s; one node does {one:.0}/s; 99th percentile {tail:.1} ms, \
         {:.1} × one node's; the peer's is {peer_tail:.1} ms",
        rate / lone,
        tail / one_tail
    );
    Ok(Row { peer: Some(peer), ..alone::row(workload, Store::Postgres, rate, note) })
}

/// All callers send to one aggregate, from four nodes and from one.
async fn one_aggregate(place: &Place, apps: &[Dewdrop]) -> Outcome<Row> {
    place.settle().await?;
    let (mut one, mut four) = (Rounds::default(), Rounds::default());
    for _ in 0..ROUNDS {
        eprint!(".");
        one.add(&round(&apps[..1], CALLERS, 1, true).await?, 1);
        // A node that starves adds too few calls to show among all.
        four.add(&round(&apps[..4], CALLERS, 1, true).await?, 4);
    }
    let [(one, one_tail), (rate, tail)] = [one, four].map(Rounds::medians);
    let note = format!(
        "{:.0}% of one node at {one:.0}/s; 99th percentile {tail:.1} ms, {:.1} × one node's",
        100.0 * rate / one,
        tail / one_tail
    );
    Ok(alone::row(Pick::NodesHot, Store::Postgres, rate, note))
}
