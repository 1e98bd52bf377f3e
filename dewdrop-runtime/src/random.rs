//! New ids, which a simulation can make repeatable.

use std::cell::Cell;

use uuid::Uuid;

thread_local!(static IS_SEEDED: Cell<bool> = const { Cell::new(false) });

/// Makes this thread's ids and jitter follow from `seed`.
pub fn seed_thread(seed: u64) {
    IS_SEEDED.set(true);
    fastrand::seed(seed);
}

pub(crate) fn id() -> Uuid {
    if IS_SEEDED.get() {
        return uuid::Builder::from_random_bytes(fastrand::u128(..).to_le_bytes()).into_uuid();
    }
    Uuid::new_v4()
}

/// Ids that sort as they were made.
pub(crate) fn ordered_id() -> Uuid {
    if IS_SEEDED.get() { id() } else { Uuid::now_v7() }
}
