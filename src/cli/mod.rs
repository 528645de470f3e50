//! Arguments, prompts, progress bars and exit codes.

mod batch;
mod client;
mod commands;
mod exit;
mod flags;
mod output_file;
mod program;
mod scratch;
mod selftest;
mod terminal;
#[cfg(feature = "tui")]
mod tui;

#[cfg(test)]
pub use exit::Exit;
pub use program::run_command_line;
#[cfg(test)]
pub use terminal::summary::verdict_lines;
