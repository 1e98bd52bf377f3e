//! What came of a script on real nodes.

use dewdrop::store::RecordedEvent;
use dewdrop::{DeadLetter, Error, Processor};

use super::program::{Actor, Reported};
use super::serial::Outcome;

pub async fn outcome<'a>(
    log: impl Iterator<Item = &'a RecordedEvent>,
    saga: &Processor,
) -> Result<Outcome, Error> {
    let mut outcome = Outcome::default();
    for event in log.filter(|event| event.data.event_type() == "Reported") {
        let Reported { saga, text } = serde_json::from_slice(event.data.payload()).unwrap();
        match text.strip_prefix("late ") {
            Some(event) => outcome.late.push((event.parse().unwrap(), saga)),
            None => outcome.reports.entry(saga).or_default().push(text),
        }
    }
    for running in saga.sagas(None, 1000).await? {
        let value = |(property, value): &(String, String)| {
            (property.parse().unwrap(), value.parse().unwrap())
        };
        let values = running.associations().iter().map(value).collect();
        outcome.running.insert(running.state::<Actor>()?.id, (values, running.deadlines().len()));
    }
    for letter in saga.dead_letters().await? {
        let is_in_doubt = letter.error().contains("crashed");
        let ids = if is_in_doubt { &mut outcome.in_doubt } else { &mut outcome.letters };
        // A letter that holds no event of the script stands as 0, which is never expected.
        ids.insert(event_id(&letter).unwrap_or(0));
    }
    Ok(outcome)
}

fn event_id(letter: &DeadLetter) -> Option<u32> {
    let payload: serde_json::Value = serde_json::from_slice(letter.event()?.payload()).ok()?;
    payload["body"]["id"].as_u64()?.try_into().ok()
}

/// The letters once every event is handled or parked. `None` while one is to be retried by itself,
/// as after its first attempt.
pub async fn settled_letters(saga: &Processor) -> Result<Option<Vec<DeadLetter>>, Error> {
    saga.caught_up().await?;
    if saga.dead_letters().await?.iter().any(|letter| letter.retry_at().is_some()) {
        return Ok(None);
    }
    saga.caught_up().await?;
    let letters = saga.dead_letters().await?;
    Ok(letters.iter().all(|letter| letter.retry_at().is_none()).then_some(letters))
}

/// Whether no fix will ever get this letter through.
pub fn is_doomed(letter: &DeadLetter) -> bool {
    letter.error().contains("for good")
}
