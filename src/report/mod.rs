//! The record of a run, its signature and its renderings.

mod certificate;
mod record;

pub use certificate::Certificate;
pub use record::{Report, Tool, Verdict};
