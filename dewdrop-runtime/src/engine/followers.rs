//! The processors that follow another context's log.
//!
//! A context's engine may write events before any engine of a follower is open on the same node. So
//! the context's engine stores the followers' inputs, as it does those of its own processors.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::component::Registry;
use crate::error::Error;
use crate::handler::Services;
use crate::message::Catalog;
use crate::processor::input::Input;
use crate::processor::input_record::InputRecord;

pub(crate) struct Follower {
    processor: &'static str,
    /// The follower's own context, or empty for a component that belongs to none.
    context: String,
    /// The context whose log it follows.
    followed: &'static str,
    inputs: Vec<Input>,
}

impl Follower {
    pub(crate) fn all_in(registry: &Registry, catalog: &Catalog) -> Vec<Self> {
        let context = registry.context.clone().unwrap_or_default();
        let mut followers = Vec::new();
        for (spec, handlers) in registry.processor_specs() {
            let named = spec.streams.iter().filter_map(|stream| stream.context);
            for followed in named.filter(|name| *name != context).collect::<BTreeSet<_>>() {
                let mut streams = spec.streams.to_vec();
                streams.retain(|stream| stream.context == Some(followed));
                let inputs = Input::all(Some(&streams), &handlers, catalog);
                let context = context.clone();
                followers.push(Self { processor: spec.name, context, followed, inputs });
            }
        }
        followers
    }

    /// Stores the follower's inputs, if `log` is the log that it follows.
    pub(super) async fn declare_in(&self, log: &Arc<Services>) -> Result<(), Error> {
        if log.tenant.as_deref() != Some(self.followed) {
            return Ok(());
        }
        let record =
            InputRecord::new(log, self.processor, Some(&self.context), self.inputs.clone());
        let declared = record.declare(log.feed.head()).await;
        declared
            .map(drop)
            .map_err(|error| error.during(format_args!("cannot start `{}`", self.processor)))
    }
}
