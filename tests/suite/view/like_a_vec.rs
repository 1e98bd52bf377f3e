//! Any mix of filters, orders and paging gives what the same steps give on a `Vec`.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dewdrop::prelude::*;
use dewdrop::{Column, Cursor, Find, Ordered, Paged, Table};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::support::Backend;

on_table_stores!(random_searches_agree);

log!();

const ROWS: usize = 70;
const SEARCHES: u64 = 250;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Shape {
    #[default]
    Dot,
    Line(u8),
    Set(std::collections::HashSet<u8>),
}

#[dewdrop_cache(stored)]
#[derive(Default, PartialEq)]
struct Row {
    #[primary_cache_key]
    id: String,
    #[index]
    unsigned: u64,
    #[index]
    wide: i128,
    #[index(then = text)]
    small: i8,
    #[index]
    amount: i64,
    #[index]
    float: f64,
    #[index]
    single: Option<f32>,
    #[index(then = float)]
    flag: bool,
    #[index]
    text: String,
    #[index]
    note: Option<String>,
    #[index]
    uuid: Uuid,
    #[index]
    time: Option<SystemTime>,
    #[index]
    shape: Shape,
    #[index(each, then = text)]
    labels: Vec<String>,
    #[index(each)]
    numbers: BTreeSet<u64>,
}

#[creation_event]
struct Written {
    id: String,
    row: Row,
}

#[dewdrop_cache]
impl Row {
    #[event_handler]
    fn written(&mut self, event: &Written) {
        self.clone_from(&event.row);
    }
}

type Step = Arc<dyn Fn(Find<Row>) -> Find<Row> + Send + Sync>;
type Test = Box<dyn Fn(&Row) -> bool + Send + Sync>;
type Order = Box<dyn Fn(&Row, &Row) -> Ordering + Send + Sync>;

struct Page(Vec<Step>, Option<Cursor>, usize, usize);
struct Totals(Vec<Step>, usize);

#[derive(Debug, PartialEq)]
struct Counted {
    count: u64,
    sum: i64,
    texts: Vec<(String, u64)>,
    labels: Vec<(String, u64)>,
}

#[read_model]
#[stream(Written)]
#[derive(Default)]
struct Rows {
    #[dewdrop_cache]
    rows: Table<String, Row>,
}

#[read_model]
impl Rows {
    fn find(&self, steps: &[Step]) -> Find<Row> {
        steps.iter().fold(self.rows.find(), |find, step| step(find))
    }

    #[query_handler]
    async fn page(&self, Page(steps, cursor, offset, limit): &Page) -> Paged<Row> {
        self.find(steps).after(cursor.clone()).offset(*offset).limit(*limit).await
    }

    #[query_handler]
    async fn totals(&self, Totals(steps, limit): &Totals) -> Counted {
        let find = self.find(steps).limit(*limit);
        Counted {
            count: find.clone().count().await,
            sum: find.clone().sum(Row::AMOUNT).await,
            texts: find.clone().limit(100).count_by(Row::TEXT).await,
            labels: find.count_by(Row::LABELS).await,
        }
    }
}

fn pick<T: Clone>(random: &mut Rng, values: &[T]) -> T {
    values[random.usize(..values.len())].clone()
}

fn text(random: &mut Rng) -> String {
    // An index holds 512 bytes of a text, and a cursor 6,000.
    let length = pick(random, &[0, 0, 0, 0, 508, 509, 510, 511, 512, 600, 7000]);
    let ends = ["", "\0", "\0\0", "\u{1}", "%", "_", "'", "a", "ab", "B", "é", "\u{10ffff}"];
    "x".repeat(length) + pick(random, &ends)
}

fn label(random: &mut Rng) -> String {
    pick(random, &["", "a", "a\0", "%", &"y".repeat(3000)]).to_owned()
}

fn unsigned(random: &mut Rng) -> u64 {
    pick(random, &[0, 1, 255, 256, i64::MAX as u64, 1 << 63, u64::MAX])
}

fn wide(random: &mut Rng) -> i128 {
    pick(random, &[i128::MIN, -1, 0, 1, 1 << 64, i128::MAX])
}

fn small(random: &mut Rng) -> i8 {
    pick(random, &[i8::MIN, -1, 0, i8::MAX])
}

fn float(random: &mut Rng) -> f64 {
    pick(random, &[f64::MIN, -1.5, -5e-324, -0.0, 0.0, f64::MIN_POSITIVE, 0.1, f64::MAX])
}

/// A filter may also have what no row can.
fn any_float(random: &mut Rng) -> f64 {
    let stored = float(random);
    pick(random, &[stored, stored, stored, f64::NAN, f64::INFINITY, f64::NEG_INFINITY])
}

fn single(random: &mut Rng) -> Option<f32> {
    pick(random, &[None, Some(f32::MIN), Some(-0.0), Some(0.0), Some(0.1), Some(f32::MAX)])
}

fn note(random: &mut Rng) -> Option<String> {
    Some(text(random)).filter(|_| random.u8(..4) > 0)
}

fn uuid(random: &mut Rng) -> Uuid {
    Uuid::from_u128(pick(random, &[0, 1, 1 << 64, 1 << 127, u128::MAX]))
}

fn time(random: &mut Rng) -> Option<SystemTime> {
    let nanoseconds = pick(random, &[0, 1, 999_999_999, 1_000_000_000, u64::MAX]);
    Some(UNIX_EPOCH + Duration::from_nanos(nanoseconds)).filter(|_| random.u8(..4) > 0)
}

fn shape(random: &mut Rng) -> Shape {
    pick(random, &[Shape::Dot, Shape::Line(1), Shape::Line(2), Shape::Set((0..20).collect())])
}

fn row(random: &mut Rng, number: usize) -> Row {
    Row {
        id: format!("{}{number}", text(random)),
        unsigned: unsigned(random),
        wide: wide(random),
        small: small(random),
        amount: random.i64(-1 << 55..1 << 55),
        float: float(random),
        single: single(random),
        flag: random.bool(),
        text: text(random),
        note: note(random),
        uuid: uuid(random),
        time: time(random),
        shape: shape(random),
        labels: (0..random.u8(..4)).map(|_| label(random)).collect(),
        numbers: (0..random.u8(..4)).map(|_| unsigned(random)).collect(),
    }
}

/// One search, for a table and for a `Vec`.
struct Plan {
    random: Rng,
    steps: Vec<Step>,
    tests: Vec<Test>,
    order: Order,
}

impl Plan {
    fn filter(
        &mut self,
        step: impl Fn(Find<Row>) -> Find<Row> + Send + Sync + 'static,
        test: impl Fn(&Row) -> bool + Send + Sync + 'static,
    ) {
        self.steps.push(Arc::new(step));
        self.tests.push(Box::new(test));
    }

    fn equality<T>(
        &mut self,
        column: Column<Row, T>,
        read: fn(&Row) -> &T,
        value: fn(&mut Rng) -> T,
    ) where
        T: Clone + PartialEq + Send + Sync + 'static,
    {
        let values: Vec<_> = (0..self.random.u8(..8)).map(|_| value(&mut self.random)).collect();
        let own = values.clone();
        let step = move |find: Find<Row>| match &own[..] {
            [only] => find.eq(column, only),
            many => find.any_of(column, many),
        };
        self.filter(step, move |row| values.contains(read(row)));
    }

    /// Adds a filter on the field, or an order.
    fn any_step<T>(
        &mut self,
        column: Column<Row, T>,
        read: fn(&Row) -> &T,
        value: fn(&mut Rng) -> T,
    ) where
        T: Ordered + Clone + PartialOrd + Send + Sync + 'static,
    {
        let random = &mut self.random;
        let mut bound = || {
            let value = value(random);
            pick(
                random,
                &[Bound::Unbounded, Bound::Included(value.clone()), Bound::Excluded(value)],
            )
        };
        let range = (bound(), bound());
        let own = range.clone();
        let compare =
            move |a: &Row, b: &Row| read(a).partial_cmp(read(b)).unwrap().then(a.id.cmp(&b.id));
        match self.random.u8(..6) {
            0 => self.equality(column, read, value),
            1 | 2 => self.filter(
                move |find| find.range(column, own.clone()),
                move |row| range.contains(read(row)),
            ),
            3 | 4 => {
                self.steps.push(Arc::new(move |find| find.order_by(column)));
                self.order = Box::new(compare);
            }
            _ => {
                self.steps.push(Arc::new(move |find| find.order_by_desc(column)));
                self.order = Box::new(move |a, b| compare(b, a));
            }
        }
    }

    fn add_step(&mut self) {
        let prefix = text(&mut self.random);
        let own = prefix.clone();
        let item = label(&mut self.random);
        let wanted = item.clone();
        let number = unsigned(&mut self.random);
        match self.random.u8(..19) {
            0 => self.any_step(Row::ID, |row| &row.id, text),
            1 => self.any_step(Row::UNSIGNED, |row| &row.unsigned, unsigned),
            2 => self.any_step(Row::WIDE, |row| &row.wide, wide),
            3 => self.any_step(Row::SMALL, |row| &row.small, small),
            4 => self.any_step(Row::FLOAT, |row| &row.float, any_float),
            5 => self.any_step(Row::SINGLE, |row| &row.single, single),
            6 => self.any_step(Row::FLAG, |row| &row.flag, Rng::bool),
            7..10 => self.any_step(Row::TEXT, |row| &row.text, text),
            10 => self.any_step(Row::NOTE, |row| &row.note, note),
            11 => self.any_step(Row::UUID, |row| &row.uuid, uuid),
            12 => self.any_step(Row::TIME, |row| &row.time, time),
            13 => self.equality(Row::SHAPE, |row| &row.shape, shape),
            14 => self.filter(
                move |find| find.starts_with(Row::TEXT, &own),
                move |row| row.text.starts_with(&prefix),
            ),
            15 => self.filter(
                move |find| find.starts_with(Row::NOTE, &own),
                move |row| row.note.as_ref().is_some_and(|note| note.starts_with(&prefix)),
            ),
            16 => self.filter(
                move |find| find.contains(Row::NUMBERS, number),
                move |row| row.numbers.contains(&number),
            ),
            _ => self.filter(
                move |find| find.contains(Row::LABELS, &item),
                move |row| row.labels.contains(&wanted),
            ),
        }
    }
}

fn counts<'a>(values: impl Iterator<Item = &'a String>, limit: usize) -> Vec<(String, u64)> {
    let mut counts = std::collections::BTreeMap::new();
    values.for_each(|value| *counts.entry(value.clone()).or_default() += 1);
    let mut counts: Vec<_> = counts.into_iter().collect();
    counts.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    counts.truncate(limit);
    counts
}

#[track_caller]
fn assert_same<T: PartialEq + Debug>(found: &T, expected: &T, seed: u64) {
    let short = |value: &T| {
        format!("{value:?}").replace(&"x".repeat(100), "~").replace(&"y".repeat(100), "^")
    };
    assert!(found == expected, "seed {seed}:\n{}\n{}", short(found), short(expected));
}

async fn random_searches_agree(backend: Backend) {
    let app = backend.start("view::like_a_vec").await;
    let random = &mut Rng::with_seed(1);
    let rows: Vec<_> = (0..ROWS).map(|number| row(random, number)).collect();
    // Each row replaces another, whose index entries have to go.
    let replaced = rows.iter().map(|kept| Row { id: kept.id.clone(), ..row(random, 0) });
    for rows in [replaced.collect(), rows.clone()] {
        store(
            &app,
            Events::from_iter(rows.into_iter().map(|row| Written { id: row.id.clone(), row })),
        )
        .await;
        app.ready().await.unwrap();
    }
    let mut compared = 0;
    for seed in 0..SEARCHES {
        let order = Box::new(|a: &Row, b: &Row| a.id.cmp(&b.id));
        let mut plan =
            Plan { random: Rng::with_seed(seed), steps: Vec::new(), tests: Vec::new(), order };
        (0..seed % 4).for_each(|_| plan.add_step());
        let mut expected: Vec<_> =
            rows.iter().filter(|row| plan.tests.iter().all(|test| test(row))).cloned().collect();
        expected.sort_by(&plan.order);
        compared += expected.len();
        check_pages(&app, &mut plan, &expected, seed).await;

        let limit = plan.random.usize(1..6);
        let mut counted = app.execute_query(Totals(plan.steps, limit)).await.unwrap();
        assert!(counted.texts.is_sorted_by_key(|&(_, count)| std::cmp::Reverse(count)));
        // Long values with one prefix are in no stated order when they are equally common.
        counted.texts.sort_by(|a, b| b.1.cmp(&a.1).then(a.0.cmp(&b.0)));
        let labels = expected.iter().flat_map(|row| BTreeSet::from_iter(&row.labels));
        let totals = Counted {
            count: expected.len() as u64,
            sum: expected.iter().map(|row| row.amount).sum(),
            texts: counts(expected.iter().map(|row| &row.text), 100),
            labels: counts(labels, limit),
        };
        assert_same(&counted, &totals, seed);
    }
    assert!(compared > 5000, "the searches find only {compared} rows");
}

async fn check_pages(app: &Dewdrop, plan: &mut Plan, expected: &[Row], seed: u64) {
    let limit = plan.random.usize(8..40);
    let mut cursor = None;
    for start in (0..expected.len().max(1)).step_by(limit) {
        let page = app.execute_query(Page(plan.steps.clone(), cursor, 0, limit)).await.unwrap();
        assert_same(&&page.items[..], &&expected[start..expected.len().min(start + limit)], seed);
        assert_eq!(page.next.is_some(), start + limit < expected.len(), "seed {seed}");
        cursor = page.next.map(|next| next.to_string().parse().unwrap());
    }
    let offset = plan.random.usize(..=expected.len() + 1);
    let page = app.execute_query(Page(plan.steps.clone(), None, offset, 3)).await.unwrap();
    assert_same(&page.items, &expected.iter().skip(offset).take(3).cloned().collect(), seed);
}
