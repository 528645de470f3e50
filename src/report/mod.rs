//! The record of a run, its signature and its renderings.

pub mod account;
mod agent;
mod armour;
mod certificate;
pub mod checker;
mod consistency;
#[cfg(any(test, fuzzing))]
pub mod example;
mod folder;
mod history;
mod key;
mod machine;
mod marks;
mod note;
mod recompute;
mod record;
pub mod render;
pub mod selftest;
mod signature;
mod signed_file;
mod signer;
mod signers;
mod source;
mod spreadsheet;
mod statement;
pub mod timestamp;
pub mod web;
mod wording;

pub use certificate::Certificate;
pub use folder::Listing;
pub use history::{
    Audit, Entry, Filter, History, Occurrence, Subject, Summary, json_files_in, write_csv,
};
pub use key::Key;
pub use machine::Machine;
pub use marks::{Marks, differ, several, stated};
pub use note::Note;
pub use recompute::{Effort, Recomputed, recompute};
pub use record::{Report, Tool, Verdict};
pub use signature::Signed;
pub use signed_file::{Document, SignedFile};
pub use signers::{Grant, Signers, parse_time};
pub use source::Source;
pub use spreadsheet::Dialect;
pub use statement::{SignedStatement, Statement};
