//! The gauges that are set on request, most of them from the store.

use std::collections::BTreeMap;
use std::sync::Arc;

use metrics::gauge;

use crate::api::dewdrop::Dewdrop;
use crate::api::tenant_access::Destination;
use crate::engine::handle::Handle;
use crate::engine::processors::ProcessorGroup;
use crate::error::Error;
use crate::processor::Gauges;

/// Counting one tenant's running sagas stops here.
const MOST_SAGAS: usize = 100_000;

impl Dewdrop {
    /// Sets the gauges of processor lag, dead letters and open sagas, which it reads from the
    /// store, and of failing read models. Call it before each scrape; the HTTP gateway's `/metrics`
    /// does.
    ///
    /// # Errors
    /// If a store fails. The gauges are set even so, with the last reading from that store.
    pub async fn record_metrics(&self) -> Result<(), Error> {
        // This comes first, since a caller may give up on a store that does not answer.
        self.record_failing_models();
        let mut totals = BTreeMap::<Arc<str>, Gauges>::new();
        let mut outcome = Ok(());
        for destination in self.access.destinations() {
            let Some(handle) = destination.opened() else { continue };
            let is_active = !matches!(&destination, Destination::Tenant(one) if !one.is_active());
            for group in handle.engine.groups() {
                let known = *group.gauges.lock();
                // An idle tenant's gauges have not changed since its last active period, so they
                // are read only once after each period.
                if is_active
                    || known.is_none_or(|(periods_ended, _)| {
                        periods_ended != handle.engine.periods_ended()
                    })
                {
                    let periods_ended = handle.engine.periods_ended();
                    let read = read(handle, &group).await;
                    outcome = outcome.and(
                        read.map(|gauges| *group.gauges.lock() = Some((periods_ended, gauges))),
                    );
                }
                let (_, one) = group.gauges.lock().unwrap_or_default();
                let total = totals.entry(Arc::clone(&group.name)).or_default();
                *total = Gauges {
                    lag: total.lag + one.lag,
                    lag_seconds: total.lag_seconds.max(one.lag_seconds),
                    dead_letters: total.dead_letters + one.dead_letters,
                    sagas: one.sagas.map(|count| count + total.sagas.unwrap_or(0)).or(total.sagas),
                };
            }
        }
        for (name, total) in totals {
            let labels = [("processor", name.to_string())];
            gauge!("dewdrop_processor_lag_events", &labels).set(total.lag as f64);
            gauge!("dewdrop_processor_lag_seconds", &labels).set(total.lag_seconds);
            gauge!("dewdrop_dead_letters", &labels).set(total.dead_letters as f64);
            total.sagas.inspect(|&count| gauge!("dewdrop_open_sagas", &labels).set(count as f64));
        }
        outcome
    }

    /// Sets, for each permanent model in memory, the number of tenants in which it is failing.
    fn record_failing_models(&self) {
        let mut failing = BTreeMap::<&str, u32>::new();
        for destination in self.access.destinations() {
            let Some(handle) = destination.opened() else { continue };
            for (name, failure) in handle.engine.models.iter().filter_map(|model| model.health()) {
                *failing.entry(name).or_default() += u32::from(failure.is_some());
            }
        }
        for (name, tenants) in failing {
            gauge!("dewdrop_read_model_failing", "model" => name).set(tenants);
        }
    }
}

async fn read(handle: &Handle, group: &ProcessorGroup) -> Result<Gauges, Error> {
    let mut gauges = Gauges::default();
    let now = handle.engine.services.settings.clock.now();
    for runner in &group.runners {
        let status = runner.status().await?;
        let oldest = status.segments().iter().filter_map(|segment| segment.waiting_since()).min();
        let waited = oldest.and_then(|oldest| now.duration_since(oldest).ok()).unwrap_or_default();
        gauges.lag += status.lag();
        gauges.lag_seconds = gauges.lag_seconds.max(waited.as_secs_f64());
        gauges.dead_letters += status.dead_letters();
    }
    if let Some(sagas) = &group.sagas {
        gauges.sagas = Some(sagas.count(MOST_SAGAS).await?);
    }
    Ok(gauges)
}
