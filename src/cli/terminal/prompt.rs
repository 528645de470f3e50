//! Questions to the person at the terminal, and passwords from there or from a file.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use zeroize::Zeroizing;

use crate::base::{Error, Result, text};
use crate::job;
use crate::wire::ata::Password;

pub fn is_interactive() -> bool {
    io::stdin().is_terminal()
}

/// The line typed in answer; empty if there is none.
pub fn ask(question: &str) -> String {
    let _ = write!(io::stderr(), "{}", text::printable(question));
    io::stdin().lines().next().and_then(Result::ok).unwrap_or_default().trim().to_owned()
}

/// Asks without echo. As in hdparm, what is typed is taken literally. `None` if it is empty.
pub fn ask_password(question: &str) -> Result<Option<Password>> {
    let typed = rpassword::prompt_password(text::printable(question)).map_err(|error| {
        Error::refused(format!("cannot ask for the password: {error}"), "give --password-file")
    })?;
    let typed = Zeroizing::new(typed);
    (!typed.is_empty()).then(|| Password::literal(typed.as_bytes())).transpose()
}

pub fn password_from(path: &Path) -> Result<Password> {
    Password::parse(&job::read_password(path)?)
}
