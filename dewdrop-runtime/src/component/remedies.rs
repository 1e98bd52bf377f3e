//! What a user is told about a stored name that the program lacks. `start()`, `check()` and dead
//! letters all say the same.

pub(crate) fn unowned_streams(category: &str) -> String {
    let name = category.escape_debug();
    format!(
        "the store has streams of the aggregate `{name}`, which this program lacks: under another \
         name, each aggregate starts out empty. If it was renamed, give it \
         `#[aggregate(name = \"{name}\")]`. {}",
        if_removed(category)
    )
}

pub(crate) fn unknown_event_type(event_type: &str) -> String {
    let name = event_type.escape_debug();
    format!(
        "the store has events of the type `{name}`, which this program lacks: no handler gets them. \
         If it was renamed, give it `#[event(alias = \"{name}\")]`; if it is newer, deploy the \
         release that has it. {}",
        if_removed(event_type)
    )
}

pub(crate) fn retired_in_streams(event_type: &str, aggregate: &str) -> String {
    format!(
        "streams of the aggregate `{aggregate}` have events of the retired type `{}`, so those \
         aggregates do not load. Keep the type, or give the aggregate `ignore_unknown_events`",
        event_type.escape_debug()
    )
}

pub(crate) fn unhandled_command(command: &str) -> String {
    let name = command.escape_debug();
    format!(
        "the stored command `{name}` has no handler in this application, so it waits as a dead \
         letter once it is due. If it was renamed, give it `#[command(name = \"{name}\")]`; if it is \
         newer, deploy the release that has it; or else check `.scan(..)` and `.exclude(..)`"
    )
}

pub(crate) fn unhandled_deadline(saga: &str, deadline: &str) -> String {
    format!(
        "`{saga}` has no handler for its stored deadline {deadline:?}, so that waits as a dead \
         letter once it is due; add `#[deadline_handler(name = {deadline:?})]`, or deploy the \
         release that has it"
    )
}

pub(crate) fn if_removed(name: &str) -> String {
    format!(
        "If it is gone for good, or is another program's, add `.retired([{name:?}])` to the builder"
    )
}
