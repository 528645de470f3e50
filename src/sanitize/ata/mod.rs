//! ATA drives, real or emulated: their erasing commands, passwords and hidden areas.

mod attempt;
mod block_layer;
mod hidden;
mod methods;
mod order;
mod readiness;
mod recover;
mod sanitizer;
pub mod security;
mod survey;
mod visit;

pub use block_layer::BlockLayerOnly;
#[cfg(test)]
pub use hidden::set_max;
pub use order::Order;
pub use sanitizer::Ata;
pub use survey::Survey;
