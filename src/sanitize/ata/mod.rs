//! ATA drives, real or emulated: their erasing commands, passwords and hidden areas.

mod eraser;
mod hidden;
mod medium;
mod methods;
mod order;
mod readiness;
mod recover;
pub mod security;
mod session;
mod survey;

#[cfg(test)]
pub use hidden::set_max;
pub use medium::Ata;
pub use order::Order;
pub use survey::Survey;
