//! Changes to the type of one field.

crate::support::changes! {
    widening [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 4000000000_u32}]
        v2 { #[event] struct Noted { a: i64 } }
    }

    narrowing ["`a`", "`i64`", "`i32`"] {
        v1 { #[event] struct Noted { a: i64 } } => [{"a": 4000000000_u32}]
        v2 { #[event] struct Noted { a: i32 } }
    }

    dropping_the_sign ["`i32`", "`u64`"] {
        v1 { #[event] struct Noted { a: i32 } } => [{"a": -1}]
        v2 { #[event] struct Noted { a: u64 } }
    }

    refusing_zero ["integer 1 to 4294967295"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 0}]
        v2 { #[event] struct Noted { a: std::num::NonZeroU32 } }
    }

    a_small_integer_to_a_float [] {
        v1 { #[event] struct Noted { a: i32 } } => [{"a": -7}]
        v2 { #[event] struct Noted { a: f64 } }
    }

    a_large_integer_to_a_float ["`i64`", "`f64`"] {
        v1 { #[event] struct Noted { a: i64 } } => [{"a": 9007199254740993_i64}]
        v2 { #[event] struct Noted { a: f64 } }
    }

    a_float_to_an_integer ["`f64`"] {
        v1 { #[event] struct Noted { a: f64 } } => [{"a": 1.5}]
        v2 { #[event] struct Noted { a: i64 } }
    }

    a_double_to_a_single ["`f32`"] {
        v1 { #[event] struct Noted { a: f64 } } => [{"a": 0.123456789012}]
        v2 { #[event] struct Noted { a: f32 } }
    }

    a_number_to_a_string ["`u32`", "`string`"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: String } }
    }

    an_integer_to_a_decimal [] {
        v1 { #[event] struct Noted { a: i64 } } => [{"a": -12}]
        v2 { #[event] struct Noted { a: rust_decimal::Decimal } }
    }

    a_decimal_to_a_float ["`decimal`"] {
        v1 { #[event] struct Noted { a: rust_decimal::Decimal } } => [{"a": "12.50"}]
        v2 { #[event] struct Noted { a: f64 } }
    }

    to_an_option [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: Option<u32> } }
    }

    from_an_option ["`null`"] {
        v1 { #[event] struct Noted { a: Option<u32> } } => [{"a": 1}, {"a": null}]
        v2 { #[event] struct Noted { a: u32 } }
    }

    a_uuid_to_a_string [] {
        v1 { #[event] struct Noted { a: Uuid } }
        => [{"a": "67e55044-10b1-426f-9247-bb680e5fe0c8"}]
        v2 { #[event] struct Noted { a: String } }
    }

    a_string_to_a_uuid ["`string`", "`uuid`"] {
        v1 { #[event] struct Noted { a: String } } => [{"a": "order-1"}]
        v2 { #[event] struct Noted { a: Uuid } }
    }

    a_date_to_a_datetime ["`date`", "`datetime`"] {
        v1 { #[event] struct Noted { a: chrono::NaiveDate } } => [{"a": "2024-02-29"}]
        v2 { #[event] struct Noted { a: chrono::DateTime<chrono::Utc> } }
    }

    a_system_time_to_a_duration ["secs_since_epoch"] {
        v1 { #[event] struct Noted { a: std::time::SystemTime } }
        => [{"a": {"secs_since_epoch": 1, "nanos_since_epoch": 2}}]
        v2 { #[event] struct Noted { a: std::time::Duration } }
    }

    wrapping_in_a_newtype [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Cents(u32);
            #[event] struct Noted { a: Box<Cents> }
        }
    }

    to_a_list ["`list of u32`"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: Vec<u32> } }
    }

    a_set_to_a_list [] {
        v1 { #[event] struct Noted { a: BTreeSet<u32> } } => [{"a": [1, 2]}]
        v2 { #[event] struct Noted { a: Vec<u32> } }
    }

    a_list_to_a_set ["repeated items"] {
        v1 { #[event] struct Noted { a: Vec<u32> } } => [{"a": [1, 1]}]
        v2 { #[event] struct Noted { a: BTreeSet<u32> } }
    }

    a_tuple_to_a_list [] {
        v1 { #[event] struct Noted { a: (u8, u32) } } => [{"a": [1, 2]}]
        v2 { #[event] struct Noted { a: Vec<u32> } }
    }

    lengthening_a_tuple ["`a`", "tuple"] {
        v1 { #[event] struct Noted { a: (u8, String) } } => [{"a": [1, "x"]}]
        v2 { #[event] struct Noted { a: (u8, String, bool) } }
    }

    integer_keys_to_strings [] {
        v1 { #[event] struct Noted { a: HashMap<u32, u8> } } => [{"a": {"1": 2}}]
        v2 { #[event] struct Noted { a: BTreeMap<String, u16> } }
    }

    string_keys_to_uuids ["`a.key`", "`uuid`"] {
        v1 { #[event] struct Noted { a: HashMap<String, u8> } } => [{"a": {"x": 2}}]
        v2 { #[event] struct Noted { a: HashMap<Uuid, u8> } }
    }

    integer_keys_into_flatten ["`a.key`"] {
        v1 { #[event] struct Noted { a: HashMap<u32, u8> } } => [{"a": {"1": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { a: HashMap<u32, u8> }
            #[event] struct Noted { #[serde(flatten)] meta: Meta }
        }
    }

    to_any_json [] {
        v1 { #[event] struct Noted { a: (u8, Uuid) } }
        => [{"a": [1, "67e55044-10b1-426f-9247-bb680e5fe0c8"]}]
        v2 { #[event] struct Noted { a: Value } }
    }

    from_any_json ["`any`"] {
        v1 { #[event] struct Noted { a: Value } } => [{"a": [1]}]
        v2 { #[event] struct Noted { a: String } }
    }

    a_string_to_an_opaque_type ["opaque string Secret"] {
        v1 { #[event] struct Noted { a: String } } => [{"a": "x"}]
        v2 { #[event] struct Noted { a: crate::types::Secret } }
    }

    an_opaque_type_to_a_string [] {
        v1 { #[event] struct Noted { a: crate::types::Secret } } => [{"a": "q7!x"}]
        v2 { #[event] struct Noted { a: String } }
    }

    renaming_an_opaque_type [] {
        v1 { #[event] struct Noted { a: crate::types::Secret } } => [{"a": "q7!x"}]
        v2 { #[event] struct Noted { a: Option<crate::types::Password> } }
    }

    one_opaque_type_to_another ["Secret", "Token"] {
        v1 { #[event] struct Noted { a: crate::types::Secret } } => [{"a": "q7!x"}]
        v2 { #[event] struct Noted { a: crate::types::Token } }
    }
}
