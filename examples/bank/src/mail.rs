//! A welcome mail for each new user.

use std::io;
use std::path::PathBuf;

use dewdrop::prelude::*;

use crate::users::UserSignedUp;

/// Stands in for a mail server: it writes each mail to a folder, or else prints it.
#[derive(Default)]
pub struct Mailer {
    pub folder: Option<PathBuf>,
}

impl Mailer {
    /// A mail that is sent again has the same id, so it replaces itself.
    async fn send(&self, id: Uuid, text: String) -> io::Result<()> {
        match &self.folder {
            Some(folder) => tokio::fs::write(folder.join(format!("{id}.txt")), text).await,
            None => {
                println!("(mail) {text}");
                Ok(())
            }
        }
    }
}

#[event_processor(name = "welcome-mail")]
#[derive(Default)]
pub struct WelcomeMail;

#[event_processor]
impl WelcomeMail {
    #[event_handler(retry = 2, retry_delay = "250ms", replay = false)]
    async fn greet(
        &self,
        event: &UserSignedUp,
        context: &EventContext,
        mailer: Inject<Mailer>,
    ) -> io::Result<()> {
        mailer.send(context.message_id(), format!("Welcome, {}!", event.name)).await
    }
}
