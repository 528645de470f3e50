//! The host's side of an erase: the choice of method, passwords, witnesses and the commands.

mod method;
mod order;
mod record;
pub mod security;
mod witness;

pub use method::Method;
pub use order::{Order, Outcome, Watcher};
pub use record::{Category, Erase, Performer, WitnessCount};
pub use witness::Witnesses;
