//! Changes to enums, in each of serde's representations.

crate::support::changes! {
    adding_a_variant [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A, B(u32) }
            #[event] struct Noted { a: Kind }
        } => [{"a": "A"}, {"a": {"B": 1}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { C { n: u8 }, A, B(u32) }
            #[event] struct Noted { a: Kind }
        }
    }

    removing_a_variant ["`a.B` (in `Kind`)", "alias = \"B\""] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A, B }
            #[event] struct Noted { a: Kind }
        } => [{"a": "B"}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A }
            #[event] struct Noted { a: Kind }
        }
    }

    renaming_a_variant_with_an_alias [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { B(u32) }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"B": 1}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { #[serde(alias = "B")] C(u32) }
            #[event] struct Noted { a: Kind }
        }
    }

    removing_the_alias_later ["`a.B`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { B(u32) }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"B": 1}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { #[serde(alias = "B")] C(u32) }
            #[event] struct Noted { a: Kind }
        }
        v3 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { C(u32) }
            #[event] struct Noted { a: Kind }
        }
    }

    leaving_a_variant_to_other ["`a.B`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A, B }
            #[event] struct Noted { a: Kind }
        } => [{"a": "B"}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A, #[serde(other)] Unknown }
            #[event] struct Noted { a: Kind }
        }
    }

    giving_a_variant_content ["a unit variant"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A }
            #[event] struct Noted { a: Kind }
        } => [{"a": "A"}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A(Option<u32>) }
            #[event] struct Noted { a: Kind }
        }
    }

    adding_to_a_struct_variant ["`a.B.m`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { B { n: u32 } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"B": {"n": 1}}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { B { n: u32, m: u32 } }
            #[event] struct Noted { a: Kind }
        }
    }

    unit_variants_to_a_string [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { A, B }
            #[event] struct Noted { a: Kind }
        } => [{"a": "B"}]
        v2 { #[event] struct Noted { a: String } }
    }

    adding_a_tag ["`enum by type`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            enum Kind { B { n: u32 } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"B": {"n": 1}}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u32 } }
            #[event] struct Noted { a: Kind }
        }
    }

    extending_an_internally_tagged_enum [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { A, B { n: u16, x: Option<u8> } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"type": "B", "n": 300, "x": 2}}, {"a": {"type": "A"}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { A { m: Option<u8> }, B { n: u32, #[serde(alias = "x")] y: Option<u8> }, C }
            #[event] struct Noted { a: Kind }
        }
    }

    renaming_in_an_internally_tagged_enum ["`a.B.x`", "renamed to `y`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u16, x: Option<u8> } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"type": "B", "n": 300, "x": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u16, y: Option<u8> } }
            #[event] struct Noted { a: Kind }
        }
    }

    narrowing_in_an_internally_tagged_enum ["`a.B.n`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u16, x: u8 } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"type": "B", "n": 300, "x": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u8, x: u8 } }
            #[event] struct Noted { a: Kind }
        }
    }

    renaming_the_tag ["`enum by kind`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u16, x: u8 } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"type": "B", "n": 300, "x": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "kind")] enum Kind { B { n: u16, x: u8 } }
            #[event] struct Noted { a: Kind }
        }
    }

    adding_a_variant_beside_other [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u16, x: u8 }, #[serde(other)] Unknown }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"type": "B", "n": 300, "x": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { A, B { n: u16, x: u8 }, #[serde(other)] Unknown }
            #[event] struct Noted { a: Kind }
        }
    }

    renaming_a_variant_beside_other ["`a.B`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { B { n: u16, x: u8 }, #[serde(other)] Unknown }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"type": "B", "n": 300, "x": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { C { n: u16, x: u8 }, #[serde(other)] Unknown }
            #[event] struct Noted { a: Kind }
        }
    }

    renaming_in_a_flattened_enum ["`B.x`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { A, B { x: Option<u8> } }
            #[event] struct Noted { id: u32, #[serde(flatten)] a: Kind }
        } => [{"id": 1, "type": "B", "x": 2}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { A, B { y: Option<u8> } }
            #[event] struct Noted { id: u32, #[serde(flatten)] a: Kind }
        }
    }

    extending_an_adjacently_tagged_enum [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "t", content = "c")] enum Kind { A, B(u8, String) }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"t": "A"}}, {"a": {"t": "B", "c": [1, "x"]}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "t", content = "c")] enum Kind { A, B(u16, String), C { n: u8 } }
            #[event] struct Noted { a: Kind }
        }
    }

    extending_a_flattened_adjacently_tagged_enum [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "t", content = "c")] enum Kind { A { n: u8 }, B(u8) }
            #[event] struct Noted { id: u32, #[serde(flatten)] a: Kind }
        } => [{"id": 1, "t": "B", "c": 2}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "t", content = "c")] enum Kind { C { m: u8 }, A { n: u8 }, B(u16), D }
            #[event] struct Noted { id: u32, #[serde(flatten)] a: Kind }
        }
    }

    narrowing_a_longer_untagged_tuple ["`a.2`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { Two(u8, u8), Three(u8, u8, u16) }
            #[event] struct Noted { a: Kind }
        } => [{"a": [1, 2, 300]}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { Two(u8, u8), Three(u8, u8, u8) }
            #[event] struct Noted { a: Kind }
        }
    }

    renaming_the_content ["`a.B.c`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "t", content = "c")] enum Kind { B(u8) }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"t": "B", "c": 1}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "t", content = "data")] enum Kind { B(u8) }
            #[event] struct Noted { a: Kind }
        }
    }

    to_an_untagged_enum [] {
        v1 { #[event] struct Noted { a: u32 } } => [{"a": 1}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { Text(String), Number(u64) }
            #[event] struct Noted { a: Kind }
        }
    }

    adding_an_untagged_variant [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { A { n: u8 }, B { m: u8 } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"n": 1}}, {"a": {"m": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { A { n: u8 }, C(Vec<u8>), B { m: u8, x: Option<u8> } }
            #[event] struct Noted { a: Kind }
        }
    }

    removing_an_untagged_variant ["`a` was `string`"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { A(u8), B(String) }
            #[event] struct Noted { a: Kind }
        } => [{"a": "x"}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { A(u8), C(bool) }
            #[event] struct Noted { a: Kind }
        }
    }

    putting_a_smaller_untagged_variant_first ["`a.m`", "dropped"] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { A(u8), B { n: u8, m: u8 } }
            #[event] struct Noted { a: Kind }
        } => [{"a": {"n": 1, "m": 2}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(untagged)] enum Kind { A(u8), C { n: u8 }, B { n: u8, m: u8 } }
            #[event] struct Noted { a: Kind }
        }
    }

    adding_a_default_to_a_recursive_variant [] {
        v1 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind { Add { left: Box<Kind>, right: Box<Kind> }, N { n: u8 } }
            #[event] struct Noted { a: Kind }
        }
        => [{"a": {"type": "Add", "left": {"type": "N", "n": 1}, "right": {"type": "N", "n": 2}}}]
        v2 {
            #[derive(Clone, Debug, Serialize, Deserialize)]
            #[serde(tag = "type")] enum Kind {
                Add { left: Box<Kind>, right: Box<Kind>, #[serde(default)] wraps: bool },
                N { n: u8 },
            }
            #[event] struct Noted { a: Kind }
        }
    }
}
