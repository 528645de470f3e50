//! One file a command.

pub mod add;
pub mod ata;
pub mod check;
pub mod demo;
pub mod dump;
pub mod emulate;
pub mod erase;
pub mod history;
pub mod inspect;
pub mod list;
pub mod manual;
pub mod recover;
pub mod release;
pub mod remove;
pub mod render;
pub mod serve;
pub mod tui;
pub mod verify;
