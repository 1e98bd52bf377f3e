//! What is known of where an event type comes from, which decides whether the outside may publish it,
//! and what is warned of.

use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Default)]
pub(crate) struct Origin {
    /// Set at start, or later: no macro can see what an `Events` list holds.
    is_aggregates: AtomicBool,
    has_had_foreign_id: AtomicBool,
    /// The bounded contexts whose modules hold the type.
    #[cfg(feature = "edge")]
    pub contexts: Vec<String>,
}

impl Origin {
    /// Whether an aggregate or a decision, in any tenant, is known to store it.
    pub(crate) fn is_aggregates(&self) -> bool {
        self.is_aggregates.load(Ordering::Relaxed)
    }

    /// Notes that an aggregate stores it with an id that is not its own. Gives whether that is new.
    pub(crate) fn note_foreign_id(&self) -> bool {
        !self.has_had_foreign_id.swap(true, Ordering::Relaxed)
    }

    pub(crate) fn note_aggregate(&self) {
        // Reading first spares each command a write to memory that all threads share.
        if !self.is_aggregates() {
            self.is_aggregates.store(true, Ordering::Relaxed);
        }
    }
}
