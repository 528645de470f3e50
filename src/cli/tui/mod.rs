//! The full-screen view. It shows and asks; `batch` plans, and `job` decides and erases.

mod bench;
mod dialog;
mod in_memory;
mod keys;
mod pages;
mod screen;
mod session;
mod slot;
mod table;
mod view;
mod watch;

pub use bench::Setup;
pub use session::run;
