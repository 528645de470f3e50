//! Passwords on the drive: checking the user's, and setting and removing the temporary one.

use std::io;

use crate::base::{Error, IoFault, Obstacle, Result};
use crate::drive::ata::{Link, accepted};
use crate::wire::ata::{Command, Credential, PasswordBlock, Security};

/// How often the link may fail while the temporary password is being removed.
const REMOVAL_TRIES: u32 = 3;

/// Whether SECURITY UNLOCK can test `credential`. At level Maximum the master password is good
/// for an erase alone.
pub fn can_check(security: &Security, credential: &Credential) -> bool {
    security.enabled && !security.frozen && !(credential.master && security.level_maximum)
}

/// Tries one password, once: `given`, or else the documented temporary one. Unlocks the drive.
pub fn unlock(link: &mut Link, given: Option<&Credential>) -> Result<Credential> {
    let credential = given.cloned().unwrap_or_else(Credential::temporary);
    let answer =
        link.send_password(Command::Unlock, &PasswordBlock::new(&credential)).map_err(|error| {
            Error::refused(
                format!("the drive did not answer SECURITY UNLOCK: {error}"),
                "check its connection",
            )
        })?;
    if answer.succeeded() {
        return Ok(credential);
    }
    let state = &link.identify().map(|now| now.security()).unwrap_or_default();
    match given {
        Some(given) => Err(wrong_password(given, state)),
        None => Err(Error::refused(
            format!(
                "the drive has a password, and it is not nullproof's temporary one{}",
                attempt_spent(state)
            ),
            "give it with --password-file, adding --master if it is the master password",
        )
        .because(Obstacle::Locked)),
    }
}

/// Completes the cause of a refusal. Only a locked drive counts wrong passwords.
pub fn attempt_spent(state: &Security) -> &'static str {
    if state.locked {
        " (trying it spent one of the five password attempts that the drive allows until it loses \
         power)"
    } else {
        ""
    }
}

pub fn wrong_password(credential: &Credential, state: &Security) -> Error {
    let (which, other) = if credential.master { ("master", "without") } else { ("user", "with") };
    Error::refused(
        format!("the drive rejected the {which} password as wrong{}", attempt_spent(state)),
        format!("check it, or try {other} --master"),
    )
    .because(Obstacle::Locked)
}

/// Refuses a drive that would take no password at all.
pub fn check_attempts(security: &Security) -> Result<()> {
    if security.attempts_expired {
        return Err(Error::refused(
            "the drive has used up its five password attempts",
            "power-cycle it, then try again",
        )
        .because(Obstacle::Locked));
    }
    Ok(())
}

pub fn set_temporary(link: &mut Link) -> io::Result<()> {
    let block = PasswordBlock::new(&Credential::temporary());
    accepted(Command::SetPassword, link.send_password(Command::SetPassword, &block)?).map(drop)
}

/// Leaves security off, if the password on the drive is the temporary one. Says whether it was on.
pub fn remove_temporary(link: &mut Link) -> io::Result<bool> {
    for _ in 1..REMOVAL_TRIES {
        match try_to_remove_temporary(link) {
            Err(error) if IoFault::of(&error) == IoFault::Transport => {}
            other => return other,
        }
    }
    try_to_remove_temporary(link)
}

fn try_to_remove_temporary(link: &mut Link) -> io::Result<bool> {
    let security = link.identify()?.security();
    if !security.enabled {
        return Ok(false);
    }
    let block = PasswordBlock::new(&Credential::temporary());
    for command in
        security.locked.then_some(Command::Unlock).into_iter().chain([Command::DisablePassword])
    {
        accepted(command, link.send_password(command, &block)?)?;
    }
    if link.identify()?.security().enabled {
        return Err(io::Error::other(
            "the drive accepted SECURITY DISABLE PASSWORD but kept security on",
        ));
    }
    Ok(true)
}
