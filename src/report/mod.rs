//! The record of a run, its signature and its renderings.

mod certificate;
mod consistency;
#[cfg(any(test, fuzzing))]
pub mod example;
mod history;
mod key;
mod machine;
mod recompute;
mod record;
pub mod render;
mod signature;
mod signers;
mod wording;

pub use certificate::Certificate;
pub use history::{Audit, Entry, History, write_csv};
pub use key::Key;
pub use machine::Machine;
pub use recompute::{Effort, Recomputed, recompute};
pub use record::{Report, Tool, Verdict};
pub use signature::Signed;
pub use signers::{Signers, parse_time};
