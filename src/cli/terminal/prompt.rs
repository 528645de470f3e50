//! Questions to the person at the terminal, and passwords from there or from a file.

use std::io::{self, IsTerminal, Write};
use std::path::Path;

use zeroize::Zeroizing;

use crate::base::{Error, Result, text};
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

/// The one line of a password file, read as hdparm reads its argument.
pub fn password_from(path: &Path) -> Result<Password> {
    let unusable = |cause: &str| {
        let remedy = "put the password on one line; write NULL for an empty one, or hex: and 64 digits for any bytes";
        Error::usage(format!("cannot use the password file {}: {cause}", path.display()), remedy)
    };
    Password::parse(&text::read_secret(path).map_err(|error| unusable(&error.to_string()))?)
}
