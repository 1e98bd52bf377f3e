//! Tags: the names and texts by which a decision model finds its events.

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashSet, VecDeque};
use std::fmt::Display;

use serde::de::DeserializeOwned;

use super::Erased;
use super::fields::hash;
use super::personal::KeyId;
use crate::limits::{EVENT_TAGS, TAG_BYTES};
use crate::panics;

/// Texts that common functions change: by case, space, punctuation, accents or length. The ids of
/// stored indexes depend on these and on [`JSON_SAMPLES`], so a change indexes every store again.
const TEXT_SAMPLES: [&str; 3] = [
    " Ann.Lee+News@Mail.Example.org ",
    "+44 (0)20-7946_0018/ÅßİΣé\t#a",
    "00000000-0000-4000-8000-00000000000A",
];
/// Values for a field, by which a change to its type's `Display` shows.
const JSON_SAMPLES: [&str; 3] = ["7", "\"Ab-7\"", "\"00000000-0000-4000-8000-00000000000a\""];

/// The function of `#[tag(with = ..)]`.
pub type TagFunction = fn(&str) -> String;

/// One field of an event that has `#[tag]`.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "filled in by the macro")]
pub struct TagField {
    pub name: &'static str,
    pub field: &'static str,
    pub with: Option<TagFunction>,
    /// The path of `with`, as it was written.
    pub with_name: Option<&'static str>,
    /// A hash of the field's source.
    pub token_hash: u64,
    /// Whether its type is or holds `Personal`.
    pub is_personal: bool,
    /// Adds the texts of the field in this event.
    pub texts: fn(&Erased, &mut Texts),
    /// Adds the texts of a value of the field's type, if this JSON is one.
    pub sample_texts: fn(&str, &mut Texts),
}

/// The texts of a field's tags. A personal value's comes with its key.
#[derive(Default)]
pub struct Texts(Vec<(String, Option<KeyId>)>);

impl TagField {
    /// Changes with the field's source, and with what its code makes of some samples. No macro can
    /// see into a function or a `Display`.
    pub(crate) fn fingerprint(&self) -> u64 {
        let mut texts = vec![self.name.to_owned(), self.token_hash.to_string()];
        for json in JSON_SAMPLES.into_iter().flat_map(|json| [json.to_owned(), format!("[{json}]")])
        {
            let mut found = Texts::default();
            let outcome = panics::catch(self.name, || (self.sample_texts)(&json, &mut found));
            texts.extend(found.0.into_iter().map(|(text, _)| text));
            texts.extend(outcome.is_err().then_some(json));
        }
        texts.extend(self.is_personal.then(|| "personal".to_owned()));
        texts.extend(self.with.map(results_of));
        hash(texts.join("\0").as_bytes())
    }
}

/// What a function makes of some samples.
fn results_of(function: TagFunction) -> String {
    let result = |text| panics::catch("a tag's function", || function(text)).unwrap_or_default();
    TEXT_SAMPLES.map(result).join("\0")
}

/// Calls the function of `#[tag(with = ..)]`, whichever kind of text it gives.
pub fn tag_text<'a, T: Display>(text: &'a str, function: impl FnOnce(&'a str) -> T) -> String {
    function(text).to_string()
}

/// Whether one of `fields` gives a tag of this name, at compile time.
#[must_use]
pub const fn has_tag(fields: &[TagField], name: &str) -> bool {
    let mut index = 0;
    while index < fields.len() {
        if hash(fields[index].name.as_bytes()) == hash(name.as_bytes()) {
            return true;
        }
        index += 1;
    }
    false
}

/// A name and a text. Tags sort by their hash first.
#[derive(Clone)]
pub(crate) struct Tag {
    /// What a store knows of the tag. Tags that share one only cost each other reads.
    pub hash: u64,
    pub name: &'static str,
    pub text: String,
    /// The key of the personal value that gives it, unless its event has it from elsewhere too.
    /// Comparisons leave this out.
    pub key: Option<KeyId>,
}

impl Ord for Tag {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.hash, self.name, &self.text).cmp(&(other.hash, other.name, &other.text))
    }
}

impl PartialOrd for Tag {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Tag {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Tag {}

impl Tag {
    pub(crate) fn new(name: &'static str, text: String) -> Self {
        let hash = hash(name.as_bytes()).rotate_left(32) ^ hash(text.as_bytes());
        Self { hash, name, text, key: None }
    }

    /// Its text, if it has this name.
    pub(crate) fn text_of(&self, name: &str) -> Option<&str> {
        (self.name == name).then_some(&self.text)
    }

    /// The sorted tags of an event. This runs users' code.
    pub(crate) fn all_of(fields: &[TagField], event: &Erased) -> Box<[Self]> {
        let mut tags = Vec::with_capacity(fields.len());
        let mut texts = Texts::default();
        for field in fields {
            (field.texts)(event, &mut texts);
            tags.extend(texts.0.drain(..).map(|(text, key)| Self {
                key,
                ..Self::new(field.name, field.with.map(|with| with(&text)).unwrap_or(text))
            }));
        }
        tags.sort_unstable();
        tags.dedup_by(|repeat, first| {
            let is_repeat = repeat == first;
            first.key.take_if(|key| is_repeat && repeat.key != Some(*key));
            is_repeat
        });
        tags.into()
    }

    /// Checks the limits on the tags of a new event or of a model.
    pub(crate) fn check_all(tags: &[Self]) -> Result<(), String> {
        if tags.len() > EVENT_TAGS {
            let count = tags.len();
            return Err(format!("it has {count} tags, and the limit is {EVENT_TAGS}; split it"));
        }
        match tags.iter().find(|tag| tag.text.len() > TAG_BYTES) {
            Some(Self { name, text, .. }) => Err(format!(
                "its tag `{name}` has {} bytes, and the limit is {TAG_BYTES}; tag an id or a hash",
                text.len()
            )),
            None => Ok(()),
        }
    }
}

/// The type of an event's field with `#[tag]`. `How` keeps the implementations apart.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a tag",
    label = "a tag needs `Display`, or is an `Option`, a `Vec` or a set of such values"
)]
pub trait TagTexts<How> {
    /// Whether it is or holds `Personal`.
    const IS_PERSONAL: bool = false;
    /// Both members, for generated code, which names the trait once so that a wrong type gets one error.
    const PARTS: (fn(&Self, &mut Texts), bool) = (Self::add_texts, Self::IS_PERSONAL);

    /// Adds the text of each tag.
    fn add_texts(&self, texts: &mut Texts);
}

/// An erased value has no tag.
#[cfg(feature = "personal")]
#[diagnostic::do_not_recommend]
impl<How, T: TagTexts<How>> TagTexts<(How,)> for super::personal::value::Personal<T> {
    const IS_PERSONAL: bool = true;

    fn add_texts(&self, texts: &mut Texts) {
        let first = texts.0.len();
        self.get().inspect(|value| value.add_texts(texts));
        texts.0[first..].iter_mut().for_each(|(_, key)| *key = key.or(self.key_id()));
    }
}

#[diagnostic::do_not_recommend]
impl<T: Display> TagTexts<()> for T {
    fn add_texts(&self, texts: &mut Texts) {
        texts.0.push((self.to_string(), None));
    }
}

macro_rules! collections {
    ($([$($generics:tt)*] $collection:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<How, T: TagTexts<How>, $($generics)*> TagTexts<(How,)> for $collection {
            const IS_PERSONAL: bool = T::IS_PERSONAL;

            fn add_texts(&self, texts: &mut Texts) {
                self.iter().for_each(|item| item.add_texts(texts));
            }
        }
    )*};
}

collections! {
    [] Option<T>;
    [] Vec<T>;
    [] VecDeque<T>;
    [] Box<[T]>;
    [const N: usize] [T; N];
    [] BTreeSet<T>;
    [S] HashSet<T, S>;
}

/// Reads a `T` if it has `Deserialize`: the inherent function wins over [`NoSample`]'s.
pub struct SampleProbe<T>(T);

impl<T: DeserializeOwned> SampleProbe<T> {
    /// The value with this JSON.
    #[must_use]
    pub fn sample(json: &str) -> Option<T> {
        serde_json::from_str(json).ok()
    }
}

/// See [`SampleProbe`].
pub trait NoSample<T> {
    /// `None`, for a type that is read by code of its field's own.
    #[must_use]
    fn sample(_json: &str) -> Option<T> {
        None
    }
}

impl<T> NoSample<T> for SampleProbe<T> {}
