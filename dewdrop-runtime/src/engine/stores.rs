//! Opens and closes an engine's stores.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;

use crate::error::Error;
use crate::handler::Services;
use crate::store::{OpenMode, OpenStores, Opener, Store, StoreSource};

/// The stores of one engine.
#[derive(Clone)]
pub(crate) struct Stores {
    /// The store that has the log.
    pub main: Arc<dyn Store>,
    /// The databases of the models that have their own, by the model's name.
    pub databases: BTreeMap<String, Arc<dyn Store>>,
    /// The key store, if that is not `main`.
    pub keys: Option<Arc<dyn Store>>,
    /// The stores that the engine must close. A store that was given as a value is left open, since
    /// it may serve other applications too.
    pub owned: Vec<Arc<dyn Store>>,
}

/// The stores and services that an engine runs on. They are opened before the engine, since two
/// contexts may each follow the other's log.
#[derive(Clone)]
pub(crate) struct Storage {
    pub services: Arc<Services>,
    pub stores: Stores,
}

impl Stores {
    /// The main store and the models' databases, each once.
    pub(crate) fn distinct(&self) -> Vec<&Arc<dyn Store>> {
        let mut all = vec![&self.main];
        for database in self.databases.values() {
            if !all.iter().any(|known| Arc::ptr_eq(known, database)) {
                all.push(database);
            }
        }
        all
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        let closings: Vec<_> = self.owned.iter().map(|store| store.close()).collect();
        Ok(join_all(closings).await.into_iter().collect::<Result<(), _>>()?)
    }

    /// Opens a tenant's store and its models' databases. With `open_stores`, they may be closed
    /// while the tenant is idle. `mode` applies only to the main store, since a model's
    /// database can be rebuilt from the log.
    pub(crate) async fn open(
        source: StoreSource,
        mode: OpenMode,
        databases: Vec<(String, String)>,
        open_stores: Option<&Arc<OpenStores>>,
    ) -> Result<Self, Error> {
        let mut opened = BTreeMap::<String, Arc<dyn Store>>::new();
        let mut open = async |url: String, mode| {
            let store = match (opened.get(&url), open_stores) {
                (Some(store), _) => Arc::clone(store),
                (None, Some(open_stores)) => open_stores.open(&url, mode).await?,
                (None, None) => Opener::default().open(&url, mode, Arc::default()).boxed().await?,
            };
            opened.insert(url, Arc::clone(&store));
            Ok::<_, Error>(store)
        };
        let main = match source {
            StoreSource::Url(url) => open(url, mode).await?,
            StoreSource::Value(store) => store,
        };
        let mut own = BTreeMap::new();
        for (name, url) in databases {
            let failed =
                |error: Error| error.during(format_args!("cannot open the database of `{name}`"));
            let database = open(url, OpenMode::Create).await.map_err(failed)?;
            own.insert(name, database);
        }
        Ok(Self { main, databases: own, keys: None, owned: opened.into_values().collect() })
    }

    /// These stores with a key store. They are closed if that cannot be opened.
    pub(crate) async fn with_key_store(
        mut self,
        source: Option<StoreSource>,
        open_stores: Option<&Arc<OpenStores>>,
    ) -> Result<Self, Error> {
        let Some(source) = source else { return Ok(self) };
        match Self::open(source, OpenMode::Create, Vec::new(), open_stores).await {
            Ok(Self { main, owned, .. }) => {
                self.keys = Some(main).filter(|keys| !Arc::ptr_eq(keys, &self.main));
                self.owned.extend(owned);
                Ok(self)
            }
            Err(error) => self.close().await.and(Err(error.during("cannot open the key store"))),
        }
    }
}
