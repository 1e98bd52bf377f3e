//! The gauges whose values have to be read from the store.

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
    /// store. Call it before each scrape; the HTTP gateway's `/metrics` does.
    ///
    /// # Errors
    /// If a store fails. The gauges are set even so, with the last reading from that store.
    pub async fn record_metrics(&self) -> Result<(), Error> {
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
