use dewdrop::prelude::*;
use dewdrop_testkit::Fixture;

use crate::accounts::*;
use crate::users::*;
use crate::views::*;

const ACCOUNT: Uuid = Uuid::from_u128(1);
const USER: Uuid = Uuid::from_u128(2);

fn account_with(amount: i64) -> Fixture {
    let opened = AccountOpened { account_id: ACCOUNT, user_id: USER, name: "Checking".into() };
    Fixture::new().given((opened, FundsAdded { account_id: ACCOUNT, amount }))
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
    Fixture::new()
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
