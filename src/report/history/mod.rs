//! The append-only, hash-chained log of all runs.
//!
//! A run is filed in three steps: its entry, then the head, which names the last entry, then its
//! report. So whatever a kill leaves, a head or a report without its entry means a removal.

mod audit;
mod entry;
mod events;
mod export;
mod filter;
mod log;
#[cfg(test)]
mod tests;

pub use audit::{Audit, json_files_in};
pub use entry::{Entry, Occurrence, Summary};
pub use events::Subject;
pub use export::write_csv;
pub use filter::Filter;
pub use log::History;
