//! The program of `courses`, in disintegrate 4 with its defaults.

use dewdrop::Uuid;
use disintegrate::serde::json::Json;
use disintegrate::{
    Decision, DecisionError, Event, EventStore, NoSnapshot, StateMutate, StateQuery,
};
use disintegrate_postgres::{PgEventStore, decision_maker};
use serde::{Deserialize, Serialize};
use sqlx::postgres::{PgConnectOptions, PgPool};

use crate::Outcome;
use crate::courses::MOST_COURSES;
use crate::decisions::School;
use crate::measure::{self, Load, REFERENCE, check};
use crate::place::{self, Place, Store, server_url};

#[derive(Clone, Debug, PartialEq, Eq, Event, Serialize, Deserialize)]
#[stream(CourseEvent, [CourseDefined, Enrolled])]
#[stream(StudentEvent, [Enrolled])]
enum SchoolEvent {
    CourseDefined {
        #[id]
        course_id: Uuid,
        capacity: u32,
    },
    Enrolled {
        #[id]
        course_id: Uuid,
        #[id]
        student_id: Uuid,
        reference: String,
    },
}

#[derive(Clone, StateQuery, Serialize, Deserialize)]
#[state_query(CourseEvent)]
struct Seats {
    #[id]
    course_id: Uuid,
    capacity: u32,
    taken: u32,
}

impl StateMutate for Seats {
    fn mutate(&mut self, event: CourseEvent) {
        match event {
            CourseEvent::CourseDefined { capacity, .. } => self.capacity = capacity,
            CourseEvent::Enrolled { .. } => self.taken += 1,
        }
    }
}

#[derive(Clone, StateQuery, Serialize, Deserialize)]
#[state_query(StudentEvent)]
struct StudentLoad {
    #[id]
    student_id: Uuid,
    courses: u32,
}

impl StateMutate for StudentLoad {
    fn mutate(&mut self, _: StudentEvent) {
        self.courses += 1;
    }
}

#[derive(Clone, Copy)]
struct Enrol {
    course_id: Uuid,
    student_id: Uuid,
}

impl Decision for Enrol {
    type Event = SchoolEvent;
    type StateQuery = (Seats, StudentLoad);
    type Error = std::fmt::Error;

    fn state_query(&self) -> Self::StateQuery {
        let seats = Seats { course_id: self.course_id, capacity: 0, taken: 0 };
        (seats, StudentLoad { student_id: self.student_id, courses: 0 })
    }

    fn process(&self, (seats, load): &Self::StateQuery) -> Result<Vec<SchoolEvent>, Self::Error> {
        if seats.taken >= seats.capacity || load.courses >= MOST_COURSES {
            return Err(std::fmt::Error);
        }
        Ok(vec![enrolled(self.course_id, self.student_id)])
    }
}

fn enrolled(course_id: Uuid, student_id: Uuid) -> SchoolEvent {
    SchoolEvent::Enrolled { course_id, student_id, reference: REFERENCE.to_owned() }
}

fn defined(&course_id: &Uuid) -> SchoolEvent {
    SchoolEvent::CourseDefined { course_id, capacity: u32::MAX }
}

/// Whether the decision has lost a race, which disintegrate leaves its caller to retry.
fn is_conflict(error: &DecisionError<std::fmt::Error>) -> bool {
    let (DecisionError::StateStore(cause) | DecisionError::EventStore(cause)) = error else {
        return false;
    };
    let text = format!("{cause:?}");
    text.contains("Concurrency") || text.contains("40001")
}

pub struct Peer {
    place: Place,
    pool: PgPool,
    store: PgEventStore<SchoolEvent, Json<SchoolEvent>>,
}

impl Peer {
    pub async fn with_past(past: &School) -> Outcome<Self> {
        let place = Place::new(Store::Postgres)?;
        place::connect().await?.batch_execute(&format!("CREATE SCHEMA {}", place.name)).await?;
        let options = server_url()?.parse::<PgConnectOptions>()?;
        let pool = PgPool::connect_with(
            options.options([("search_path", &*place.name), ("check_function_bodies", "off")]),
        )
        .await?;
        let store = PgEventStore::try_new(pool.clone(), Json::default()).await?;
        // Its functions write a constant in hexadecimal, which needs PostgreSQL 16.
        let in_decimal = "SELECT replace(pg_get_functiondef(oid), '0xFFFFFFFF', '4294967295') \
                          FROM pg_proc WHERE pronamespace = current_schema()::regnamespace";
        for definition in sqlx::query_scalar::<_, String>(in_decimal).fetch_all(&pool).await? {
            sqlx::raw_sql(&definition).execute(&pool).await?;
        }
        for course in &past.courses {
            let students =
                past.past_students().into_iter().map(|student| enrolled(*course, student));
            store
                .append_without_validation([defined(course)].into_iter().chain(students).collect())
                .await?;
        }
        Ok(Self { place, pool, store })
    }

    pub async fn enrol(&self, school: &School) -> Outcome<Load> {
        self.store.append_without_validation(school.courses.iter().map(defined).collect()).await?;
        let before = self.count().await?;
        let (maker, student) = (decision_maker(self.store.clone(), NoSnapshot), school.students());
        let load = measure::load(&school.courses, move |course_id| {
            let (maker, enrol) = (maker.clone(), Enrol { course_id, student_id: student() });
            async move {
                loop {
                    match maker.make(enrol).await {
                        Err(error) if is_conflict(&error) => {}
                        outcome => {
                            return outcome.inspect_err(|error| eprintln!("{error}")).is_ok();
                        }
                    }
                }
            }
        });
        let load = load.await?;
        check("the number of the peer's failed decisions", 0, load.failed as i64)?;
        check("the peer's new events", load.deposits.values().sum(), self.count().await? - before)?;
        Ok(load)
    }

    async fn count(&self) -> Outcome<i64> {
        Ok(sqlx::query_scalar("SELECT count(*) FROM event").fetch_one(&self.pool).await?)
    }

    pub async fn remove(self) -> Outcome {
        self.pool.close().await;
        self.place.remove().await
    }
}
