//! `status`.

use dewdrop::__private::transfer::{self, ProcessorSummary};

use crate::Invocation;
use crate::failure::Failure;
use crate::output::{Output, printable};

const HEADINGS: [&str; 8] =
    ["PROCESSOR", "STATE", "POSITION", "BEHIND", "LETTERS", "SAGAS", "TIMERS", "NODES"];

pub fn show(invocation: &mut Invocation, url: &str) -> Result<(), Failure> {
    let store = invocation.open(url)?;
    let status = invocation.runtime.block_on(transfer::status(&store))?;
    let output = &mut invocation.output;
    if output.is_json {
        return output.json(&status);
    }
    if status.is_unfinished_copy {
        output.text(
            "A copy into this store, or an import, has not finished. Run it again before the store is used.",
        )?;
    }
    output.text(&match &status.last_event_at {
        Some(time) => format!("The last event is at position {}, from {time}.", status.head),
        None => "The log is empty.".to_owned(),
    })?;
    if status.processors.is_empty() {
        return output.text("No processor has run on this store.");
    }
    output.text("")?;
    table(output, &status.processors)?;
    status.processors.iter().try_for_each(|processor| troubles(output, processor))
}

fn table(output: &mut Output, processors: &[ProcessorSummary]) -> Result<(), Failure> {
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    let row = |processor: &ProcessorSummary| {
        [
            printable(&processor.name),
            processor.state.to_owned(),
            or_dash(processor.position.map(|position| position.to_string())),
            or_dash(processor.behind.map(|count| count.to_string())),
            processor.dead_letters.to_string(),
            processor.sagas.to_string(),
            processor.timers.to_string(),
            processor.nodes.join(", "),
        ]
    };
    let rows: Vec<_> =
        [HEADINGS.map(str::to_owned)].into_iter().chain(processors.iter().map(row)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..HEADINGS.len()).filter_map(width).collect();
    for row in &rows {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count()));
        output.text(cells.collect::<String>().trim_end())?;
    }
    Ok(())
}

fn troubles(output: &mut Output, processor: &ProcessorSummary) -> Result<(), Failure> {
    if processor.error.is_none() && processor.failures.is_empty() {
        return Ok(());
    }
    output.text("")?;
    output.text(&format!("{}:", processor.name))?;
    if let Some(error) = &processor.error {
        output.text(&format!("  {error}"))?;
    }
    for letter in &processor.failures {
        output.text(&format!(
            "  dead letter {}: {} of {} at position {}, attempt {}: {}",
            letter.id, letter.name, letter.sequence, letter.position, letter.attempts, letter.error
        ))?;
    }
    Ok(())
}
