//! A small bank: `cargo run -p bank`. It keeps its data in `DEWDROP_STORE`, or else in `dewdrop.db`.

mod accounts;
#[cfg(test)]
mod tests;
mod users;
mod views;

use std::process::ExitCode;

use dewdrop::prelude::*;

use crate::accounts::{Deposit, OpenAccount, Withdraw};
use crate::users::{RenameUser, SignUp};
use crate::views::{GetAccount, GetTotals};

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), dewdrop::Error> {
    let app = Dewdrop::builder().start().await?;
    println!("From earlier runs: {}.\n", app.execute_query(GetTotals).await?);

    let (user_id, checking, savings) = (Uuid::now_v7(), Uuid::now_v7(), Uuid::now_v7());
    let signed_up = app.execute_command(SignUp { user_id, name: "Ada Byron".into() }).await?;
    println!("Ada Byron signs up.");
    for (account_id, name, amount) in [(checking, "Checking", 100), (savings, "Savings", 250)] {
        let open = OpenAccount { account_id, user_id, name: name.into() };
        app.execute_subsequent_command(open, &signed_up).await?;
        app.execute_command(Deposit { account_id, amount }).await?;
        println!("She opens {name} and deposits {amount}.");
    }

    for amount in [30, 500, -5] {
        match app.execute_command(Withdraw { account_id: checking, amount }).await {
            Ok(_) => println!("Withdrawing {amount}: done."),
            Err(CommandError::Rejected(why)) => println!("Withdrawing {amount}: refused, {why}."),
            Err(CommandError::Invalid(why)) => println!("Withdrawing {amount}: invalid, {why}."),
            Err(other) => return Err(other.into()),
        }
    }

    app.execute_command(RenameUser { user_id, name: "Ada Lovelace".into() }).await?;
    println!("She changes her name, and both accounts show it:\n");
    for account_id in [checking, savings] {
        if let Some(account) = app.execute_query(GetAccount { account_id }).await? {
            println!("  {:<10}{:<14}{:>5}", account.name, account.owner, account.balance);
        }
    }

    println!("\nThe bank now has {}.", app.execute_query(GetTotals).await?);
    app.shutdown().await
}
