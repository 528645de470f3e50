//! Confirms and runs a planned batch, and tells each disk's fate. One bad disk stops no other.

mod confirm;
pub mod overview;
mod results;
mod run;
mod targets;

pub use confirm::{Consent, is_phrase, phrase};
pub use results::{BatchResults, OutputArgs};
pub use run::{catch_signals, run, spawn};
pub use targets::TargetArgs;
