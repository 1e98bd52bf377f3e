//! Every kind of slot that Dewdrop stores. These texts are part of the stored format. A kind that
//! `transfer/` does not list is left out of a copy.

/// A processor's state. Its key names that processor's other kinds; see [`of_processor`].
pub(crate) const PROCESSOR: &str = "processor";
/// What a processor handles in each release, in the store of the log that it reads.
pub(crate) const INPUTS: &str = "inputs";
/// The names of every release's aggregates and events, in a store that cannot list the stored ones.
pub(crate) const NAMES: &str = "names";
pub(crate) const SNAPSHOT: &str = "snapshot";
/// The directory of tenants, in the store of `_system`.
pub(crate) const TENANTS: &str = "tenants";
/// In the store of `_system`, one for each tenant whose store has been created.
pub(crate) const TENANT_STORE: &str = "tenantStore";
/// One slot that is only ever locked, while a SQL read model makes its tables.
pub(crate) const SETUP: &str = "setup";
/// Written only to check that a write commits, and deleted at once.
pub(crate) const CONFIRMATION: &str = "confirmation";
/// Whether a copy or an import into this store has ended.
pub(crate) const TRANSFER: &str = "copy";
/// The gateway's registrations of remote handlers.
pub const HANDLERS: &str = "handlers";
/// The gateway's routing keys whose commands are under way.
pub const ROUTING: &str = "routing";
/// The gateway's tokens. The stream prefix goes before this kind.
pub const TOKENS: &str = "tokens";
/// One for each generation of a stored view, in the store of its tables.
pub(crate) const VIEW: &str = "view";
/// How many events a generation has numbered. It has the key of that generation's [`VIEW`] slot.
pub(crate) const VIEW_SEQUENCE: &str = "viewSequence";
/// One for each router of sagas, which keeps out the commits of the router before it.
pub(crate) const FENCE: &str = "fence";
/// A node's place in the queue for an aggregate that several nodes write.
pub(crate) const TURN: &str = "turn";
/// One for each running node, which only the console reads.
pub(crate) const NODE: &str = "node";
/// Which keyring the log's personal values are sealed with.
pub(crate) const KEYRING: &str = "keyring";
/// In the key store: a keyring's key for hashes.
pub(crate) const HASH_KEY: &str = "hashKey";
/// In the key store: a subject's key, or its tombstone.
pub(crate) const PERSONAL_KEY: &str = "personalKey";
/// In the key store: which key seals a subject's new values.
pub(crate) const PERSONAL_SUBJECT: &str = "personalSubject";
/// In the key store: how many of the log's erasures are finished.
pub(crate) const ERASURES: &str = "erasures";

pub(crate) const LETTER: &str = "letter";
pub(crate) const TIMER: &str = "timer";
pub(crate) const SAGA: &str = "saga";
pub(crate) const ASSOCIATION: &str = "association";
pub(crate) const ENDED_ASSOCIATION: &str = "endedAssociation";
pub(crate) const CANCELLED: &str = "cancelled";

/// The kind of one processor's own slots, for each of the kinds from [`LETTER`] on.
pub(crate) fn of_processor(kind: &str, processor: &str) -> String {
    format!("{kind}:{processor}")
}
