//! ATA wire formats, without I/O. Section numbers refer to ATA8-ACS, draft 3f.

mod block;
mod command;
mod dco;
mod identify;
mod password;
mod registers;
mod sanitize;
mod smart;
mod task_file;

pub use block::{BLOCK, seal};
pub use command::{Command, Transfer, Width};
pub use dco::Dco;
pub use identify::{Identify, Security};
pub use password::{Credential, Password, PasswordBlock};
pub use registers::Registers;
pub use sanitize::{Sanitize, SanitizeStatus};
pub use smart::Smart;
pub use task_file::TaskFile;
