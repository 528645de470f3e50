//! The record of a run, its signature and its renderings.

mod armour;
mod certificate;
mod consistency;
#[cfg(any(test, fuzzing))]
pub mod example;
mod folder;
mod history;
mod key;
mod machine;
mod recompute;
mod record;
pub mod render;
mod signature;
mod signers;
mod source;
pub mod timestamp;
pub mod web;
mod wording;

pub use certificate::Certificate;
pub use folder::Listing;
pub use history::{
    Audit, Dialect, Entry, Filter, History, Occurrence, Summary, reports_in, write_csv,
};
pub use key::Key;
pub use machine::Machine;
pub use recompute::{Effort, Recomputed, recompute};
pub use record::{Report, Tool, Verdict};
pub use signature::Signed;
pub use signers::{Signers, parse_time};
pub use source::Source;
