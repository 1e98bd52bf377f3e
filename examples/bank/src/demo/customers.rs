//! Made-up customers, and what they do all day.

use std::time::{Duration, Instant};

use dewdrop::prelude::*;
use dewdrop::{Error, ErrorKind, Personal};
use futures_util::stream::{self, StreamExt, TryStreamExt};

use super::cards::{Authorise, ChangeLimit, IssueCard};
use super::handles::ClaimHandle;
use super::receipts::TextService;
use crate::accounts::{Account, Deposit, FundsAdded, OpenAccount, Withdraw};
use crate::transfers::{APPROVAL_LIMIT, RequestTransfer};
use crate::users::SignUp;
use crate::views::{GetAccount, GetTotals, ListAccounts};

const GIVEN_NAMES: [&str; 8] = ["Amara", "Ben", "Chloe", "Dev", "Elif", "Farid", "Greta", "Hiro"];
const FAMILY_NAMES: [&str; 5] = ["Okafor", "Lindqvist", "Moreau", "Tanaka", "Novak"];
const MERCHANTS: [&str; 6] = [
    "Corner Grocer",
    "City Transit",
    "Harbour Books",
    "Night Owl Diner",
    "Green Pharmacy",
    "Cinema Rex",
];
const STATEMENT_LINES: usize = 100;
/// How many commands are under way at once while the store is filled.
const AT_ONCE: usize = 64;

/// Brings deposits over from another bank.
#[command]
pub struct ImportStatement {
    #[aggregate_id]
    account_id: Uuid,
    amounts: Vec<i64>,
}

#[command_handler]
fn import(_: &Account, command: &ImportStatement) -> Vec<FundsAdded> {
    let account_id = command.account_id;
    command.amounts.iter().map(|&amount| FundsAdded { account_id, amount }).collect()
}

#[derive(Clone, Copy)]
struct Customer {
    user_id: Uuid,
    account_id: Uuid,
    card_id: Uuid,
}

pub struct Customers {
    app: Dewdrop,
    all: Vec<Customer>,
}

impl Customers {
    pub async fn sign_up(app: &Dewdrop) -> Result<Self, Error> {
        let names = FAMILY_NAMES.iter().flat_map(|family| GIVEN_NAMES.map(|given| (given, family)));
        let mut all = Vec::new();
        for (given, family) in names {
            let name = format!("{given} {family}");
            let user_id = Uuid::new_v4();
            let (account_id, card_id) = (Uuid::new_v4(), Uuid::new_v4());
            app.execute_command(SignUp { user_id, name: name.clone() }).await?;
            app.execute_command(OpenAccount { account_id, user_id, name: "Checking".into() })
                .await?;
            app.execute_command(Deposit { account_id, amount: fastrand::i64(20_000..90_000) })
                .await?;
            let holder = Personal::new(user_id, name);
            // These numbers are set aside for fiction.
            let phone = Personal::new(user_id, format!("+44 7700 900{:03}", all.len()));
            app.execute_command(IssueCard { card_id, account_id, holder, phone, limit: 2000 })
                .await?;
            let handle = format!("@{given}{}", fastrand::u8(..)).to_lowercase();
            unless_refused(app.execute_command(ClaimHandle { user_id, handle }).await)?;
            all.push(Customer { user_id, account_id, card_id });
        }
        Ok(Self { app: app.clone(), all })
    }

    fn any(&self) -> Customer {
        self.all[fastrand::usize(..self.all.len())]
    }

    /// Adds about this many events, in accounts of their own, and waits until all are handled.
    pub async fn import_statements(&self, events: usize) -> Result<(), Error> {
        let import = async |_| {
            let (account_id, user_id) = (Uuid::new_v4(), Uuid::new_v4());
            let amounts = (1..STATEMENT_LINES).map(|_| fastrand::i64(1..500)).collect();
            let open = OpenAccount { account_id, user_id, name: "Savings".into() };
            self.app.execute_command(open).await?;
            self.app.execute_command(ImportStatement { account_id, amounts }).await?;
            Ok::<_, Error>(())
        };
        let imports = stream::iter(0..events.div_ceil(STATEMENT_LINES)).map(import);
        imports.buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        for name in ["accounts", "statements"] {
            self.app.processor(name)?.caught_up().await?;
        }
        Ok(())
    }

    /// Leaves this many dead letters. A retry sends all but the last, which has to be discarded.
    pub async fn pay_during_outage(&self, texts: &TextService, count: usize) -> Result<(), Error> {
        texts.set_down(true);
        let pay = |left: usize| self.pay(if left == 0 { "Café Zürich" } else { any_merchant() }, 4);
        let payments = stream::iter((0..count).rev()).map(pay);
        payments.buffer_unordered(AT_ONCE).try_collect::<()>().await?;
        self.app.processor("receipts")?.caught_up().await?;
        texts.set_down(false);
        Ok(())
    }

    async fn pay(&self, merchant: &str, amount: i64) -> Result<(), Error> {
        let (card_id, payment_id) = (self.any().card_id, Uuid::new_v4());
        let authorise = Authorise { card_id, payment_id, merchant: merchant.into(), amount };
        unless_refused(self.app.execute_command(authorise).await)
    }

    /// Sends commands and queries for ever, at a rate that rises and falls.
    pub async fn keep_busy(&self) {
        let started = Instant::now();
        let pause = async |(): ()| {
            let wave = (started.elapsed().as_secs_f64() / 15.0).sin();
            tokio::time::sleep(Duration::from_secs_f64(fastrand::f64() / (40.0 + 15.0 * wave)))
                .await;
        };
        let visit = async |()| {
            if let Err(error) = self.visit().await {
                eprintln!("a customer's call failed: {error}");
            }
        };
        stream::repeat(()).then(pause).for_each_concurrent(AT_ONCE, visit).await;
    }

    async fn visit(&self) -> Result<(), Error> {
        let app = &self.app;
        let Customer { user_id, account_id, card_id } = self.any();
        let transfer = async |to, amount| {
            let request = RequestTransfer { account_id, transfer_id: Uuid::new_v4(), to, amount };
            unless_refused(app.execute_command(request).await)
        };
        match fastrand::u32(..1000) {
            0..90 => self.pay(any_merchant(), fastrand::i64(2..400)).await,
            90..150 => {
                let deposit = Deposit { account_id, amount: fastrand::i64(10..1500) };
                unless_refused(app.execute_command(deposit).await)
            }
            150..180 => {
                let amount = [20, 50, 200, 500_000][fastrand::usize(..4)];
                unless_refused(app.execute_command(Withdraw { account_id, amount }).await)
            }
            180..210 => transfer(self.any().account_id, fastrand::i64(5..900)).await,
            // This one waits for an approval that never comes.
            210 => transfer(self.any().account_id, APPROVAL_LIMIT + fastrand::i64(1..5000)).await,
            211..220 => {
                let limit = 500 * fastrand::i64(2..10);
                unless_refused(app.execute_command(ChangeLimit { card_id, limit }).await)
            }
            220..600 => app.execute_query(GetAccount { account_id }).await.map(drop),
            600..750 => {
                app.execute_query(ListAccounts { user_id, after: None, limit: 20 }).await.map(drop)
            }
            _ => app.execute_query(GetTotals).await.map(drop),
        }
    }
}

fn any_merchant() -> &'static str {
    MERCHANTS[fastrand::usize(..MERCHANTS.len())]
}

/// A command that a rule turns down is part of a normal day.
fn unless_refused<T>(outcome: Result<T, impl Into<Error>>) -> Result<(), Error> {
    match outcome.map_err(Into::into) {
        Err(error) if error.kind() != ErrorKind::Rejected => Err(error),
        _ => Ok(()),
    }
}
