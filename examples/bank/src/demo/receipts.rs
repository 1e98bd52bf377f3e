//! A text message for each card payment, through a service that has just had an outage.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dewdrop::prelude::*;

use super::cards::PaymentAuthorised;

/// Stands in for a service that sends text messages. It takes only ASCII.
#[derive(Clone, Default)]
pub struct TextService {
    is_down: Arc<AtomicBool>,
}

impl TextService {
    pub fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Ordering::Release);
    }

    fn send(&self, _phone: &str, text: &str) -> Result<(), &'static str> {
        if !text.is_ascii() {
            Err("the text service answered 422: the message has a character that it cannot send")
        } else if self.is_down.load(Ordering::Acquire) {
            Err("the text service answered 503 Service Unavailable")
        } else {
            Ok(())
        }
    }
}

#[event_processor(name = "receipts", segments = 4)]
#[derive(Default)]
pub struct Receipts;

#[event_processor]
impl Receipts {
    #[event_handler(retry = 0, sequence_by = payment_id)]
    fn authorised(
        &self,
        event: &PaymentAuthorised,
        texts: Inject<TextService>,
    ) -> Result<(), &'static str> {
        let text = format!("You have paid {} to {}.", event.amount, event.merchant);
        event.phone.get().map_or(Ok(()), |phone| texts.send(phone, &text))
    }
}
