//! Tells a personal value's serde code what its JSON is for, and which keys there are.
//!
//! Serde passes no context down to a field, so this is kept for the thread while a synchronous call
//! runs.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::cipher::IS_ENABLED;
use super::gathering::{Gathering, Lookup};
use super::key::{Key, KeyId, Keys};
use super::sealed;

/// What a personal value is written as, and read from.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// The plain value or `null`: for answers, and for users' own code.
    Answer,
    /// `{"subject": .., "value": ..}`, and nothing else: for a message from outside.
    Request,
    /// Sealed.
    Stored,
    /// The plain value or a text that says it is erased, for a test to compare. In this form, `==`
    /// notes erasures in the `Tally`.
    Compared,
    /// None: the JSON is to be a sequence or an association, which is stored as it is.
    Refused,
    /// Erased, whatever is stored: for whoever looks only at other fields.
    Unopened,
    /// As the plain type, while a shape is traced.
    Traced,
    /// As `Traced`, but a value that reads `PROBE` says so in the `Tally`.
    Probed,
}

/// The text by which tracing asks whether a place holds a personal value.
pub(crate) const PROBE: &str = "zz personal";

/// What personal values have done during one call.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    /// How many were written or read. Those within another do not count as written.
    pub values: usize,
    pub has_read_probe: bool,
    /// When the last of those that were compared was erased, by the `erasure_clock`.
    pub erased_at: u64,
}

#[expect(clippy::large_enum_variant, reason = "a box would cost each encoding an allocation")]
enum Source {
    /// The keys that came with some stored bytes.
    Carried(Keys),
    Gathering(Gathering),
}

thread_local! {
    static FORM: Cell<Form> = const { Cell::new(Form::Answer) };
    static TALLY: Cell<Tally> = const { Cell::new(Tally { values: 0, has_read_probe: false, erased_at: 0 }) };
    static SOURCE: RefCell<Source> = const { RefCell::new(Source::Carried(Keys::None)) };
}

/// Runs its function when it is dropped, so also after a panic in users' code.
struct Restore<F: FnMut()>(F);

impl<F: FnMut()> Drop for Restore<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Runs `work` with personal values in this form.
pub fn in_form<T>(form: Form, work: impl FnOnce() -> T) -> T {
    if !IS_ENABLED {
        return work();
    }
    let outer = FORM.replace(form);
    let _restore = Restore(|| FORM.set(outer));
    work()
}

/// Runs `work`, and gives what personal values did in it.
pub(crate) fn tallied<T>(work: impl FnOnce() -> T) -> (T, Tally) {
    let outer = TALLY.take();
    let _restore = Restore(|| TALLY.set(outer));
    let outcome = work();
    (outcome, TALLY.get())
}

fn with_source<T>(source: &mut Source, work: impl FnOnce() -> T) -> T {
    let mut swap = || SOURCE.with_borrow_mut(|current| std::mem::swap(current, source));
    swap();
    let _restore = Restore(swap);
    in_form(Form::Stored, work)
}

/// Runs `work`, which decodes stored bytes, with the keys that those name.
pub(crate) fn opening<T>(keys: &Keys, work: impl FnOnce() -> T) -> T {
    if !IS_ENABLED {
        return work();
    }
    with_source(&mut Source::Carried(keys.clone()), work)
}

/// Runs `work`, which encodes or decodes stored bytes. Its result counts only if `gathering` wants
/// nothing afterwards.
pub(crate) fn gathering<T>(gathering: Gathering, work: impl FnOnce() -> T) -> (T, Gathering) {
    let mut source = Source::Gathering(gathering);
    let outcome = with_source(&mut source, work);
    let Source::Gathering(gathering) = source else {
        unreachable!("`with_source` puts back what it was given")
    };
    (outcome, gathering)
}

/// Fails if `encode` writes something that looks like a sealed value and is none. A reply is
/// opened by its text alone, which would give a caller whatever ciphertext it had got hold of. An
/// event's text tells an import which keys it needs.
pub(crate) fn refusing_imitations(
    encode: impl FnOnce() -> Result<Vec<u8>, String>,
) -> Result<Vec<u8>, String> {
    if !IS_ENABLED {
        return encode();
    }
    let (json, tally) = tallied(encode);
    let json = json?;
    if sealed::count_in(&json) > tally.values {
        return Err(format!("it has a field named `{}`, which is reserved", sealed::FIELD));
    }
    Ok(json)
}

/// Of the keys that the running work has asked for, those that `json` names.
pub(crate) fn keys_in(json: &[u8]) -> Keys {
    let find = |gathering: &mut Gathering| match gathering.by_id.is_empty() {
        true => Keys::None,
        false => sealed::key_ids(json).filter_map(|id| gathering.by_id.get(&id)?.clone()).collect(),
    };
    with_gathering(find).unwrap_or_default()
}

/// Every key that the running work has asked for, and those of these subjects.
pub(crate) fn keys_so_far(subjects: &[Arc<str>]) -> Keys {
    let all = |gathering: &mut Gathering| {
        subjects.iter().for_each(|subject| drop(gathering.key_of(subject)));
        gathering.keys()
    };
    with_gathering(all).unwrap_or_default()
}

pub(super) fn form() -> Form {
    FORM.get()
}

pub(super) fn count(change: impl FnOnce(&mut Tally)) {
    let mut tally = TALLY.get();
    change(&mut tally);
    TALLY.set(tally);
}

/// `None` if the keys came with the bytes, so that no other can be had.
pub(super) fn with_gathering<T>(call: impl FnOnce(&mut Gathering) -> T) -> Option<T> {
    if !IS_ENABLED {
        return None;
    }
    SOURCE.with_borrow_mut(|source| match source {
        Source::Gathering(gathering) => Some(call(gathering)),
        Source::Carried(_) => None,
    })
}

pub(super) fn key(id: KeyId) -> Lookup {
    let found = |key: &Arc<Key>| Lookup::Found(Arc::clone(key));
    SOURCE.with_borrow_mut(|source| match source {
        Source::Carried(keys) => keys.find(id).map_or(Lookup::Missing, found),
        Source::Gathering(gathering) => gathering.key(id),
    })
}
