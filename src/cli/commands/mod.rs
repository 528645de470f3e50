//! One file a command.

#[cfg(feature = "server")]
pub mod add;
pub mod ata;
pub mod check;
#[cfg(feature = "server")]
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
#[cfg(feature = "server")]
pub mod remove;
#[cfg(feature = "render")]
pub mod render;
#[cfg(feature = "server")]
pub mod serve;
#[cfg(feature = "tui")]
pub mod tui;
pub mod verify;
