//! The full-screen view. It shows and asks; `job` plans, decides and erases.

mod dialog;
mod disk_list;
mod disk_row;
mod in_memory;
mod keyboard;
mod keys;
mod pages;
mod screen;
mod session;
mod table;
mod view;
mod watch;

pub use disk_list::Setup;
pub use session::run;
