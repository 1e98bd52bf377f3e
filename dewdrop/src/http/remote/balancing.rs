//! Chooses among the handlers that are registered for one name.

use super::registration::Registration;
use crate::Uuid;

/// Picks a handler at random, weighted by load factor. One routing key always gets the same
/// handler.
pub(super) fn choose(
    handlers: Vec<Registration>,
    routing_key: Option<&str>,
) -> Option<Registration> {
    let key =
        routing_key.map_or_else(Uuid::new_v4, |key| Uuid::new_v5(&Uuid::nil(), key.as_bytes()));
    // The weighted form of rendezvous hashing, so that a new handler moves only its own share.
    let score = |handler: &Registration| {
        let draw = (f64::from(Uuid::new_v5(&key, handler.id.as_bytes()).as_fields().0) + 0.5)
            / 2_f64.powi(32);
        -f64::from(handler.load_factor.unwrap_or(100)) / draw.ln()
    };
    handlers.into_iter().max_by(|a, b| score(a).total_cmp(&score(b)))
}
