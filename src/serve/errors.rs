//! Refusals that several parts of the server give.

use crate::base::{Error, Obstacle};

pub fn cannot_start(error: std::io::Error) -> Error {
    Error::refused(
        format!("cannot start the server: {error}"),
        "check the limits on threads and open files",
    )
}

pub fn quarantined(name: &str) -> Error {
    let cause = format!("{name} is quarantined, because its last erase did not pass");
    Error::refused(cause, "erase it again, or run `nullproof release`")
        .because(Obstacle::Quarantined)
}

pub fn stopping() -> Error {
    Error::refused("the server is stopping", "try again once it is back")
        .because(Obstacle::Stopping)
}
