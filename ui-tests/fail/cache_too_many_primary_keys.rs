use dewdrop::prelude::*;

#[dewdrop_cache]
#[derive(Default)]
struct Entry {
    #[primary_cache_key]
    a: u32,
    #[primary_cache_key]
    b: u32,
    #[primary_cache_key]
    c: u32,
    #[primary_cache_key]
    d: u32,
    #[primary_cache_key]
    e: u32,
}

fn main() {}
