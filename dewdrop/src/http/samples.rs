//! The samples of this node's traffic that the console charts.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::__private::edge::Counts;

/// What ended in one stretch of time.
#[derive(Clone)]
pub(super) struct Sample {
    /// Its place among all samples, so that the same ones make up a point in every answer.
    pub number: usize,
    pub ended_at: SystemTime,
    pub length: Duration,
    /// Commands and queries.
    pub counts: [Counts; 2],
}

/// Oldest first.
pub(super) type Samples = Mutex<VecDeque<Sample>>;
