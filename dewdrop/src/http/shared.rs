//! What all routes of one gateway share.

use std::sync::Arc;
use std::time::Duration;

use super::access::AccessRules;
use super::browsers::Origins;
use super::live::Streams;
use super::memory::Memory;
use super::prometheus::Prometheus;
use super::remote::Remote;
use super::samples::Samples;
use crate::__private::edge::WaitLimits;
use crate::Dewdrop;

pub(super) struct Shared {
    pub app: Dewdrop,
    pub rules: AccessRules,
    pub remote: Remote,
    pub streams: Streams,
    pub origins: Origins,
    pub memory: Memory,
    /// The time limit for a request's body, the authenticator, a remote handler, and a wait for
    /// memory.
    pub timeout: Duration,
    /// How long a command may wait for a busy aggregate of this application.
    pub wait: WaitLimits,
    pub samples: Samples,
    pub prometheus: Option<Prometheus>,
}

pub(super) type State = axum::extract::State<Arc<Shared>>;
