//! Decisions with two models, against bare commands and against disintegrate.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use dewdrop::prelude::*;
use dewdrop::store::{Append, EventData};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use crate::courses::{CountSeats, Define, Enrol, Preload};
use crate::decisions_peer::Peer;
use crate::measure::{
    self, Load, PRELOADED_EVENTS, REFERENCE, ROUNDS, check, median, new_accounts,
};
use crate::place::{Place, Store};
use crate::report::Row;
use crate::{Outcome, Pick, alone, ours};

const COURSES: usize = 1000;
const STUDENTS: usize = 10_000;
/// The events of a preloaded course. A preloaded student has about 20.
const COURSE_EVENTS: usize = 200;

/// Courses and students, in the proportion of the workload.
pub struct School {
    pub courses: Vec<Uuid>,
    students: Arc<[Uuid]>,
}

impl School {
    fn new(courses: usize, students: usize) -> Self {
        Self { courses: new_accounts(courses), students: new_accounts(students).into() }
    }

    /// One whose past has this many events.
    fn with_events(events: usize) -> Self {
        let courses = events / COURSE_EVENTS;
        Self::new(courses, courses * STUDENTS / COURSES)
    }

    /// Gives a random student at each call.
    pub fn students(&self) -> impl Fn() -> Uuid + Clone + Send + use<> {
        let students = Arc::clone(&self.students);
        move || students[fastrand::usize(..students.len())]
    }

    /// The students in the past of one course.
    pub fn past_students(&self) -> Vec<Uuid> {
        std::iter::repeat_with(self.students()).take(COURSE_EVENTS - 1).collect()
    }
}

async fn start(place: &Place) -> Outcome<Dewdrop> {
    let app = Dewdrop::builder().scan("benches::courses").store(place.url()?).start().await?;
    app.ready().await?;
    Ok(app)
}

async fn preload(store: Store, school: &School) -> Outcome<Place> {
    let place = Place::new(store)?;
    let app = start(&place).await?;
    let calls = stream::iter(&school.courses).map(|&course_id| {
        app.execute_command(Preload { course_id, students: school.past_students() })
    });
    calls.buffer_unordered(128).try_for_each(async |_| Ok(())).await?;
    app.shutdown().await?;
    place.settle().await.map(|()| place)
}

/// One round, on courses and students that are new.
async fn enrol(app: &Dewdrop, place: &Place, school: &School) -> Outcome<Load> {
    let calls =
        stream::iter(&school.courses).map(|&course_id| app.execute_command(Define { course_id }));
    calls.buffer_unordered(1024).try_for_each(async |_| Ok(())).await?;
    let (caller, student) = (app.clone(), school.students());
    let load = measure::load(&school.courses, move |course_id| {
        let call = caller.execute_command(Enrol { course_id, student_id: student() });
        async { call.await.is_ok() }
    });
    let load = load.await?;
    check("the number of failed decisions", 0, load.failed as i64)?;
    // Another node has nothing cached, so it counts what the index has.
    let other = start(place).await?;
    for (&course_id, &expected) in &load.deposits {
        let taken = other.execute_command(CountSeats { course_id }).await?.into_reply();
        check("a course's seats", expected, taken.into())?;
    }
    other.shutdown().await?;
    Ok(load)
}

pub async fn against_spread(workload: Pick, store: Store) -> Outcome<Row> {
    let past = School::with_events(PRELOADED_EVENTS);
    let has_peer = workload == Pick::Decide && store == Store::Postgres;
    let peer = if has_peer { Some(Peer::with_past(&past).await?) } else { None };
    let (bare_place, place) = (ours::preload(store).await?, preload(store, &past).await?);
    let bare = ours::start(&bare_place.url()?, &["accounts"]).await?;
    let app = start(&place).await?;
    let (mut bare_rates, mut rates, mut peer_rates) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        eprint!(".");
        bare_rates.push(ours::load(&bare, &new_accounts(1000)).await?.rate);
        let school = School::new(if workload == Pick::Decide { COURSES } else { 1 }, STUDENTS);
        rates.push(enrol(&app, &place, &school).await?.rate);
        if let Some(peer) = &peer {
            peer_rates.push(peer.enrol(&school).await?.rate);
        }
    }
    for (app, place) in [(bare, bare_place), (app, place)] {
        app.shutdown().await?;
        place.remove().await?;
    }
    let (rate, bare_rate) = (median(rates), median(bare_rates));
    let mut note = format!("{:.1}% of bare commands at {bare_rate:.0}/s", 100.0 * rate / bare_rate);
    if let Some(peer) = peer {
        peer.remove().await?;
        let peer_rate = median(peer_rates);
        note += &format!("; {:.1} × disintegrate at {peer_rate:.0}/s", rate / peer_rate);
    }
    Ok(Row { spread: Some(bare_rate), ..alone::row(workload, store, rate, note) })
}

/// One caller's decisions on a node that has just started, so both models are read from the store.
pub async fn scale(store: Store) -> Outcome<Row> {
    let mut sides = Vec::new();
    for events in [PRELOADED_EVENTS, 10 * PRELOADED_EVENTS] {
        let school = School::with_events(events);
        sides.push((preload(store, &school).await?, school, Vec::new()));
    }
    for round in 0..ROUNDS {
        eprint!(".");
        for (place, school, rates) in &mut sides {
            let app = start(place).await?;
            let step = school.courses.len() * ROUNDS / COURSES;
            let courses: Vec<_> =
                school.courses.iter().copied().skip(round).step_by(step).collect();
            let (caller, student) = (app.clone(), school.students());
            let rate = measure::latency(&courses, move |course_id| {
                let call = caller.execute_command(Enrol { course_id, student_id: student() });
                async { Ok(call.await.map(drop)?) }
            });
            rates.push(rate.await?);
            let taken = app.execute_command(CountSeats { course_id: courses[0] }).await?;
            check("a course's seats", COURSE_EVENTS as i64, taken.into_reply().into())?;
            app.shutdown().await?;
        }
    }
    let mut rates = Vec::new();
    for (place, _, own) in sides {
        place.remove().await?;
        rates.push(median(own));
    }
    let [small, large] = [1000.0 / rates[0], 1000.0 / rates[1]];
    let note = format!(
        "{large:.2} ms in 2,000,000 events, {small:.2} ms in 200,000: {:.2} ×",
        large / small
    );
    Ok(alone::row(Pick::DecideScale, store, rates[1], note))
}

/// Stores enrolments as a release that knows no tags would.
async fn write_untagged(place: &Place, school: &School) -> Outcome {
    let store = dewdrop::store::open(&place.url()?).await?;
    let metadata = serde_json::to_vec(&measure::metadata())?;
    for course in &school.courses {
        let event = |student: Uuid| {
            let payload = json!({"courseId": course, "studentId": student, "reference": REFERENCE});
            EventData::new(
                Uuid::new_v4(),
                "Enrolled",
                SystemTime::now(),
                payload.to_string().as_bytes(),
                &metadata,
            )
        };
        let events =
            std::iter::repeat_with(school.students()).take(COURSE_EVENTS).map(event).collect();
        store
            .append(Arc::new(Append::new(
                format!("Course-{course}"),
                ExpectedRevision::Any,
                events,
            )))
            .await?;
    }
    store.close().await?;
    place.settle().await
}

/// Indexes two new tags of 1,000,000 events, while one caller sends other commands.
pub async fn index(store: Store) -> Outcome<Row> {
    const EVENTS: usize = 1_000_000;
    let (place, school) = (Place::new(store)?, School::with_events(EVENTS));
    write_untagged(&place, &school).await?;
    let started = Instant::now();
    let builder = Dewdrop::builder().scan("benches::courses").scan("benches::bank::accounts");
    let app = builder.store(place.url()?).start().await?;
    let account = Uuid::new_v4();
    ours::open_all(&app, [account], 0).await?;
    let mut waits = Vec::new();
    let deposits = async {
        loop {
            let began = Instant::now();
            if !ours::deposit(&app, account).await {
                return Err("a deposit has failed".into());
            }
            waits.push(began.elapsed().as_secs_f64() * 1000.0);
        }
    };
    let outcome: Outcome =
        tokio::select! { ready = app.ready() => Ok(ready?), failed = deposits => failed };
    let seconds = outcome.map(|()| started.elapsed().as_secs_f64())?;
    for &course_id in school.courses.iter().step_by(100) {
        let taken = app.execute_command(CountSeats { course_id }).await?.into_reply();
        check("a course's seats", COURSE_EVENTS as i64, taken.into())?;
    }
    app.shutdown().await?;
    place.remove().await?;
    let [usual, slow] = [50, 99].map(|percent| measure::percentile(waits.clone(), percent));
    let longest = waits.into_iter().fold(0.0, f64::max);
    let note = format!(
        "{seconds:.0} s; other commands take {usual:.1} ms, {slow:.0} at the 99th percentile, {longest:.0} at most"
    );
    Ok(alone::row(Pick::TagIndex, store, EVENTS as f64 / seconds, note))
}
