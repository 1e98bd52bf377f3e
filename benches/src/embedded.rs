//! Tephra, an embedded store with a log of its own, beside `spread` on SQLite. It loads no state and
//! encodes nothing: each append is conditional on the last position of its account's tag.

use std::collections::HashMap;
use std::sync::Arc;

use dewdrop::Uuid;
use futures_util::{StreamExt, TryStreamExt, stream};
use tephra::{
    AppendCondition, Event, EventType, Position, Query, QueryItem, SegmentConfig, SegmentSet, Tag,
    Tags, WriteCoordinator, WriteHandle, WriterConfig,
};
use tokio::sync::Mutex;

use crate::Outcome;
use crate::measure::{self, PRELOADED_ACCOUNTS, PRELOADED_EVENTS, check};
use crate::place::{Place, Store};

/// As much as Dewdrop's payload and metadata together.
const PAYLOAD: [u8; 380] = [b'x'; 380];
const SEGMENT_BYTES: usize = 256 << 20;

pub struct Tephra {
    place: Place,
    coordinator: WriteCoordinator,
    handle: WriteHandle,
}

fn tags_of(account: Uuid) -> Outcome<Tags> {
    Ok(Tags::new([Tag::new(format!("account:{account}"))?])?)
}

fn events_of(account: Uuid) -> Outcome<Query> {
    Ok(Query::item(QueryItem::with_tags(tags_of(account)?)))
}

async fn append(
    handle: &WriteHandle,
    account: Uuid,
    count: usize,
    after: Position,
) -> Outcome<Position> {
    let event = Event::new(&EventType::new("Deposited")?, &tags_of(account)?, &PAYLOAD)?;
    let condition = AppendCondition::new(events_of(account)?).after(after);
    Ok(handle.append_async(vec![event; count], Some(condition)).await?.last)
}

impl Tephra {
    pub async fn preloaded() -> Outcome<Self> {
        let place = Place::new(Store::Sqlite)?;
        let segments = SegmentSet::open(place.file(), SegmentConfig::new(SEGMENT_BYTES))?;
        let (coordinator, handle) = WriteCoordinator::start(segments, WriterConfig::default())?;
        let count = PRELOADED_EVENTS / PRELOADED_ACCOUNTS;
        stream::iter(measure::new_accounts(PRELOADED_ACCOUNTS))
            .map(|account| append(&handle, account, count, Position::ZERO))
            .buffer_unordered(1024)
            .try_for_each(async |_| Ok(()))
            .await?;
        Ok(Self { place, coordinator, handle })
    }

    pub async fn load(&self, accounts: &[Uuid]) -> Outcome<f64> {
        let opened = accounts.iter().map(async |&account| {
            let position = append(&self.handle, account, 1, Position::ZERO).await?;
            Outcome::Ok((account, Mutex::new(position)))
        });
        let opened = futures_util::future::try_join_all(opened).await?;
        let shared = Arc::new((self.handle.clone(), HashMap::<_, _>::from_iter(opened)));
        let load = measure::load(accounts, move |account| {
            let shared = shared.clone();
            async move {
                let mut last = shared.1[&account].lock().await;
                append(&shared.0, account, 1, *last).await.map(|position| *last = position).is_ok()
            }
        })
        .await?;
        check("the number of Tephra's failed appends", 0, load.failed as i64)?;
        for (&account, &deposits) in &load.deposits {
            let query = events_of(account)?;
            let mut events = self.handle.read(&query, Position::ZERO, None);
            let mut count = 0;
            while let Some(event) = events.next() {
                count += event.map(|_| 1)?;
            }
            check("the number of an account's events in Tephra", deposits + 1, count)?;
        }
        Ok(load.rate)
    }

    pub async fn remove(self) -> Outcome {
        drop(self.handle);
        self.coordinator.shutdown();
        self.place.remove().await
    }
}
