//! Refuses a server that is too old.
//!
//! Before 21.10 a filtered read of `$all` fails. Before 22.6 a read of a stream gives no positions,
//! without which a query cannot wait for a write.

use eventstore::{ReadAllOptions, StreamPosition, SubscriptionFilter};

use super::client::Server;
use super::record;
use crate::error::Error;
use crate::store::Direction;

const LEAST: (usize, usize) = (22, 6);

pub(super) async fn check(server: &Server) -> Result<(), Error> {
    let found = match server.version().await? {
        version if version >= LEAST => return Ok(()),
        // It does not say, as no server before 21.10 does.
        (0, _) if has_what_is_needed(server).await? => return Ok(()),
        (0, _) => "is too old".to_owned(),
        (major, minor) => format!("has version {major}.{minor}"),
    };
    Err(Error::configuration(format!(
        "{} {found}, and Dewdrop needs {}.{} or later; upgrade the server, which keeps its data",
        server.place, LEAST.0, LEAST.1
    )))
}

async fn has_what_is_needed(server: &Server) -> Result<bool, Error> {
    let from_end = || ReadAllOptions::default().position(StreamPosition::End);
    let filter = SubscriptionFilter::on_event_type().exclude_system_events();
    let Ok(filtered) = server.read_all(from_end().filter(filter), None, 1).await else {
        // Unless this fails too, the server is up and the filter is why.
        return Ok(server.read_all(from_end(), None, 1).await.map(|_| false)?);
    };
    // A legacy transaction's records have no position in their stream on any version.
    let last = filtered.records.iter().find(|last| last.position.commit == last.position.prepare);
    let Some(stream) = last.and_then(record::panic_free_name) else { return Ok(true) };
    let from = StreamPosition::Position(last.map_or(0, |last| last.revision));
    let in_stream = server.read_stream(stream, Direction::Forward, from, 1).await;
    Ok(!in_stream
        .is_ok_and(|chunk| chunk.records.iter().any(|same| same.position.commit == u64::MAX)))
}
