//! A read model's instance, with those of the other logs that it follows.

use std::sync::Arc;

use tokio_util::sync::DropGuard;

use super::instance::Instance;
use crate::error::Error;
use crate::handler::Services;

/// An instance whose projection tasks stop once this is dropped.
pub(super) struct Running {
    pub instance: Arc<Instance>,
    /// One `Instance` for each other context whose log the model follows. All share one state.
    pub others: Vec<(Arc<Instance>, Arc<Services>)>,
    pub _stop: DropGuard,
}

impl Running {
    /// Each instance, with the services of its log. `own` are those of the model's tenant.
    pub(super) fn logs<'a>(
        &'a self,
        own: &'a Services,
    ) -> impl Iterator<Item = (&'a Instance, &'a Services)> {
        let others = self.others.iter().map(|(instance, source)| (&**instance, &**source));
        [(&*self.instance, own)].into_iter().chain(others)
    }

    fn instances(&self) -> impl Iterator<Item = &Arc<Instance>> {
        [&self.instance].into_iter().chain(self.others.iter().map(|(other, _)| other))
    }

    /// Whether a handler has been shown any personal value.
    pub(super) fn has_read_keys(&self) -> bool {
        self.instances().any(|instance| instance.has_read_keys())
    }

    /// Whether a handler may have copied a value that is known to be erased.
    pub(super) fn has_erased(&self) -> bool {
        self.instances().any(|instance| instance.has_erased())
    }

    /// Learns of other nodes' erasures, in each log whose personal values the model has read.
    pub(super) async fn refresh_keys(&self, own: &Services) -> Result<(), Error> {
        for (_, source) in self.logs(own).filter(|(one, _)| one.has_read_keys()).collect::<Vec<_>>()
        {
            source.keyring.refresh().await?;
        }
        Ok(())
    }
}
