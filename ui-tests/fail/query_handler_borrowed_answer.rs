use dewdrop::prelude::*;

struct Ask;

#[read_model]
#[stream(name = "Account")]
#[derive(Default)]
struct View(String);

#[read_model]
impl View {
    #[query_handler]
    fn ask(&self, _: &Ask) -> &str {
        &self.0
    }
}

fn main() {}
