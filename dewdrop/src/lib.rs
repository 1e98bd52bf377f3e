//! Event sourcing and CQRS from annotated structs.
//!
//! ```standalone_crate
//! use dewdrop::prelude::*;
//!
//! #[command]
//! struct Ring {
//!     #[aggregate_id]
//!     door: u32,
//! }
//!
//! #[event]
//! struct Rang;
//!
//! #[aggregate]
//! #[derive(Default)]
//! struct Bell {
//!     #[aggregate_id]
//!     door: u32,
//! }
//!
//! #[aggregate]
//! impl Bell {
//!     #[command_handler]
//!     fn ring(&self, _: &Ring) -> Rang {
//!         Rang
//!     }
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), dewdrop::Error> {
//!     let app = Dewdrop::in_memory().await?;
//!     let receipt = app.execute_command(Ring { door: 7 }).await?;
//!     assert_eq!(receipt.events()[0].stream(), "Bell-7");
//!     app.shutdown().await
//! }
//! ```
//!
//! Start from [`Dewdrop`] and [`Builder`], and from the attributes [`macro@aggregate`] and
//! [`macro@read_model`].
//!
//! | Cargo feature | Adds |
//! |---|---|
//! | `sqlite` (default) | `sqlite://` stores |
//! | `validation` (default) | `#[validate]` rules on commands, queries and value objects |
//! | `postgres` | `postgres://` stores |
//! | `eventstore` | `kurrentdb://` and `esdb://` stores |
//! | `http` | `dewdrop::http`: a gateway for other languages, and the console |
//! | `amqp` | `dewdrop::amqp`: events to and from a broker |
//! | `opentelemetry` | W3C trace context in metadata |
//! | `chrono`, `jiff`, `time`, `rust_decimal` | [`Ordered`] for that crate's types in stored views, and their own schemas in OpenAPI |
//! | `personal` | `Personal` values, and `Dewdrop::erase` |
//! | `cli` | the `dewdrop` command |

#[cfg(feature = "amqp")]
pub mod amqp;
#[cfg(feature = "http")]
pub mod http;
pub mod java;
pub mod sql;

#[cfg(feature = "validation")]
#[doc(no_inline)]
pub use dewdrop_runtime::__private::validator;
#[doc(no_inline)]
pub use dewdrop_runtime::__private::{serde, serde_json, uuid, uuid::Uuid};
pub use dewdrop_runtime::*;

/// Re-exports each attribute with its page from `attributes/`, and adds it to the prelude.
macro_rules! attributes {
    ($($name:ident)*) => {
        $(
            #[doc = include_str!(concat!("attributes/", stringify!($name), ".md"))]
            #[doc(inline)]
            pub use dewdrop_macros::$name;
        )*

        /// Everything that most programs need: `use dewdrop::prelude::*;`.
        pub mod prelude {
            #[doc(no_inline)]
            pub use crate::{
                AnyEvent, CommandContext, CommandError, Committed, Dewdrop, EventContext, Events,
                ExpectedRevision, Inject, Position, QueryContext, Rejection, Reply, SagaContext, ScheduleToken, Uuid, ValidationErrors,
                Validator, $($name),*
            };
        }
    };
}

attributes! {
    aggregate aggregate_id command command_handler creation_event dewdrop_cache entity entity_id
    entity_member event event_handler event_shape foreign_cache_key primary_cache_key query
    query_handler read_model stream stream_start_position upcaster
    deadline_handler event_processor rejection_handler reset_handler saga saga_event_handler
    setup_handler decision decision_model value_object
}
