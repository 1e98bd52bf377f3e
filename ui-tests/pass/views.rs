//! Stored views with private types, odd field names, and no imports beyond the attributes.

use dewdrop::prelude::{creation_event, dewdrop_cache, read_model};

#[creation_event]
struct Filed {
    r#type: Kind,
    number: u32,
}

#[derive(
    Clone,
    Debug,
    Default,
    PartialEq,
    Eq,
    Hash,
    dewdrop::serde::Serialize,
    dewdrop::serde::Deserialize,
)]
#[serde(crate = "dewdrop::serde")]
struct Kind(u8);

/// A public row, with a private key.
#[dewdrop_cache(stored, skip_derive(Debug))]
#[derive(Default)]
pub struct Paper {
    #[primary_cache_key]
    r#type: Kind,
    /// A public field has a public constant.
    #[primary_cache_key]
    pub number: u32,
    #[index(then = data)]
    #[index(then = number)]
    key: Option<String>,
    data: bool,
    #[index(each)]
    größen: std::collections::HashSet<u8>,
    #[cfg(test)]
    only_in_tests: u8,
}

impl std::fmt::Debug for Paper {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Paper")
    }
}

#[dewdrop_cache]
impl Paper {
    #[event_handler]
    fn filed(&mut self, event: &Filed) {
        self.data = event.number > 0;
    }
}

/// A query.
#[derive(Debug)]
pub struct Count;

#[read_model(name = "papers", version = 3)]
#[stream(Filed)]
#[derive(Default)]
struct Papers {
    #[dewdrop_cache]
    r#in: dewdrop::Table<(Kind, u32), Paper>,
    #[cfg(any())]
    absent: u8,
}

#[read_model]
impl Papers {
    #[query_handler]
    async fn count(&self, _: &Count) -> u64 {
        let papers = self.r#in.find().eq(Paper::TYPE, Kind(1)).eq(Paper::KEY, "a");
        papers.contains(Paper::GRÖSSEN, 1).order_by(Paper::DATA).count().await
    }
}

#[dewdrop_cache]
#[derive(Default)]
struct Tally(u32);

#[dewdrop_cache]
impl Tally {
    #[event_handler]
    fn filed(&mut self, _: &Filed) {
        self.0 += 1;
    }
}

#[read_model]
#[stream(Filed)]
#[derive(Default)]
struct OneNameTwice {
    #[cfg(any())]
    #[dewdrop_cache]
    tally: Missing,
    #[cfg(not(any()))]
    #[dewdrop_cache]
    tally: Tally,
}
