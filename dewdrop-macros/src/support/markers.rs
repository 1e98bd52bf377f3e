//! The markers: attributes that the attribute around them takes off before they expand.

/// Passes the table of markers to the macro `$then`.
///
/// Both texts say where the marker belongs. The first is for a marker that the attribute around it
/// had no use for. `alone` is for a marker with no attribute around it. The markers without `alone`
/// have macros of their own in `lib.rs`.
macro_rules! table {
    ($then:ident) => {
        $then! {
            deadline_handler: "a method of a `#[saga]` block",
                alone: "a method whose `impl` block has `#[saga]`";
            rejection_handler: "a method of a `#[saga]` block",
                alone: "a method whose `impl` block has `#[saga]`";
            saga_event_handler: "a method of a `#[saga]` block",
                alone: "a method whose `impl` block has `#[saga]`";
            reset_handler: "a method of a `#[read_model]` or `#[event_processor]` block",
                alone: "a method whose `impl` block has `#[read_model]` or `#[event_processor]`";
            setup_handler: "a method of a `#[read_model]` block",
                alone: "a method whose `impl` block has `#[read_model]`";
            aggregate_id: "a field of a command, an event, a query or an aggregate",
                alone: "a field of a command, an event, a query or an aggregate";
            command_handler: "a method of an `#[aggregate]` or `#[entity]` block";
            dewdrop_cache: "a field of a `#[read_model]`";
            entity_id: "a field of an `#[entity]`",
                alone: "a field of an `#[entity]`";
            entity_member: "a field of an `#[aggregate]`",
                alone: "a field of an `#[aggregate]`";
            event_handler: "a method of a component's `impl` block; a saga has `#[saga_event_handler]`",
                alone: "a method whose `impl` block has `#[aggregate]`, `#[entity]`, `#[decision_model]`, `#[read_model]`, `#[dewdrop_cache]` or `#[event_processor]`";
            foreign_cache_key: "a field of a `#[dewdrop_cache]` struct",
                alone: "a field of a `#[dewdrop_cache]` struct";
            primary_cache_key: "a field of a `#[dewdrop_cache]` struct",
                alone: "a field of a `#[dewdrop_cache]` struct";
            query_handler: "a method of a `#[read_model]` block",
                alone: "a method whose `impl` block has `#[read_model]`";
            stream: "the struct of a `#[read_model]`, an `#[event_processor]` or a `#[saga]`";
            stream_start_position: "a method of a `#[read_model]` block",
                alone: "a method whose `impl` block has `#[read_model]`";
        }
    };
}
pub(crate) use table;

macro_rules! places {
    ($($name:ident: $place:literal $(, alone: $alone:literal)?;)*) => {
        /// Each marker's name, and where it belongs.
        pub const MARKERS: &[(&str, &str)] = &[$((stringify!($name), $place)),*];
    };
}

table!(places);
