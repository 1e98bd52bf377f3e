//! Lets tenants that are schemas of one database share connections, so that making a tenant active
//! needs no new connection.
//!
//! Only Dewdrop's own statements use these connections, because a handler could leave session state
//! behind for another tenant.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use deadpool::managed::Pool;
use parking_lot::Mutex;

use super::connect::Connector;
use super::url::Keywords;
use crate::error::Error;

const SHARED_CONNECTIONS: usize = 24;

/// One application's shared pools, by everything in a URL but its schema.
#[derive(Clone, Default)]
pub(crate) struct SharedPools(Arc<Mutex<BTreeMap<Keywords, SharedPool>>>);

struct SharedPool {
    first_schema: String,
    pool: Weak<Pool<Connector>>,
}

impl SharedPools {
    /// The database's shared pool. `None` for the first schema that is opened in a database, which
    /// may stay the only one.
    pub(super) fn pool_for(
        &self,
        database: Keywords,
        schema: &str,
        build: impl FnOnce(usize) -> Result<Pool<Connector>, Error>,
    ) -> Result<Option<Arc<Pool<Connector>>>, Error> {
        let mut all = self.0.lock();
        let first = || SharedPool { first_schema: schema.to_owned(), pool: Weak::new() };
        let shared = all.entry(database).or_insert_with(first);
        if shared.first_schema == schema {
            return Ok(None);
        }
        let pool = match shared.pool.upgrade() {
            Some(pool) => pool,
            None => Arc::new(build(SHARED_CONNECTIONS)?),
        };
        shared.pool = Arc::downgrade(&pool);
        Ok(Some(pool))
    }
}
