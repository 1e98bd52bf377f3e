//! Fixed limits on inputs. `docs/guarantees.md` states each of them.

/// One event's payload.
pub(crate) const EVENT_BYTES: usize = 4 << 20;
/// Levels of nesting in one stored value; `serde_json` reads no more than 127.
pub(crate) const NESTING: usize = 100;
/// The events of one command or one append.
pub(crate) const APPEND_EVENTS: usize = 100_000;
/// The payloads and metadata of one command or one append.
pub(crate) const APPEND_BYTES: usize = 64 << 20;
/// An aggregate id as text, or an idempotency key. PostgreSQL indexes hold 2,700 bytes.
pub(crate) const ID_BYTES: usize = 1024;
/// The tags of one event.
pub(crate) const EVENT_TAGS: usize = 10_000;
/// The text of one tag.
pub(crate) const TAG_BYTES: usize = 4096;
/// The models that one command reads.
pub(crate) const DECISION_MODELS: usize = 10_000;
/// How often one command names the same model. Each time after the first reads all its events.
pub(crate) const MODEL_REPEATS: usize = 100;
/// A stream prefix.
pub(crate) const PREFIX_BYTES: usize = 128;
/// The keys and values of one message's metadata.
pub(crate) const METADATA_BYTES: usize = 64 << 10;
/// One snapshot; a larger state is replayed instead.
pub(crate) const SNAPSHOT_BYTES: usize = 64 << 20;
/// One slot, such as a saga's state with its unsent commands.
pub(crate) const SLOT_BYTES: usize = 64 << 20;
/// What one run of a handler sends and schedules, and a saga's associations or deadlines.
pub(crate) const HANDLER_EFFECTS: usize = 10_000;
/// The stored text of an error.
pub(crate) const ERROR_BYTES: usize = 8 << 10;
/// The segments of one processor.
pub(crate) const SEGMENTS: u32 = 256;
/// A store ends a page once it holds this much.
pub(crate) const PAGE_BYTES: usize = 4 << 20;
/// The events asked for in one read.
pub(crate) const PAGE_EVENTS: usize = 2048;
/// One row of a stored view, as JSON. It is above `EVENT_BYTES`, so that any event's values fit.
pub(crate) const ROW_BYTES: usize = 16 << 20;
/// The rows that one read of a table gives.
pub(crate) const TABLE_READ_BYTES: usize = 128 << 20;
/// The keys of one `get_many`.
pub(crate) const TABLE_KEYS: usize = 100_000;
/// The rows that a search passes over.
pub(crate) const TABLE_OFFSET: usize = 100_000;
/// The filters of one search. SQLite joins up to 64 tables, and each `contains` is one.
pub(crate) const FILTERS: usize = 50;
/// The values of one `any_of`.
pub(crate) const FILTER_VALUES: usize = 10_000;
/// The subjects whose values one state is known to hold. Past this, any erasure drops the state.
pub(crate) const TRACKED_SUBJECTS: usize = 10_000;
