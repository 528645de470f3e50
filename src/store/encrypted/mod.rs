//! Images that are encrypted from birth.
//!
//! The file is the disk's sectors under `xts`, and nothing else. Its `label` names a `key`, which
//! lives in a folder of its own. `luks` wraps that key for other programs.

mod contents;
mod create;
mod disk;
mod key;
mod label;
pub mod luks;
mod open;
mod xts;

pub use create::create;
pub use disk::Encrypted;
pub use key::KeyFacts;
pub use label::is_labelled;
pub use open::open;
