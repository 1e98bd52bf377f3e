//! The pages in a browser, with data that a careless page would get wrong.

use serde_json::{Value, json};

use super::library::{lend, shelve};
use super::{Console, library};
use crate::http::browser::Browser;
use crate::support::{Backend, eventually};

const MARKUP: &str = "banned <img src=x onerror=alert(1)><b>";

impl Console {
    async fn open(&self, browser: &Browser, view: &str) {
        let url = self.served.url.replace("://", "://admin:admin@");
        browser.open(&format!("{url}/console#{view}")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromium and chromedriver"]
async fn stored_text_stays_text_and_personal_values_wait_to_be_asked_for() {
    let builder = library(&Backend::memory().await).stream_prefix("{tenant}").release(MARKUP);
    let console = Console::start(builder.tenants(["acme", "default"])).await;
    let acme = console.app.tenant("acme").unwrap();
    acme.execute_command(shelve(1, MARKUP)).await.unwrap();
    acme.execute_command(lend(1, MARKUP, "ann")).await.unwrap();
    for name in ["mail", "loans"] {
        acme.processor(name).unwrap().caught_up().await.unwrap();
    }
    let browser = Browser::start().await;
    console.open(&browser, "").await;
    browser.shows("In the tenant acme: mail has 1 dead letter").await;
    let stream = "stream?stream=acme.Shelf-no1&";
    for view in ["overview?", "letters?name=mail&", "events?", "timers?", "sagas?", stream] {
        console.open(&browser, &format!("{view}tenant=acme")).await;
        browser.shows(MARKUP).await;
        browser
            .script("document.querySelectorAll('details').forEach((one) => (one.open = true))")
            .await;
        assert_eq!(
            browser.script("return document.querySelector('img, main b')").await,
            Value::Null
        );
        assert!(!browser.text().await.contains("MARKED"), "{view}");
    }
    browser.shows("18446744073709551614").await;
    browser.press("Reveal personal values").await;
    browser.shows("Dear MARKED-ann").await;
    browser.type_in("//input[@type='range']", "\u{E012}").await;
    browser.shows("What Shelved changed").await;
    browser.press("Sagas").await;
    browser.press(&format!("title {MARKUP}")).await;
    browser.press("hidden · reveal").await;
    browser.shows("MARKED-ann").await;
    console.open(&browser, &format!("{stream}tenant=acme")).await;
    browser.shows("Reveal personal values").await;
    assert!(!browser.text().await.contains("MARKED"));

    // Going back changes the tenant, so the question is withdrawn.
    console.open(&browser, "processors?tenant=default").await;
    console.open(&browser, "processors?tenant=acme").await;
    browser.shows("1 parked").await;
    browser.press_labelled("Stop mail").await;
    browser.shows("Stop mail?").await;
    browser.post("/back", json!({})).await;
    eventually(async || !browser.text().await.contains("Stop mail?")).await;
    browser.assert_no_complaints().await;

    // A page that can no longer be refreshed says so, and keeps what it had.
    browser.shows("2 segments").await;
    browser.script("window.fetch = () => Promise.reject(new TypeError())").await;
    browser.shows("The node cannot be reached. This page is as it was at").await;
    browser.shows("No answer").await;
    browser.press("Timers").await;
    browser.shows("This page cannot be shown").await;
    browser.close().await;
}

/// Ten aggregates with five commands and five events each, and twenty followers of two neighbours'
/// events, all in a shuffled order. A layout that kept that order would have thousands of crossings.
const LARGE_MAP: &str = r#"
    const done = arguments[0];
    let seed = 7;
    const random = (below) => (seed = (seed * 48271) % 2147483647) % below;
    const [nodes, links] = [[], []];
    const add = (kind, name) => nodes[nodes.push({ kind, name, order: random(1e6) }) - 1];
    const events = [...Array(10).keys()].map((a) => {
        const aggregate = add("aggregate", `Aggregate${a}`);
        return [...Array(5).keys()].map((n) => {
            const event = add("event", `Event${a}${n}`);
            links.push([add("command", `Command${a}${n}`), aggregate], [aggregate, event]);
            return event;
        });
    });
    for (let f = 0; f < 20; f++) {
        const [follower, own] = [add("processor", `follower${f}`), Math.floor(f / 2)];
        const followed = [events[own][random(5)], events[own][random(5)], events[Math.min(9, own + f % 2)][random(5)]];
        new Set(followed).forEach((event) => links.push([event, follower]));
    }
    nodes.sort((a, b) => a.order - b.order);
    const pairs = links.map((link) => link.map((node) => nodes.indexOf(node)));
    import(`${location.origin}/console/layout.js`).then(({ layout }) => {
        const { boxes, crossings } = layout(new Map(nodes.entries()), pairs, 36);
        const overlaps = boxes.filter((a) => boxes.some((b) => a !== b && a.column === b.column && Math.abs(a.y - b.y) < 35.9));
        done({ boxes: boxes.length, crossings, overlaps: overlaps.length });
    });
"#;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromium and chromedriver"]
async fn the_map_has_few_crossings_and_shows_the_paths_of_one_box() {
    let console = Console::on(&Backend::memory().await).await;
    let browser = Browser::start().await;
    console.open(&browser, "map").await;
    browser.press_labelled("command Shelve").await;
    browser.press("Show only its paths").await;
    browser.shows("Show the rest too").await;
    let boxes = "return [...new Set([...document.querySelectorAll('.box')].map((box) => box.ariaLabel))].sort()";
    let paths = [
        "aggregate Shelf",
        "command Remind",
        "command Shelve",
        "event Arranged",
        "event Shelved",
        "processor mail",
        "saga loans",
    ];
    assert_eq!(browser.script(boxes).await, json!(paths));

    let large = browser.post("/execute/async", json!({ "script": LARGE_MAP, "args": [] })).await;
    assert!(
        large["boxes"] == 130 && large["overlaps"] == 0 && large["crossings"].as_u64() < Some(20),
        "{large}"
    );
    browser.close().await;
}
