//! `Builder::check`: decodes what a store holds with this program.
//!
//! Invariant: it opens stores only to read them, calls no handler, and holds a few pages at a time.

mod decode;
mod events;
pub(crate) mod report;
mod work;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;

use self::report::{CheckReport, Findings};
use self::work::WorkCheck;
use crate::api::builder::Builder;
use crate::api::start::Checked;
use crate::component::Registry;
use crate::component::names::ProgramNames;
use crate::config::settings::DEFAULT_TENANT;
use crate::engine::config::EngineConfig;
use crate::error::{Error, ErrorKind};
use crate::handler::Unobserved;
use crate::keyring::Keyring;
use crate::message::Naming;
use crate::message::personal::{KeyId, Keys};
use crate::store::url::is_in_memory;
use crate::store::{MemoryStore, OpenMode, Opener, Store, StoreSource, unfinished};
use crate::tenant::listing::{ListedTenant, list_tenants};

/// The program that a store is checked against.
struct Program {
    config: EngineConfig,
    /// First the components that belong to no context, and then those of each context.
    contexts: Vec<(Registry, ProgramNames)>,
}

/// One tenant's data in a store.
#[derive(Clone)]
struct Owner {
    /// `None` in an application with no tenants.
    tenant: Option<String>,
    naming: Naming,
    /// An index into the program's contexts.
    context: usize,
    /// Set once the tenant's store is open.
    keyring: Option<Arc<Keyring>>,
}

impl Owner {
    /// Those of these keys that the tenant has.
    async fn keys(&self, ids: Vec<KeyId>) -> Result<Keys, Error> {
        let Some(keyring) = &self.keyring else { return Ok(Keys::None) };
        keyring.keys(ids).await
    }

    /// The words that end an example, if there are tenants.
    fn described(&self) -> String {
        self.tenant.as_ref().map(|name| format!(", in the tenant {name:?}")).unwrap_or_default()
    }
}

/// A store, with the tenants that it holds.
struct Target {
    source: StoreSource,
    must_exist: bool,
    owners: Vec<Owner>,
}

impl Builder {
    /// Decodes every event, saga, timer, waiting command and dead letter in the store with this
    /// program, and reports what it could not read, does not own, or would drop in silence.
    ///
    /// It writes nothing and runs no handler, so it needs no `.provide(..)`, may run beside the
    /// application, and works with a role that may only read. With tenants it covers each of them.
    /// It logs its progress at the level `info`.
    ///
    /// # Errors
    /// If the components do not fit together, or a store is missing or cannot be read. What the
    /// store holds never gives an error: see [`CheckReport::is_ok`].
    pub async fn check(self) -> Result<CheckReport, Error> {
        async { check(self.configure(Arc::new(Unobserved)).await?).await }.boxed().await
    }
}

async fn check(checked: Checked) -> Result<CheckReport, Error> {
    let has_tenants = checked.has_tenants();
    let Checked { config, registries, source, tenancy } = checked;
    let tenants = match has_tenants {
        true => list_tenants(&config, tenancy, source, &registries).await?,
        false => vec![ListedTenant { name: DEFAULT_TENANT.to_owned(), source, must_exist: true }],
    };
    let mut targets = Vec::<Target>::new();
    for ListedTenant { name, source, must_exist } in tenants {
        let context = registries.iter().position(|one| one.context.as_ref() == Some(&name));
        let naming = config.naming(&name)?;
        let tenant = has_tenants.then_some(name);
        let owner = Owner { tenant, naming, context: context.unwrap_or(0), keyring: None };
        // Tenants that share a store are checked in one reading of its log.
        match targets.last_mut().filter(|last| is_same_store(&last.source, &source)) {
            Some(shared) => shared.owners.push(owner),
            None => targets.push(Target { source, must_exist, owners: vec![owner] }),
        }
    }
    let with_names = |registry: Registry| {
        let names = ProgramNames::of([&registry]);
        (registry, names)
    };
    let contexts = registries.into_iter().map(with_names).collect();
    let program = Arc::new(Program { config, contexts });
    let mut findings = Findings::default();
    for target in targets {
        let tenant = target.owners.first().and_then(|owner| owner.tenant.clone());
        let failed = |error: Error| match &tenant {
            Some(tenant) => error.during(format_args!("cannot check the tenant {tenant:?}")),
            None => error,
        };
        findings = check_target(&program, target, findings).await.map_err(failed)?;
    }
    if !has_tenants && findings.counts.events == 0 && findings.counts.foreign_events > 0 {
        tracing::warn!(
            "no event was checked, since all are under another stream prefix; if they are this \
             program's, give the builder their `stream_prefix`"
        );
    }
    let report = findings.into_report();
    tracing::info!(problems = report.problems().len(), "the check has ended");
    Ok(report)
}

fn is_same_store(first: &StoreSource, second: &StoreSource) -> bool {
    match (first, second) {
        (StoreSource::Url(first), StoreSource::Url(second)) => {
            first == second && !is_in_memory(first)
        }
        (StoreSource::Value(first), StoreSource::Value(second)) => Arc::ptr_eq(first, second),
        _ => false,
    }
}

async fn check_target(
    program: &Arc<Program>,
    Target { source, must_exist, owners }: Target,
    findings: Findings,
) -> Result<Findings, Error> {
    let url = match source {
        StoreSource::Value(store) => return check_store(program, &store, owners, findings).await,
        StoreSource::Url(url) => url,
    };
    let Some(store) = open(&url, must_exist).await? else { return Ok(findings) };
    let outcome = check_store(program, &store, owners, findings).await;
    store.close().await?;
    outcome
}

/// `None` if the store is missing, and may be.
async fn open(url: &str, must_exist: bool) -> Result<Option<Arc<dyn Store>>, Error> {
    match Opener::default().open(url, OpenMode::ReadOnly, Arc::default()).boxed().await {
        Err(error) if error.kind() == ErrorKind::NotFound && !must_exist => Ok(None),
        outcome => outcome.map(Some),
    }
}

async fn check_store(
    program: &Arc<Program>,
    store: &Arc<dyn Store>,
    mut owners: Vec<Owner>,
    findings: Findings,
) -> Result<Findings, Error> {
    unfinished::refuse(&**store).await?;
    let mut key_stores = BTreeMap::new();
    let check = async {
        for owner in &mut owners {
            owner.keyring = Some(open_keyring(program, store, owner, &mut key_stores).await?);
        }
        check_owners(program, store, &owners, findings).await
    };
    let outcome = check.await;
    for key_store in key_stores.into_values().flatten() {
        key_store.close().await?;
    }
    outcome
}

/// `opened` has the key stores by their URLs. One that is missing has no keys.
async fn open_keyring(
    program: &Program,
    store: &Arc<dyn Store>,
    owner: &Owner,
    opened: &mut BTreeMap<String, Option<Arc<dyn Store>>>,
) -> Result<Arc<Keyring>, Error> {
    let key_store =
        match program.config.key_store_of(owner.tenant.as_deref().unwrap_or(DEFAULT_TENANT)) {
            None => None,
            Some(StoreSource::Value(given)) => Some(given),
            Some(StoreSource::Url(url)) => {
                if !opened.contains_key(&url) {
                    let found = open(&url, false)
                        .await
                        .map_err(|error| error.during("cannot open the key store"))?;
                    opened.insert(url.clone(), found);
                }
                Some(opened[&url].clone().unwrap_or_else(|| Arc::new(MemoryStore::new())))
            }
        };
    Keyring::open(
        store,
        key_store.as_ref(),
        owner.naming.clone(),
        program.config.settings.clock.clone(),
    )
    .await
}

async fn check_owners(
    program: &Arc<Program>,
    store: &Arc<dyn Store>,
    owners: &[Owner],
    findings: Findings,
) -> Result<Findings, Error> {
    let mut findings = events::check_log(program, store, owners, findings).await?;
    for owner in owners {
        WorkCheck::new(program, owner, &mut findings).check_all(store).await?;
        let tenant = owner.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
        let mut databases = program.config.databases(tenant, &program.contexts[owner.context].0);
        databases.sort_by(|(_, first), (_, second)| first.cmp(second));
        databases.dedup_by(|(_, first), (_, second)| first == second);
        let main = program.config.settings.store_url.as_ref();
        databases.retain(|(_, url)| main.is_none_or(|main| main.0 != *url));
        for (name, url) in databases {
            let failed =
                |error: Error| error.during(format_args!("cannot read the database of `{name}`"));
            // A model's database is made at its first start, and can be rebuilt from the log.
            let Some(database) = open(&url, false).await.map_err(failed)? else { continue };
            let outcome = WorkCheck::new(program, owner, &mut findings).check_all(&database).await;
            database.close().await?;
            outcome.map_err(failed)?;
        }
    }
    Ok(findings)
}
