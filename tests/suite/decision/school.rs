//! The program that most tests of decisions share: courses, addresses and wallets.

use dewdrop::prelude::*;

pub const MODULE: &str = "decision::school";
pub const COURSES_PER_STUDENT: u32 = 3;

#[event]
pub struct Defined {
    #[tag]
    pub course: String,
    pub capacity: u32,
}

#[event]
#[derive(PartialEq)]
pub struct Enrolled {
    #[tag]
    pub course: String,
    #[tag]
    pub student: u32,
}

/// No model handles it.
#[event]
pub struct Renamed {
    #[tag]
    pub course: String,
}

#[decision_model]
#[derive(Default)]
pub struct Seats {
    #[tag]
    pub course: String,
    pub capacity: u32,
    pub taken: u32,
}

#[decision_model]
impl Seats {
    #[event_handler]
    fn defined(&mut self, event: &Defined) {
        self.capacity = event.capacity;
    }

    #[event_handler]
    fn enrolled(&mut self, _: &Enrolled) {
        self.taken += 1;
    }
}

#[decision_model]
#[derive(Default)]
pub struct StudentLoad {
    #[tag]
    student: u32,
    pub courses: u32,
}

#[decision_model]
impl StudentLoad {
    #[event_handler]
    fn enrolled(&mut self, _: &Enrolled) {
        self.courses += 1;
    }
}

#[command]
pub struct Enrol {
    #[validate(length(min = 1))]
    pub course: String,
    pub student: u32,
}

/// The reply is the seat's number.
#[decision]
fn take_seat(
    command: &Enrol,
    #[model] seats: &Seats,
    #[model] load: &StudentLoad,
) -> Result<Reply<u32, Enrolled>, &'static str> {
    if seats.taken >= seats.capacity {
        return Err("full");
    }
    if load.courses >= COURSES_PER_STUDENT {
        return Err("busy");
    }
    Ok(Reply::new(seats.taken + 1, enrolled(&command.course, command.student)))
}

#[command]
pub struct CountSeats {
    pub course: String,
}

#[decision]
fn count_seats(_: &CountSeats, #[model] seats: &Seats) -> Reply<u32, ()> {
    Reply::new(seats.taken, ())
}

#[command]
pub struct SignUp {
    #[aggregate_id]
    pub user: u32,
    pub email: String,
}

#[event]
pub struct SignedUp {
    #[aggregate_id]
    pub user: u32,
    #[tag(with = str::to_lowercase)]
    pub email: String,
}

#[decision_model]
#[derive(Default)]
pub struct Address {
    #[tag]
    email: String,
    pub holder: Option<u32>,
}

#[decision_model]
impl Address {
    #[event_handler]
    fn signed_up(&mut self, event: &SignedUp) {
        self.holder = Some(event.user);
    }
}

#[aggregate]
#[derive(Default)]
pub struct User {
    #[aggregate_id]
    pub user: u32,
    pub email: String,
}

#[aggregate]
impl User {
    #[command_handler(init)]
    fn sign_up(
        &self,
        command: &SignUp,
        #[model] address: &Address,
    ) -> Result<SignedUp, &'static str> {
        let event = SignedUp { user: self.user, email: command.email.clone() };
        address.holder.map_or(Ok(event), |_| Err("taken"))
    }

    #[event_handler]
    fn signed_up(&mut self, event: &SignedUp) {
        self.email.clone_from(&event.email);
    }
}

#[command]
pub struct Post(#[aggregate_id] pub String, pub i64);

#[event]
#[derive(PartialEq)]
pub struct Posted {
    #[aggregate_id]
    pub wallet: String,
    pub amount: i64,
}

#[aggregate(snapshot_every = 50)]
#[derive(Default)]
pub struct Wallet {
    #[aggregate_id]
    pub wallet: String,
    pub balance: i64,
}

#[aggregate]
impl Wallet {
    #[command_handler]
    fn post(&self, &Post(_, amount): &Post) -> Result<Reply<i64, Posted>, &'static str> {
        if self.balance + amount < 0 {
            return Err("overdrawn");
        }
        Ok(Reply::new(self.balance + amount, posted(&self.wallet, amount)))
    }

    #[event_handler]
    fn posted(&mut self, event: &Posted) {
        self.balance = self.balance.checked_add(event.amount).expect("the balance overflows");
    }
}

#[command]
pub struct Transfer {
    pub from: String,
    pub to: String,
    pub amount: i64,
}

#[event]
pub struct Transferred {
    pub amount: i64,
}

#[decision]
fn move_money(
    cmd: &Transfer,
    #[model(id = cmd.from)] from: &Wallet,
    #[model(id = cmd.to)] to: &Wallet,
) -> Result<Events, &'static str> {
    if from.balance < cmd.amount {
        return Err("overdrawn");
    }
    let debit = Events::new().on(from, posted(&cmd.from, -cmd.amount));
    Ok(debit.with(Transferred { amount: cmd.amount }).on(to, posted(&cmd.to, cmd.amount)))
}

pub fn enrol(course: &str, student: u32) -> Enrol {
    Enrol { course: course.into(), student }
}

pub fn enrolled(course: &str, student: u32) -> Enrolled {
    Enrolled { course: course.into(), student }
}

pub fn posted(wallet: &str, amount: i64) -> Posted {
    Posted { wallet: wallet.into(), amount }
}

pub fn transfer(from: &str, to: &str, amount: i64) -> Transfer {
    Transfer { from: from.into(), to: to.into(), amount }
}

pub async fn define(app: &Dewdrop, course: &str, capacity: u32) {
    app.publish(Defined { course: course.into(), capacity }).await.unwrap();
}

pub async fn taken(app: &Dewdrop, course: &str) -> u32 {
    app.execute_command(CountSeats { course: course.into() }).await.unwrap().into_reply()
}

pub async fn post(app: &Dewdrop, wallet: &str, amount: i64) -> i64 {
    app.execute_command(Post(wallet.into(), amount)).await.unwrap().into_reply()
}

pub async fn balance(app: &Dewdrop, wallet: &str) -> i64 {
    app.load::<Wallet>(wallet).await.unwrap().unwrap().balance
}

/// The handler's own error.
#[track_caller]
pub fn refusal<R: std::fmt::Debug, E: std::fmt::Debug>(outcome: Result<R, CommandError<E>>) -> E {
    match outcome {
        Err(CommandError::Rejected(error)) => error,
        other => panic!("expected a refusal, and got {other:?}"),
    }
}

/// The error of a command that has failed otherwise.
#[track_caller]
pub fn failure<R: std::fmt::Debug, E: std::fmt::Debug>(
    outcome: Result<R, CommandError<E>>,
) -> dewdrop::Error {
    match outcome {
        Err(CommandError::Failed(error)) => error,
        other => panic!("expected a failure, and got {other:?}"),
    }
}
