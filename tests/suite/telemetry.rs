//! One trace, from a command through a saga on another node to the next command.

use dewdrop::prelude::*;
use opentelemetry::trace::TracerProvider;
use tracing_subscriber::layer::SubscriberExt;

use crate::support::{Backend, eventually};

#[command]
struct Order(#[aggregate_id] u32);
#[command]
struct Ship(#[aggregate_id] u32);

#[event]
struct Ordered {
    id: u32,
}

#[event]
struct Shipped;

#[aggregate]
#[derive(Default)]
struct Parcel {
    #[aggregate_id]
    id: u32,
}

#[aggregate]
impl Parcel {
    #[command_handler]
    fn order(&self, _: &Order) -> Ordered {
        Ordered { id: self.id }
    }

    #[command_handler]
    fn ship(&self, _: &Ship) -> Shipped {
        Shipped
    }
}

#[saga]
#[derive(Default)]
struct Shipping;

#[saga]
impl Shipping {
    #[saga_event_handler(init, association_property = id)]
    fn ordered(&mut self, event: &Ordered, saga: &mut SagaContext) {
        saga.send(Ship(event.id));
    }
}

#[tokio::test]
async fn a_trace_goes_on_across_nodes() {
    let provider = opentelemetry_sdk::trace::SdkTracerProvider::builder().build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    let _guard = tracing::subscriber::set_default(tracing_subscriber::registry().with(layer));
    let backend = Backend::memory().await;
    // With one dispatcher, a thread that has none could switch a span off for every thread.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let front = backend.builder("telemetry").run_processors(false).start().await.unwrap();
    let _back = backend.start("telemetry").await;
    for id in [1, 2] {
        front.execute_command(Order(id)).await.unwrap();
    }
    eventually(async || backend.log().await.len() == 4).await;

    let log = backend.log().await;
    let contexts = |stream: &str| -> Vec<(String, String)> {
        let metadata =
            log.iter().filter(|event| &*event.stream == stream).map(|event| event.data.metadata());
        let parents = metadata.map(|json| {
            serde_json::from_slice::<serde_json::Value>(json).unwrap()["traceparent"]
                .as_str()
                .unwrap()
                .to_owned()
        });
        parents.map(|parent| (parent[3..35].to_owned(), parent[36..52].to_owned())).collect()
    };
    let one = contexts("Parcel-1");
    let two = contexts("Parcel-2");
    assert!(one[0].0 == one[1].0 && one[0].1 != one[1].1, "{one:?}");
    assert!(two[0].0 == two[1].0 && one[0].0 != two[0].0, "{two:?}");
}
