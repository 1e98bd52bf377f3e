//! Changes to the fields of an event and of the structs within it.

crate::support::changes! {
    adding_an_option [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: u32, b: Option<String> } }
    }

    adding_a_default [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: u32, #[serde(default)] b: Vec<u8> } }
    }

    adding_under_a_struct_default [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] #[derive(Default)] #[serde(default)] struct Noted { a: u32, b: u32 } }
    }

    adding_a_required_field ["event `Noted`", "`unitPrice` (`unit_price`)", "serde(default)", "version = 2"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: u32, unit_price: u32 } }
    }

    adding_an_option_with_an_adapter ["`b` is new and required"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[event] struct Noted { a: u32, #[serde(deserialize_with = "Option::deserialize")] b: Option<u32> }
        }
    }

    giving_a_unit_struct_fields ["its value was `null` and is now `struct`"] {
        v1 { #[event] struct Noted; } => [null]
        v2 { #[event] struct Noted { a: Option<u32> } }
    }

    reordering [] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { b: Option<u32>, a: u32 } }
    }

    removing_a_field ["`b`", "dropped silently"] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { a: u32 } }
    }

    skipping_a_field ["`b`", "dropped silently"] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { a: u32, #[serde(skip)] _b: Option<u32> } }
    }

    renaming_an_option ["`b`", "renamed to `c`", "alias = \"b\""] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { a: u32, c: Option<u32> } }
    }

    renaming_with_an_alias [] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { a: u32, #[serde(alias = "b")] c: Option<u32> } }
    }

    renaming_in_rust_only [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { #[serde(rename = "a")] amount: u32 } }
    }

    changing_the_case ["`unitPrice`", "`unit_price` is new"] {
        v1 { #[event] struct Noted { unit_price: u32 } } => [{"unitPrice": 1}]
        v2 { #[event] #[serde(rename_all = "snake_case")] struct Noted { unit_price: u32 } }
    }

    joining_two_fields ["same field"] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { #[serde(alias = "b")] a: Option<u32> } }
    }

    removing_an_alias_later ["no longer read as `a`"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { #[serde(alias = "a")] b: Option<u32> } }
        v3 { #[event] struct Noted { b: Option<u32> } }
    }

    requiring_an_option_later ["`b`", "now required"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: u32, b: Option<u32> } }
        v3 { #[event] struct Noted { a: u32, b: u32 } }
    }

    removing_a_default_later ["`b` is now required"] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 { #[event] struct Noted { a: u32, #[serde(default)] b: u32 } }
        v3 { #[event] struct Noted { a: u32, b: u32 } }
    }

    denying_unknown_fields [] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] #[serde(deny_unknown_fields)] struct Noted { a: u32, b: Option<u32> } }
    }

    removing_where_unknown_fields_are_denied ["`b`", "deny_unknown_fields"] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] #[serde(deny_unknown_fields)] struct Noted { a: u32 } }
    }

    renaming_a_nested_struct [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Line { n: u32 }
            #[event] struct Noted { lines: Vec<Line> }
        } => [{"lines": [{"n": 1}]}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Item { n: u32 }
            #[event] struct Noted { lines: Vec<Item> }
        }
    }

    adding_to_a_nested_struct ["`lines[].sku` (in `Line`)"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Line { n: u32 }
            #[event] struct Noted { lines: Vec<Line> }
        } => [{"lines": [{"n": 1}]}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Line { n: u32, sku: String }
            #[event] struct Noted { lines: Vec<Line> }
        }
    }

    moving_into_flatten [] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { b: Option<u32> }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        }
    }

    moving_out_of_flatten [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { b: Option<u32> }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { a: u32, b: Option<u32> } }
    }

    renaming_in_flatten ["`b`", "renamed to `c`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { b: Option<u32> }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        } => [{"a": 1, "b": 2}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { c: Option<u32> }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        }
    }

    renaming_in_flatten_with_an_alias [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { b: u32 }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        } => [{"a": 1, "b": 2}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { #[serde(alias = "b")] c: u32 }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        }
    }

    renaming_an_unwritten_option_in_flatten ["`b`", "dropped"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { #[serde(skip_serializing_if = "Option::is_none")] b: Option<u32> }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        } => [{"a": 1, "b": 2}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { #[serde(skip_serializing_if = "Option::is_none")] c: Option<u32> }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        }
    }

    adding_to_flatten ["`c` is new and required"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { b: u32 }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        } => [{"a": 1, "b": 2}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Meta { b: u32, c: u32 }
            #[event] struct Noted { a: u32, #[serde(flatten)] meta: Meta }
        }
    }

    leaving_a_field_to_a_flattened_map [] {
        v1 { #[event] struct Noted { a: u32, b: Option<u32> } } => [{"a": 1, "b": 2}]
        v2 { #[event] struct Noted { a: u32, #[serde(flatten)] rest: BTreeMap<String, Value> } }
    }

    removing_a_flattened_map ["entries of its map"] {
        v1 { #[event] struct Noted { a: u32, #[serde(flatten)] rest: BTreeMap<String, u32> } }
        => [{"a": 1, "z": 2}]
        v2 { #[event] struct Noted { a: u32 } }
    }

    widening_in_a_recursive_struct [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Node { children: Vec<Node>, n: u16 }
            #[event] struct Noted { root: Option<Box<Node>> }
        } => [{"root": {"children": [{"children": [], "n": 300}], "n": 1}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Node { children: Vec<Node>, n: u32, note: Option<String> }
            #[event] struct Noted { root: Option<Box<Node>> }
        }
    }

    narrowing_in_a_recursive_struct ["`root.n`", "`u16`", "`u8`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Node { children: Vec<Node>, n: u16 }
            #[event] struct Noted { root: Option<Box<Node>> }
        } => [{"root": {"children": [{"children": [], "n": 300}], "n": 1}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Node { children: Vec<Node>, n: u8 }
            #[event] struct Noted { root: Option<Box<Node>> }
        }
    }

    renaming_after_an_opaque_field ["`b`", "dropped"] {
        v1 {
            use crate::types::Secret;
            #[event] struct Noted { a: Secret, b: Option<u32> }
        } => [{"a": "q7!x", "b": 2}]
        v2 {
            use crate::types::Secret;
            #[event] struct Noted { a: Secret, c: Option<u32> }
        }
    }

    adding_an_option_after_an_opaque_field [] {
        v1 {
            use crate::types::Secret;
            #[event] struct Noted { a: Secret }
        } => [{"a": "q7!x"}]
        v2 {
            use crate::types::Secret;
            #[event] struct Noted { a: Secret, b: Option<u32> }
        }
    }

    requiring_a_field_after_an_opaque_one ["`b` is new"] {
        v1 {
            use crate::types::Secret;
            #[event] struct Noted { a: Secret }
        } => [{"a": "q7!x"}]
        v2 {
            use crate::types::Secret;
            #[event] struct Noted { a: Secret, b: u32 }
        }
    }

    adding_a_default_after_an_opaque_field [] {
        v1 { #[event] struct Noted { a: crate::types::Secret } } => [{"a": "q7!x"}]
        v2 { #[event] struct Noted { a: crate::types::Secret, #[serde(default)] b: u32 } }
    }

    requiring_a_nested_field_after_an_opaque_one ["`line.b`", "hidden by an opaque field"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Line { a: crate::types::Secret }
            #[event] struct Noted { line: Line }
        } => [{"line": {"a": "q7!x"}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            struct Line { a: crate::types::Secret, b: u32 }
            #[event] struct Noted { line: Line }
        }
    }

    adding_a_default_before_an_opaque_field [] {
        v1 {
            use crate::types::Secret;
            #[event] struct Noted { a: Secret }
        } => [{"a": "q7!x"}]
        v2 {
            use crate::types::Secret;
            #[event] struct Noted { #[serde(default)] b: u32, a: Secret }
        }
    }

    renaming_an_opaque_field_with_an_alias [] {
        v1 {
            use crate::types::Secret;
            #[event] struct Noted { b: Secret }
        } => [{"b": "q7!x"}]
        v2 {
            use crate::types::Secret;
            #[event] struct Noted { #[serde(alias = "b")] c: Secret }
        }
    }
}
