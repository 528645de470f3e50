//! The library's way in: the same jobs as the command line's, behind one small builder.

mod check;
mod outcome;
mod target;
mod watch;

pub use check::check;
pub use outcome::{Plan, SignedReport};
pub use target::Target;
