//! Sagas: a processor whose sequences are slots, each holding state, deadlines and unsent effects.
//!
//! Invariant: each event up to the router's place in the log has been handled by every [`record`]
//! that a serial run would give it to, or waits for that record as a dead letter. What is stored is
//! always a prefix of the steps. Index entries and timers are only hints: the record decides.
//!
//! One [`router`] serves a [`saga_type`]. It loads a [`window`] of records, finds each event's
//! [`route`] and each record's [`plan`], and runs each [`step`] into a [`draft`]. It then makes one
//! [`commit`], and goes on with [`sending`]. A [`retry`] routes a letter again as of its own place,
//! and queues the events that its saga has [`missed`].

pub(crate) mod associations;
mod commit;
mod consumer;
pub(crate) mod context;
mod deadlines;
pub(crate) mod definition;
mod draft;
mod event_index;
mod in_record;
mod look_ahead;
mod missed;
mod parking;
mod plan;
pub(crate) mod record;
mod retry;
mod route;
mod router;
mod saga_type;
mod sending;
mod state;
mod step;
mod tidy;
mod window;

pub(crate) use self::saga_type::SagaType;
