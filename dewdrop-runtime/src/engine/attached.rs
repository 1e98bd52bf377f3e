//! Processors that an edge adds while the engine runs.

use std::sync::Arc;

use super::Engine;
use super::handle::Handle;
use super::processors::ProcessorGroup;
use crate::error::{Error, ErrorKind};

impl Engine {
    pub(crate) fn attach(self: &Arc<Self>, group: ProcessorGroup) -> Result<(), Error> {
        let period = self.period.lock();
        let host = Handle::around(Arc::clone(self)) as _;
        // The name is checked again under the lock, since two calls may attach it at once.
        self.check_name_is_free(&group.name)?;
        match &*period {
            Some(period) => {
                group.runners.iter().for_each(|runner| self.start_runner(runner, &host, period))
            }
            None => self.newly_attached.notify_one(),
        }
        self.attached.lock().push(Arc::new(group));
        self.watch_store();
        Ok(())
    }

    pub(crate) fn check_name_is_free(&self, name: &str) -> Result<(), Error> {
        if self.groups().all(|group| *group.name != *name) {
            return Ok(());
        }
        let message = format!("there is a processor {name:?} already; give this one another name");
        Err(Error::new(ErrorKind::AlreadyExists, message))
    }
}
