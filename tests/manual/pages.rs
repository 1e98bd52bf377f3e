//! The manual's examples, with a module for each page.

#![allow(dead_code, unused_variables, reason = "examples stop short of using what they show")]

include!(concat!(env!("OUT_DIR"), "/pages.rs"));

/// What the examples take a reader to have.
mod stand_ins {
    use dewdrop::Position;

    pub struct Mailer;

    #[derive(Debug)]
    pub enum Bounced {
        NoSuchAddress,
    }

    impl std::fmt::Display for Bounced {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("no such address")
        }
    }

    impl Mailer {
        pub async fn send(&self, to: &str) -> Result<(), Bounced> {
            Ok(())
        }

        pub fn new() -> Self {
            Self
        }
    }

    pub struct Repo;

    impl Repo {
        pub async fn last_position(&self) -> std::io::Result<Option<Position>> {
            Ok(None)
        }

        pub async fn save(&self, amount: i64, position: Position) -> std::io::Result<()> {
            Ok(())
        }
    }
}
