//! The processor: it follows the log with a lease and a stored checkpoint, fires timers, retries
//! failures and parks dead letters.
//!
//! Invariant: a checkpoint passes an event only once that event is handled, skipped or parked. A
//! worker moves a checkpoint only while its node holds the segment, and a reset only while no node
//! does.
//!
//! A [`runner`] is one processor's reading of one log, and its [`state`] is the slot that all nodes
//! share. On each node a [`coordinator`] claims segments there and starts a [`worker`] for each,
//! which hands events, timers and dead letters to a [`consumer`]. [`releases`] covers the events
//! that only another release of the program handles.

mod consumer;
pub(crate) mod control;
mod coordinator;
pub(crate) mod dead_nodes;
pub(crate) mod definition;
pub(crate) mod handlers;
pub(crate) mod input;
pub(crate) mod input_record;
pub(crate) mod letter_control;
pub(crate) mod letters;
mod parked;
mod prepare;
mod progress;
mod releases;
mod runner;
pub(crate) mod state;
mod state_slot;
pub(crate) mod status;
mod view_progress;
pub(crate) mod worker;

pub(crate) use self::consumer::{
    Consumer, Dispatcher, OutboxConsumer, Transactional, ViewPlace, WorkError,
};
pub(crate) use self::definition::{
    FieldText, HandlerFn, LifecycleHandler, ProcessorDefinition, ProcessorHandler, ProcessorSpec,
};
pub(crate) use self::handlers::HandlerSet;
pub(crate) use self::letters::DeadLetter;
pub(crate) use self::prepare::Arrival;
pub(crate) use self::runner::{Reached, Runner, RunnerParts};
pub(crate) use self::state::{Checkpoint, ProcessorState, Segment};
pub(crate) use self::status::{Gauges, ProcessorStatus};
