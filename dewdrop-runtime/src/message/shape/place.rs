//! A place in a type's input, and how a question is put there.
//!
//! The input holds only the path to the place, so a field that cannot be built hides no other. It
//! then rarely reads as a whole, and inside serde's buffers nothing reports that a part was
//! accepted. So a deliberate mistake follows the sample: if the error is about that mistake, the
//! sample was accepted.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::reader::Reader;
use super::refusal::{LOG, Log, Refusal};
use super::sample::{Member, Sample};
use crate::message::Erased;

/// A type's `Deserialize`. It is the only code that tracing compiles for each type.
pub(crate) type Trace = fn(Reader<'_>) -> Result<Box<Erased>, Refusal>;

/// One step from a value to a part of it.
#[derive(Clone)]
pub(super) enum Step {
    /// A struct's field. `tags` choose the variant, and `others` let serde reach flattened fields.
    Field { tags: Vec<Member>, key: Sample, others: Vec<Member> },
    /// The last member of an object that is otherwise complete: a variant's content, or a value of
    /// a flattened map.
    Last { before: Vec<Member>, key: Sample },
    /// An array's item, after these.
    Item(Vec<Sample>),
    /// A map's key.
    Key,
    /// A map's value, under this key.
    Value(Sample),
}

impl Step {
    /// The value that has `part` at this step, followed by the step's mistake if `adds_mistake`.
    fn around(&self, part: Sample, adds_mistake: bool) -> Sample {
        match self {
            Self::Field { tags, key, others } => {
                let repeated = adds_mistake.then(|| (key.clone(), Sample::Null));
                let own = [(key.clone(), part)].into_iter().chain(repeated);
                let others = others.iter().filter(|(other, _)| other != key).cloned();
                Sample::Object(tags.iter().cloned().chain(own).chain(others).collect())
            }
            Self::Last { before, key } => {
                Sample::Object(before.iter().cloned().chain([(key.clone(), part)]).collect())
            }
            Self::Item(before) => {
                let mistake = adds_mistake.then_some(Sample::Nonsense);
                Sample::List(before.iter().cloned().chain([part]).chain(mistake).collect())
            }
            Self::Key => {
                let value = if adds_mistake { Sample::Nonsense } else { Sample::Null };
                Sample::Object(vec![(part, value)])
            }
            Self::Value(key) => {
                let mistake = adds_mistake.then_some((Sample::Nonsense, Sample::Null));
                Sample::Object([(key.clone(), part)].into_iter().chain(mistake).collect())
            }
        }
    }

    /// The value that has `part` at this step.
    pub(super) fn with(&self, part: Sample) -> Sample {
        self.around(part, false)
    }

    fn has_mistake(&self) -> bool {
        !matches!(self, Self::Last { .. })
    }

    fn is_about_mistake(&self, refusal: &Refusal) -> bool {
        match self {
            Self::Field { .. } => matches!(refusal, Refusal::Duplicate(_)),
            _ => matches!(refusal, Refusal::Nonsense(_) | Refusal::TooManyItems),
        }
    }
}

#[derive(Clone)]
pub(super) struct Place {
    read: Trace,
    steps: Vec<Step>,
    /// Inside an untagged enum, which discards the error of each variant that it tries: how many
    /// errors come before that of the variant in question.
    variant: Option<usize>,
    /// How many untagged enums enclose the place. Each adds an error of its own.
    untagged: usize,
    /// For the innermost untagged enum: its depth, and how many errors come before its variants'.
    innermost: Option<(usize, usize)>,
}

/// What one call did.
pub(super) struct Run {
    pub log: Log,
    result: Result<(), Refusal>,
}

/// One type that may read the input at a place. An untagged enum has one for each variant.
pub(super) struct Alternative {
    pub place: Place,
    /// What the type says that it expects.
    pub expected: String,
}

impl Place {
    pub(super) fn root(read: Trace) -> Self {
        Self { read, steps: Vec::new(), variant: None, untagged: 0, innermost: None }
    }

    pub(super) fn then(&self, step: Step) -> Self {
        let mut inner = self.clone();
        inner.steps.push(step);
        inner
    }

    pub(super) fn depth(&self) -> usize {
        self.steps.len()
    }

    fn step_with_mistake(&self) -> Option<usize> {
        self.steps.iter().rposition(Step::has_mistake)
    }

    fn run(&self, sample: Sample, mistake_at: Option<usize>) -> Run {
        let mut input = Sample::Watched(Box::new(sample));
        for (index, step) in self.steps.iter().enumerate().rev() {
            input = step.around(input, mistake_at == Some(index));
        }
        let (result, log) = call(self.read, &input);
        Run { log, result: result.map(drop) }
    }

    /// Reads `sample` here, with no mistake after it.
    pub(super) fn run_plain(&self, sample: Sample) -> Run {
        self.run(sample, None)
    }

    /// The error that the type in question gave in `run`.
    pub(super) fn outcome(&self, run: &Run) -> Result<(), Refusal> {
        let refusals = &run.log.refusals;
        let result = if run.log.accepted.is_some() { &Ok(()) } else { &run.result };
        match (self.variant, result) {
            (_, Err(Refusal::NotJson)) => Err(Refusal::WrongType),
            (None, _) | (_, Err(Refusal::Panicked)) => result.clone(),
            (Some(index), _) => match refusals.get(index) {
                Some(refusal) => Err(refusal.clone()),
                None if refusals.len() == index && result.is_ok() => Ok(()),
                None => Err(Refusal::Taken),
            },
        }
    }

    /// Whether the type at this place accepts `sample`.
    pub(super) fn ask(&self, sample: Sample) -> Result<(), Refusal> {
        let mistake_at = self.step_with_mistake();
        let run = self.run(sample, mistake_at);
        let is_about_mistake =
            |refusal| mistake_at.is_some_and(|at| self.steps[at].is_about_mistake(refusal));
        if let (Some((depth, first)), Some(index)) = (self.innermost, self.variant)
            && mistake_at.is_some_and(|at| at < depth)
            && run.log.refusals.iter().take(index).skip(first).any(is_about_mistake)
        {
            return Err(Refusal::Taken);
        }
        let outcome = self.outcome(&run);
        match &outcome {
            Err(refusal) if is_about_mistake(refusal) => Ok(()),
            _ => outcome,
        }
    }

    pub(super) fn accepts(&self, sample: &Sample) -> bool {
        self.ask(sample.clone()).is_ok()
    }

    /// For a field that accepts `value`: the name under which it is written.
    pub(super) fn field_name(&self, value: &Sample) -> Option<&'static str> {
        let mut input = value.clone();
        for (index, step) in self.steps.iter().enumerate().rev() {
            input = step.around(input, index + 1 == self.steps.len());
        }
        let mut refusals = call(self.read, &input).1.refusals.into_iter();
        let name = |refusal| if let Refusal::Duplicate(name) = refusal { Some(name) } else { None };
        match self.variant {
            Some(index) => refusals.nth(index).and_then(name),
            None => refusals.find_map(name),
        }
    }

    /// Whether any type reads the input at this place.
    pub(super) fn is_read(&self) -> bool {
        self.expected().is_some()
    }

    /// What the first type that reads this place says that it expects.
    pub(super) fn expected(&self) -> Option<String> {
        let (alternatives, _) = self.alternatives(&self.run_plain(Sample::Nonsense));
        alternatives.into_iter().next().map(|first| first.expected)
    }

    /// The types that refused the nonsense of `run`, and the untagged enum's own message if they are
    /// its variants.
    pub(super) fn alternatives(&self, run: &Run) -> (Vec<Alternative>, Option<String>) {
        let refusals = &run.log.refusals;
        let expected_at = |index: usize| match refusals.get(index) {
            Some(Refusal::Nonsense(expected)) => Some(expected.clone()),
            _ => None,
        };
        let first =
            self.variant.or_else(|| (0..refusals.len()).find(|&at| expected_at(at).is_some()));
        let Some((first, expected)) = first.and_then(|at| Some((at, expected_at(at)?))) else {
            return (Vec::new(), None);
        };
        let is_custom = |at: &usize| matches!(refusals[*at], Refusal::Custom(_));
        let customs: Vec<_> = (first..refusals.len()).filter(is_custom).collect();
        let Some(&end) = customs.iter().rev().nth(self.untagged) else {
            // A flattened `Option` discards the error too, and adds none of its own.
            let is_discarded = !matches!(run.result, Err(Refusal::Nonsense(_) | Refusal::Panicked));
            let variant = self.variant.or(is_discarded.then_some(first));
            return (vec![Alternative { place: Self { variant, ..self.clone() }, expected }], None);
        };
        let alternative = |index: usize| {
            let untagged = customs.iter().filter(|&&custom| custom > index).count();
            let place = Self {
                variant: Some(index),
                untagged,
                innermost: Some((self.depth(), first)),
                ..self.clone()
            };
            Some(Alternative { place, expected: expected_at(index)? })
        };
        let alternatives: Vec<_> = (first..end).filter_map(alternative).collect();
        let message = (alternatives.len() > 1).then(|| refusals[end].to_string());
        (alternatives, message)
    }
}

fn call(read: Trace, input: &Sample) -> (Result<Box<Erased>, Refusal>, Log) {
    LOG.take();
    let result = catch_unwind(AssertUnwindSafe(|| read(Reader::new(input, false))));
    (result.unwrap_or(Err(Refusal::Panicked)), LOG.take())
}

/// The value that a whole input gives.
pub(super) fn build(read: Trace, input: &Sample) -> Option<Box<Erased>> {
    call(read, input).0.ok()
}
