//! Runs a job on each of several disks at once. One bad disk stops no other.

mod confirm;
mod distinct;
mod entry;
mod ledger;
mod open;
pub mod overview;
mod roster;
mod run;
pub mod serials;

pub use confirm::{Consent, is_phrase, phrase};
pub use entry::Entry;
pub use ledger::{Ledger, OutputArgs};
pub use open::{Batch, Item};
pub use roster::{RosterArgs, entries, fold_data_files};
pub use run::{catch_signals, run, spawn};
