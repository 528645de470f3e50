//! ATA drives, real or emulated: their erasing commands, passwords and hidden areas.

mod attempt;
mod hidden;
mod methods;
mod order;
mod recover;
mod sanitizer;
pub mod security;
mod survey;
mod visit;

#[cfg(test)]
pub use hidden::set_max;
pub use order::Order;
pub use sanitizer::Ata;
pub use survey::Survey;
