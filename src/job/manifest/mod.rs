//! A spreadsheet that gives each disk of a batch its own fields, method and password.

mod cells;
mod columns;
mod encoding;
mod matching;
mod remarks;
mod rows;
#[cfg(test)]
mod tests;
pub mod workbook;

pub use matching::Candidate;
pub use rows::{Manifest, Row};
