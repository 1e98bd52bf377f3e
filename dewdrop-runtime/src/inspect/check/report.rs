//! What a check has found, grouped so that its size does not grow with the store's.

use std::fmt;

use foldhash::HashMap;

use crate::work::effect::storable_text;

/// A report has at most this many problems, and one more that counts the rest.
const MOST_PROBLEMS: usize = 1000;
/// An error's text may differ for each value, so one type gets at most this many problems.
const MOST_OF_ONE_SUBJECT: usize = 20;

/// The result of [`Builder::check`](crate::Builder::check). It prints as a list of its problems.
#[derive(Clone, Debug)]
#[must_use = "a check that has run may have found problems; look at `is_ok()`"]
pub struct CheckReport {
    problems: Vec<CheckProblem>,
    counts: Counts,
}

impl CheckReport {
    /// Whether the program can read, and owns, everything that was checked.
    #[must_use]
    pub fn is_ok(&self) -> bool {
        self.problems.is_empty()
    }

    /// Each kind of problem once, in the order of their first examples.
    #[must_use]
    pub fn problems(&self) -> &[CheckProblem] {
        &self.problems
    }
}

/// One thing that is wrong with some stored items. It prints with its count, its first example and
/// its remedy.
#[derive(Clone, Debug)]
pub struct CheckProblem {
    text: String,
    count: u64,
    example: String,
}

impl CheckProblem {
    /// How many stored items have this problem.
    #[must_use]
    pub fn count(&self) -> u64 {
        self.count
    }
}

/// How much was checked.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    pub events: u64,
    /// The events under another stream prefix, which are passed over.
    pub foreign_events: u64,
    pub sagas: u64,
    pub timers: u64,
    pub letters: u64,
}

#[derive(Default)]
pub(super) struct Findings {
    problems: Vec<CheckProblem>,
    /// For each subject, its problems' details and their indexes in `problems`.
    by_subject: HashMap<String, Vec<(String, usize)>>,
    pub counts: Counts,
}

impl Findings {
    /// Counts items that have a problem. Those with the same `subject` and `detail` are one
    /// problem, and `describe` gives its text and its first example.
    pub(super) fn add(
        &mut self,
        (subject, detail): (&str, &str),
        count: u64,
        describe: impl FnOnce() -> (String, String),
    ) {
        let known = self.by_subject.get(subject).map_or(&[][..], Vec::as_slice);
        let found = known.iter().find(|(own, _)| own == detail);
        let found = found.or(known.get(MOST_OF_ONE_SUBJECT));
        let index = found.map_or(self.problems.len().min(MOST_PROBLEMS), |(_, index)| *index);
        if let Some(problem) = self.problems.get_mut(index) {
            problem.count += count;
            return;
        }
        let (mut text, example) = describe();
        if index == MOST_PROBLEMS {
            text = format!("there are more than {MOST_PROBLEMS} kinds of problem, such as: {text}");
        } else if known.len() == MOST_OF_ONE_SUBJECT {
            text = format!("there are more problems of the same kind, such as: {text}");
        }
        self.by_subject.entry(subject.to_owned()).or_default().push((detail.to_owned(), index));
        let example = storable_text(example);
        self.problems.push(CheckProblem { text: storable_text(text), count, example });
    }

    pub(super) fn into_report(self) -> CheckReport {
        CheckReport { problems: self.problems, counts: self.counts }
    }
}

impl fmt::Display for CheckProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (count: {}; first: {})", self.text, self.count, self.example)
    }
}

impl fmt::Display for CheckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts { events, foreign_events, sagas, timers, letters } = self.counts;
        write!(
            f,
            "checked {events} events, {sagas} sagas, {timers} timers and {letters} dead letters"
        )?;
        if foreign_events > 0 {
            write!(f, ", but not {foreign_events} events under another stream prefix")?;
        }
        match self.problems.len() {
            0 => f.write_str(": no problems")?,
            1 => f.write_str(": 1 problem")?,
            count => write!(f, ": {count} problems")?,
        }
        self.problems.iter().try_for_each(|problem| write!(f, "\n- {problem}"))
    }
}
