//! An event as an AMQP message: its payload is the body, and its metadata are headers.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use lapin::BasicProperties;
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable};

use super::short;
use crate::__private::edge::Edge;
use crate::store::EventData;
use crate::{AnyEvent, Error, ErrorKind, Uuid};

const STREAM: &str = "dewdrop-stream";
const REVISION: &str = "dewdrop-revision";
const MICROS: &str = "dewdrop-microseconds";
/// A frame has 128 KiB, unless the broker is told otherwise.
const HEADER_BYTES: usize = 120 << 10;
const PERSISTENT: u8 = 2;
const BODY_BYTES: usize = 4 << 20;
/// The end of the year 9999.
const LAST_MICROS: u64 = 253_402_300_799_000_000;

pub(super) fn properties(event: &AnyEvent) -> Result<BasicProperties, Error> {
    let time = event.timestamp().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let metadata = Edge::metadata_of(event);
    let content_type =
        ["dewdropContentType", "contentType"].iter().find_map(|key| metadata.get(*key));
    let content_type =
        short("a content type", content_type.map_or("application/json", String::as_str))?;
    let place = [
        (STREAM, event.stream().to_owned()),
        (REVISION, event.revision().to_string()),
        (MICROS, time.as_micros().to_string()),
    ];
    let mut headers = FieldTable::default();
    let mut size = 0;
    for (key, value) in
        metadata.into_iter().chain(place.map(|(key, value)| (key.to_owned(), value)))
    {
        size += key.len() + value.len() + 6;
        // RabbitMQ routes by these two, and closes the channel if they are text.
        if key != "CC" && key != "BCC" {
            headers.insert(short("a metadata key", &key)?, AMQPValue::LongString(value.into()));
        }
    }
    if size > HEADER_BYTES {
        return Err(Error::new(
            ErrorKind::Invalid,
            format!("the metadata of the {event} does not fit an AMQP frame"),
        ));
    }
    Ok(BasicProperties::default()
        .with_message_id(short("an id", &event.id().to_string())?)
        .with_type(short("an event's type", event.event_type())?)
        .with_content_type(content_type)
        .with_timestamp(time.as_secs())
        .with_delivery_mode(PERSISTENT)
        .with_headers(headers))
}

/// Its stream, its revision and its data. What another program's message lacks gets a default.
pub(super) fn event(queue: &str, delivery: &Delivery) -> Result<(String, u64, EventData), Error> {
    if delivery.data.len() > BODY_BYTES {
        return Err(Error::new(
            ErrorKind::Invalid,
            format!("an event has at most {BODY_BYTES} bytes"),
        ));
    }
    let properties = &delivery.properties;
    let text = |value: &AMQPValue| {
        value.as_long_string().map(|text| String::from_utf8_lossy(text.as_bytes()).into_owned())
    };
    let headers = properties.headers().iter().flat_map(FieldTable::inner);
    let mut metadata: BTreeMap<_, _> =
        headers.filter_map(|(key, value)| Some((key.as_str(), text(value)?))).collect();
    let stream = metadata
        .remove(STREAM)
        .filter(|stream| stream.len() <= 255 && !stream.contains(char::is_control));
    let [revision, micros] =
        [REVISION, MICROS].map(|key| metadata.remove(key)?.parse::<u64>().ok());
    let time =
        micros.filter(|micros| *micros <= LAST_MICROS).map_or_else(SystemTime::now, |micros| {
            SystemTime::UNIX_EPOCH + Duration::from_micros(micros)
        });
    let id = properties.message_id().as_ref().map_or_else(Uuid::new_v4, |id| {
        id.as_str().parse().unwrap_or_else(|_| Uuid::new_v5(&Uuid::nil(), id.as_str().as_bytes()))
    });
    let event_type = properties.kind().as_ref().unwrap_or(&delivery.routing_key).as_str();
    let data = EventData::new(
        id,
        event_type,
        time,
        &delivery.data,
        serde_json::json!(metadata).to_string().as_bytes(),
    );
    Ok((stream.unwrap_or_else(|| format!("_queue-{queue}")), revision.unwrap_or(0), data))
}
