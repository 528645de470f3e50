//! Sets a manifest against the records of any number of benches, and gives each drive one state.

mod event;
mod gather;
mod listing;
mod state;
#[cfg(test)]
mod tests;
mod twins;

pub use gather::Gathered;
pub use listing::draw_up;
