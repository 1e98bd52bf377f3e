//! Settings, and the parsers behind them.

pub mod fuzz;
pub mod sources;
