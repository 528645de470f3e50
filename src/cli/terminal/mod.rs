//! Prompts, progress and tables.

pub mod layout;
pub mod output;
pub mod pace;
pub mod progress;
pub mod prompt;
pub mod summary;
