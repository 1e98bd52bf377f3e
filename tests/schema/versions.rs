//! Changes to an event's name and version.

crate::support::changes! {
    renaming_an_event ["event `Noted` is gone", "renamed to `Written`", "alias = \"Noted\""] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event] struct Written { a: u32 }
            type Noted = Written;
        }
    }

    renaming_with_an_alias [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event(alias = "Noted")] struct Written { a: u32 }
            type Noted = Written;
        }
    }

    renaming_the_struct_only [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event(name = "Noted")] struct Written { a: u32 }
            type Noted = Written;
        }
    }

    renaming_and_changing ["event `Noted`", "Written`)", "`a`"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event(alias = "Noted")] struct Written { a: String }
            type Noted = Written;
        }
    }

    removing_the_alias_later ["earlier name `Noted`"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event(alias = "Noted")] struct Written { a: u32 }
            type Noted = Written;
        }
        v3 {
            #[event] struct Written { a: u32 }
            type Noted = Written;
        }
    }

    adding_an_event [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event] struct Noted { a: u32 }
            #[event] struct Other { b: String }
        }
    }

    a_version_with_its_upcaster [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event_shape] struct First { a: u32 }
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { cents: old.a } }
        }
    }

    an_upcaster_of_any_json [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: Value) -> Value { json!({"cents": old["a"]}) }
        }
    }

    an_upcaster_of_the_wrong_shape ["version 1", "from_first", "`euros` is new"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event_shape] struct First { euros: u32 }
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { cents: old.euros } }
        }
    }

    an_upcaster_that_misspells_an_option ["`b`", "dropped"] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 {
            #[event_shape] struct First { a: u32, c: Option<u32> }
            #[event(version = 2)] struct Noted { a: u32, d: Option<u32> }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { a: old.a, d: old.c } }
        }
    }

    narrowing_an_upcaster_later ["version 1", "`u8`"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 300}]
        v2 {
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: Value) -> Value { json!({"cents": old["a"]}) }
        }
        v3 {
            #[event_shape] struct First { a: u8 }
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { cents: old.a.into() } }
        }
    }

    giving_an_upcaster_a_type_later [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: Value) -> Value { json!({"cents": old["a"]}) }
        }
        v3 {
            #[event_shape] struct First { a: u32 }
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { cents: old.a } }
        }
    }

    dropping_a_field_from_an_upcaster_later ["version 1", "`b`"] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 {
            #[event_shape] struct First { a: u32, b: Option<u32> }
            #[event(version = 2)] struct Noted { a: u32, c: Option<u32> }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { a: old.a, c: old.b } }
        }
        v3 {
            #[event_shape] struct First { a: u32 }
            #[event(version = 2)] struct Noted { a: u32, c: Option<u32> }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { a: old.a, c: None } }
        }
    }

    two_versions_later [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event_shape] struct First { a: u32 }
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { cents: old.a } }
        } => [{"cents": 2}]
        v3 {
            #[event_shape] struct First { a: u32 }
            #[event(version = 3)] struct Noted { total: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { total: old.a } }
            #[event_shape] struct Second { cents: u32 }
            #[upcaster(event = Noted, from = 2)]
            fn from_second(old: Second) -> Noted { Noted { total: old.cents } }
        }
    }

    lowering_the_version ["from 2 to 1"] {
        v1 {
            #[event_shape] struct First { a: u32 }
            #[event(version = 2)] struct Noted { cents: u32 }
            #[upcaster(event = Noted, from = 1)]
            fn from_first(old: First) -> Noted { Noted { cents: old.a } }
        } => [{"cents": 2}]
        v2 { #[event] struct Noted { cents: u32 } }
    }
}
