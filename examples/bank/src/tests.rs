use dewdrop::prelude::*;
use dewdrop_testkit::Fixture;

use crate::accounts::*;
use crate::statements::*;
use crate::transfers::*;
use crate::users::*;
use crate::views::*;

const ACCOUNT: Uuid = Uuid::from_u128(1);
const USER: Uuid = Uuid::from_u128(2);
const OTHER: Uuid = Uuid::from_u128(3);
const TRANSFER: Uuid = Uuid::from_u128(4);

fn account_with(amount: i64) -> Fixture {
    let opened = AccountOpened { account_id: ACCOUNT, user_id: USER, name: "Checking".into() };
    Fixture::with(crate::builder()).given((opened, FundsAdded { account_id: ACCOUNT, amount }))
}

#[test]
fn pays_out_what_is_there() {
    account_with(100)
        .when(Withdraw { account_id: ACCOUNT, amount: 100 })
        .then_events(FundsWithdrawn { account_id: ACCOUNT, amount: 100 })
        .then_query(GetTotals, Totals { accounts: 1, money: 0 });
}

#[test]
fn refuses_an_overdraft() {
    account_with(100)
        .when(Withdraw { account_id: ACCOUNT, amount: 500 })
        .then_rejected(Overdrawn { short_by: 400 });
}

#[test]
fn an_account_needs_a_name() {
    Fixture::with(crate::builder())
        .when(OpenAccount { account_id: ACCOUNT, user_id: USER, name: String::new() })
        .then_invalid(["name"]);
}

#[test]
fn an_account_shows_its_owners_newest_name() {
    account_with(100)
        .given(UserSignedUp { user_id: USER, name: "Ada Byron".into() })
        .given_command(RenameUser { user_id: USER, name: "Ada Lovelace".into() })
        .when_query(GetAccount { account_id: ACCOUNT })
        .then_result_satisfies(|found| assert_eq!(found.as_ref().unwrap().owner, "Ada Lovelace"));
}

fn transfer(amount: i64) -> RequestTransfer {
    RequestTransfer { account_id: ACCOUNT, transfer_id: TRANSFER, to: OTHER, amount }
}

fn credit(amount: i64) -> Credit {
    Credit { account_id: OTHER, transfer_id: TRANSFER, amount }
}

fn other_account() -> AccountOpened {
    AccountOpened { account_id: OTHER, user_id: USER, name: "Savings".into() }
}

#[test]
fn a_transfer_is_credited() {
    account_with(100)
        .given(other_account())
        .when(transfer(30))
        .then_commands(credit(30))
        .then_query(GetStatement { account_id: OTHER }, Ok(vec![30]));
}

#[test]
fn a_transfer_to_nobody_is_refunded() {
    account_with(100)
        .when(transfer(30))
        .then_commands((credit(30), Refund { account_id: ACCOUNT, amount: 30 }))
        .then_query(GetStatement { account_id: ACCOUNT }, Ok(vec![100, -30, 30]));
}

#[test]
fn a_large_transfer_is_refunded_unless_it_is_approved_in_time() {
    let waiting = || {
        account_with(50_000)
            .given(other_account())
            .when(transfer(20_000))
            .then_commands(())
            .then_deadline("timeout", APPROVAL_TIME)
            .and()
    };
    waiting()
        .when_event(TransferApproved { transfer_id: TRANSFER })
        .then_commands(credit(20_000))
        .then_no_deadlines();
    waiting()
        .when_time_elapses(APPROVAL_TIME)
        .then_deadlines_fired(["timeout"])
        .then_events(FundsAdded { account_id: ACCOUNT, amount: 20_000 });
}

#[test]
fn stored_shapes_stay_readable() {
    dewdrop_testkit::assert_schema(crate::builder(), "dewdrop.lock");
}
