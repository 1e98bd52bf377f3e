//! Where other handlers' commands leave a mark, so that they can be counted.

use dewdrop::prelude::*;

/// The follow-up of a deposit or a withdrawal.
#[command]
pub struct Note {
    #[aggregate_id]
    page: usize,
    op: usize,
}

impl Note {
    pub fn about(op: usize) -> Self {
        Self { page: op % 2, op }
    }
}

/// What the processor sends for a deposit.
#[command]
pub struct Thank {
    #[aggregate_id]
    pub page: usize,
    pub op: usize,
}

#[event]
pub struct Noted {
    op: usize,
}

#[event]
pub struct Thanked {
    op: usize,
}

#[aggregate]
#[derive(Default)]
pub struct Journal {
    #[aggregate_id]
    page: usize,
}

#[aggregate]
impl Journal {
    #[command_handler]
    fn note(&self, command: &Note) -> Noted {
        Noted { op: command.op }
    }

    #[command_handler]
    fn thank(&self, command: &Thank) -> Thanked {
        Thanked { op: command.op }
    }
}
