//! Prompts, progress and tables.

pub mod output;
pub mod progress;
pub mod prompt;
pub mod summary;
