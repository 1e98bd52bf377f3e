//! Rules that no one aggregate can keep: `cargo run -p courses`.

mod enrolment;
mod invoices;
mod students;
#[cfg(test)]
mod tests;

use std::fmt::Display;

use dewdrop::prelude::*;

use crate::enrolment::{DefineCourse, Enrol, Withdraw};
use crate::invoices::IssueInvoice;
use crate::students::{ChangeEmail, Leave, SignUp};

#[tokio::main]
async fn main() -> Result<(), dewdrop::Error> {
    let app = Dewdrop::in_memory().await?;
    for (course, capacity) in [("Algebra", 1), ("Botany", 30), ("Chemistry", 30), ("Drama", 30)] {
        app.execute_command(DefineCourse { course: course.into(), capacity }).await?;
    }
    let [ann, bob, cy] = [(); 3].map(|()| Uuid::now_v7());
    let sign_up =
        |student_id, email: &str| app.execute_command(SignUp { student_id, email: email.into() });
    show("Ann signs up", sign_up(ann, "ann@example.org").await);
    show("Bob asks for her address in capitals", sign_up(bob, "ANN@example.org").await);
    let change = ChangeEmail { student_id: ann, email: "lee@example.org".into() };
    show("Ann changes hers", app.execute_command(change).await);
    show("Bob asks again", sign_up(bob, "ANN@example.org").await);

    let enrol = |student_id, courses: &[&str]| {
        app.execute_command(Enrol {
            student_id,
            courses: courses.iter().map(|&one| one.into()).collect(),
        })
    };
    show("Ann takes three courses", enrol(ann, &["Algebra", "Botany", "Chemistry"]).await);
    show("Ann takes a fourth", enrol(ann, &["Drama"]).await);
    show("Bob takes Algebra and Drama", enrol(bob, &["Algebra", "Drama"]).await);
    let withdraw = Withdraw { student_id: ann, course: "Algebra".into() };
    show("Ann withdraws from Algebra", app.execute_command(withdraw).await);
    show("Bob tries again", enrol(bob, &["Algebra", "Drama"]).await);

    for (name, student_id) in [("Ann", ann), ("Cy", cy), ("Bob", bob)] {
        match app.execute_command(IssueInvoice { student_id, year: 2031 }).await {
            Ok(receipt) => println!("{name} gets invoice {}.", receipt.reply()),
            Err(error) => println!("{name} gets no invoice: {error}."),
        }
    }
    show("Ann leaves", app.execute_command(Leave { student_id: ann }).await);
    show("Cy takes her address", sign_up(cy, "lee@example.org").await);
    app.shutdown().await
}

fn show(step: &str, outcome: Result<Committed, impl Display>) {
    match outcome {
        Ok(_) => println!("{step}: done."),
        Err(error) => println!("{step}: {error}."),
    }
}
