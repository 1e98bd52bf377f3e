//! What the gateway's tests expose, and what they do not.

use dewdrop::prelude::*;

#[command(expose)]
pub struct Stock {
    #[aggregate_id]
    pub item: String,
    #[validate(range(min = 1))]
    pub count: i64,
    #[validate(length(max = 5))]
    pub note: Option<String>,
}

#[command(expose = "shop.sell")]
pub struct Sell {
    #[aggregate_id]
    pub item: String,
}

#[command]
pub struct Audit(#[aggregate_id] pub String);

#[event(expose)]
pub struct Stocked {
    pub count: i64,
}

#[event]
pub struct Sold;

#[event(expose)]
pub struct Delivered {
    pub item: String,
}

#[aggregate]
#[derive(Default)]
pub struct Item {
    #[aggregate_id]
    item: String,
    count: i64,
}

#[aggregate]
impl Item {
    #[command_handler]
    fn stock(&self, command: &Stock) -> Reply<i64, Stocked> {
        Reply::new(self.count + command.count, Stocked { count: command.count })
    }

    #[command_handler]
    fn sell(&self, _: &Sell) -> Result<Sold, &'static str> {
        if self.count > 0 { Ok(Sold) } else { Err("sold out") }
    }

    #[command_handler]
    fn audit(&self, _: &Audit) -> Sold {
        Sold
    }

    #[event_handler]
    fn stocked(&mut self, event: &Stocked) {
        self.count += event.count;
    }
}

#[query(expose)]
pub struct Total;

#[read_model]
#[stream(Item)]
#[derive(Default)]
pub struct Totals {
    stocked: i64,
}

#[read_model]
impl Totals {
    #[event_handler]
    fn stocked(&mut self, event: &Stocked) {
        self.stocked += event.count;
    }

    #[query_handler]
    fn total(&self, _: &Total) -> i64 {
        self.stocked
    }
}

#[event_processor(name = "receiving")]
#[derive(Default)]
pub struct Receiving;

#[event_processor]
impl Receiving {
    #[event_handler]
    fn delivered(&self, event: &Delivered, context: &EventContext) {
        context.send(stock(&event.item, 10));
    }
}

#[event]
pub struct Reserved {
    pub item: String,
}

#[saga]
#[derive(Default)]
pub struct Hold;

#[saga]
impl Hold {
    #[saga_event_handler(init, association_property = item)]
    fn reserved(&mut self, _: &Reserved, saga: &mut SagaContext) {
        saga.schedule_deadline("release", std::time::Duration::from_secs(600));
    }

    #[deadline_handler(name = "release")]
    fn release(&mut self, saga: &mut SagaContext) {
        saga.end();
    }
}

pub fn stock(item: &str, count: i64) -> Stock {
    Stock { item: item.into(), count, note: None }
}
