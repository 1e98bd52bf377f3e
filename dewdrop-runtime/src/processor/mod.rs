//! The processor: a feed, a lease and a checkpoint, with retries and dead letters.
//!
//! A [`runner`] is one processor's reading of one log. Its [`state`] is the slot that all nodes
//! share. On each node a [`coordinator`] claims segments there and starts a [`worker`] for each,
//! which hands events, timers and letters to a [`consumer`].

mod consumer;
pub(crate) mod control;
mod coordinator;
pub(crate) mod definition;
pub(crate) mod handlers;
pub(crate) mod letter_control;
pub(crate) mod letters;
mod prepare;
mod progress;
mod runner;
pub(crate) mod state;
mod state_slot;
pub(crate) mod status;
pub(crate) mod worker;

pub(crate) use self::consumer::{Consumer, OutboxConsumer, Transactional, WorkError};
pub(crate) use self::definition::{
    FieldText, Lending, LifecycleHandler, ProcessorDefinition, ProcessorHandler, ProcessorSpec,
};
pub(crate) use self::handlers::HandlerSet;
pub(crate) use self::letters::DeadLetter;
pub(crate) use self::runner::{Runner, RunnerParts};
pub(crate) use self::state::{Checkpoint, ProcessorState, Segment};
pub(crate) use self::status::{Gauges, ProcessorStatus};
