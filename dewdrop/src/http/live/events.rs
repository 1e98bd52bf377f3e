//! The stream of exposed events. It misses none, however slow its reader: an event whose buffer was
//! dropped is read and encoded again, and sending resumes at the byte where it stopped.

use std::sync::Arc;

use axum::http::HeaderMap;
use axum::response::Response;

use super::output::{FRAMING_BYTES, OWN_BYTES, Output, failure_item, respond, write_item};
use super::permits::StreamPermit;
use crate::__private::edge::{Busy, Edge, Followed, Follower};
use crate::http::access::{Action, Caller};
use crate::http::failure::Failure;
use crate::http::input::{self, BATCH_ITEMS, Parameters, check_name};
use crate::http::memory::{Buffer, Reservation};
use crate::http::synapse::outward::{aggregate_id, for_caller};
use crate::{AnyEvent, Error, ErrorKind, MessageKind, Position, Uuid};

/// The aggregate id that the `authorize` hook gets for an event with no aggregate. A hook that
/// allows only its callers' own ids thus hides such events too.
const NO_AGGREGATE: &str = "null";
/// How many events one read asks for: at first, and at most.
const FIRST_READ: usize = 16;
const LARGEST_READ: usize = 1024;

pub(super) async fn open(
    caller: Caller,
    parameters: Parameters,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let given = parameters.text("names");
    let names = given.split(',').filter(|name| !name.is_empty()).take(BATCH_ITEMS + 1);
    let names: Vec<_> = names.map(str::to_owned).collect();
    if names.len() > BATCH_ITEMS {
        return Err(Failure::invalid(format!("`names` has at most {BATCH_ITEMS} names")));
    }
    for name in &names {
        check_name("a name", name)?;
        caller.check(Action::ReadEvent, name)?;
        if caller.edge.exposure(MessageKind::Event, name).is_none() && caller.edge.knows_event(name)
        {
            return Err(Failure::not_found(format!("{name:?} is not exposed")));
        }
    }
    let last = input::header(&headers, "last-event-id").filter(|id| !id.is_empty());
    let after = input::parse::<u64>("Last-Event-ID", last.or(parameters.get("after")))?;
    let stream_permit = StreamPermit::take(&caller, 4 * given.len() + 64 * names.len())?;
    let head = caller.edge.store().head().await?;
    let after = after.map_or(head, Position::from);
    let follower = caller.edge.follow(caller.edge.filter_for(&names))?;
    let reader =
        EventReader { caller, follower, sent: Sent { after, more: 0 }, read_size: FIRST_READ };
    Ok(respond(stream_permit, async move |output| {
        // The id lets a reader who is cut off before its first event resume from here.
        output.send(format!("id: {after}\n: open\n\n").as_bytes()).await?;
        if after > head {
            let message = "the log ends before this position, as after a restore, so the events up \
                           to it will be passed over; start again without it";
            output.send(&failure_item(Error::new(ErrorKind::Conflict, message))).await?;
        }
        reader.run(&output).await
    }))
}

/// How far a stream has got.
#[derive(Clone, Copy)]
struct Sent {
    after: Position,
    /// How many events past `after` are done too. On KurrentDB, several events may share a
    /// position.
    more: usize,
}

/// What goes out next.
enum Part {
    Items(Vec<u8>),
    /// One large event, and how far the stream has got once that is sent.
    Large(Arc<Buffer>, Sent),
}

/// Whether an event has joined the items that go out next.
enum Added {
    Yes,
    /// The items so far have to be sent first.
    Later,
    /// The event is too large to join, and no items are waiting, so it goes out in its own buffer.
    Apart(Arc<Buffer>),
}

/// A large event, by its buffer's key and size.
type Large = (Uuid, usize);

struct EventReader {
    caller: Caller,
    follower: Follower,
    sent: Sent,
    read_size: usize,
}

impl EventReader {
    async fn run(mut self, output: &Output) -> Option<()> {
        // An event that is partly sent, and how many of its bytes have gone out.
        let mut begun: Option<(Large, usize)> = None;
        loop {
            match self.follower.wait_past(self.sent.after).await {
                Ok(true) => {}
                Err(error) if begun.is_none() => return output.send(&failure_item(error)).await,
                _ => return None,
            }
            match self.next_part().await {
                Err(error) if error.downcast_ref::<Busy>().is_some() => {
                    tokio::time::sleep(self.caller.shared.timeout / 10).await;
                }
                Ok(Part::Large(buffer, sent))
                    if begun.is_none_or(|(large, _)| large == (buffer.key, buffer.size)) =>
                {
                    let offset = begun.take().map_or(0, |(_, offset)| offset);
                    match output.send_buffer(&buffer, offset).await? {
                        offset if offset == buffer.size => self.sent = sent,
                        offset => begun = Some(((buffer.key, buffer.size), offset)),
                    }
                    tokio::task::yield_now().await;
                }
                Ok(Part::Items(items)) if begun.is_none() => output.send(&items).await?,
                Err(error) if begun.is_none() => output.send(&failure_item(error)).await?,
                // Nothing else can go out in the middle of an event, so the stream ends and the
                // reader has to reconnect.
                _ => return None,
            }
        }
    }

    async fn next_part(&mut self) -> Result<Part, Error> {
        let mut reservation = self.caller.shared.memory.live.reservation(self.caller.holder);
        // Keeps a buffer that another reader made alive until the event has been read again.
        let mut _found = None;
        loop {
            let after = self.sent.after;
            let count = self.read_size + self.sent.more;
            let (page, events) = match self.follower.recent(after, count) {
                Some(events) => (None, events),
                None => {
                    let page = self.caller.page().await?;
                    (Some(page), self.follower.read(after, count).await?)
                }
            };
            let (key, size) = match self.encode(events, &mut reservation) {
                Ok(part) => return Ok(part),
                Err(lacking) => lacking,
            };
            drop(page);
            _found = reservation.reserve_or_find(size, key).await?;
        }
    }

    /// Encodes as many of the events as fit in one part. If a large event has no memory, this fails
    /// with that event's key and size.
    fn encode(
        &mut self,
        (events, next): Followed,
        reservation: &mut Reservation,
    ) -> Result<Part, Large> {
        let mut events = events.into_iter().skip(self.sent.more).enumerate().peekable();
        let mut items = Vec::new();
        let asked = self.read_size;
        while let Some((index, event)) = events.next() {
            // Events past the one where this loop stops are read again, so the next read asks for
            // no more than were used.
            self.read_size = index + 1;
            let sent = match events.peek() {
                Some((_, following)) if following.position() == event.position() => {
                    Sent { more: self.sent.more + 1, ..self.sent }
                }
                _ => Sent { after: event.position(), more: 0 },
            };
            if self.may_see(&event) {
                match self.add(&event, &mut items, reservation)? {
                    Added::Yes => {}
                    Added::Later => return Ok(Part::Items(items)),
                    Added::Apart(buffer) => return Ok(Part::Large(buffer, sent)),
                }
            }
            self.sent = sent;
        }
        (self.sent, self.read_size) = (Sent { after: next, more: 0 }, LARGEST_READ.min(2 * asked));
        Ok(Part::Items(items))
    }

    fn may_see(&self, event: &AnyEvent) -> bool {
        let id = || aggregate_id(&self.caller.edge, event).unwrap_or(NO_AGGREGATE);
        self.caller.may_read(event) && self.caller.allows(Action::ReadAggregate, id())
    }

    fn add(
        &self,
        event: &AnyEvent,
        items: &mut Vec<u8>,
        reservation: &mut Reservation,
    ) -> Result<Added, Large> {
        // Counted before the encoding, so that no buffer has a value which its key says is erased.
        let erased = Edge::erased_subjects(event);
        let key = || {
            let place = format!("{}/{}/{erased}", self.caller.edge.tenant(), event.position());
            Uuid::new_v5(&event.id(), place.as_bytes())
        };
        // Text can grow to six times its size. A shared buffer spares each reader the encoding.
        if event.payload().len() > OWN_BYTES / 6 {
            let live = &self.caller.shared.memory.live;
            let key = key();
            match (live.find(key), live.wanted_size(key)) {
                (None, None) => {}
                _ if !items.is_empty() => return Ok(Added::Later),
                (Some(buffer), _) => return Ok(Added::Apart(buffer)),
                (None, Some(size)) if !reservation.try_reserve(size) => return Err((key, size)),
                (None, Some(_)) => {}
            }
        }
        let message = match for_caller(&self.caller, event) {
            Ok(Some(message)) => message,
            Ok(None) => return Ok(Added::Yes),
            Err(_) if !items.is_empty() => return Ok(Added::Later),
            Err(error) => {
                *items = failure_item(error);
                return Ok(Added::Yes);
            }
        };
        let json = message.as_json();
        let id = format!("id: {}\n", event.position());
        let size = json.size() + FRAMING_BYTES;
        if items.len() + size <= OWN_BYTES {
            write_item(items, &id, |text| json.write(text));
            Ok(Added::Yes)
        } else if !items.is_empty() {
            Ok(Added::Later)
        } else if let Some(buffer) = self.caller.shared.memory.live.find(key()) {
            Ok(Added::Apart(buffer))
        } else if reservation.try_add(size) {
            let mut item = Vec::with_capacity(size);
            let spare = reservation.another();
            write_item(&mut item, &id, |text| json.write(text));
            Ok(Added::Apart(std::mem::replace(reservation, spare).store(key(), item)))
        } else {
            Err((key(), size))
        }
    }
}
