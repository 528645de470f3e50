//! What a user can do about each refusal of a drive.

use crate::base::{Error, Obstacle};
use crate::sanitize::revert::USE_PSID;
use crate::wire::nvme::{SanitizeLog, Status};

pub const OVERWRITE_INSTEAD: &str =
    "use --method overwrite, which writes zeros from the host and misses spare flash";
pub const LIFT_BLOCK_SID: &str = "suspend to RAM and wake, or turn Block SID off in the \
    firmware setup";
const FOLLOW: &str = "wait for it; `nullproof recover` follows it to its end";

/// For an erasing command that the drive lists, and then rejects with `status`.
pub fn of_rejection(status: Status) -> String {
    match status {
        Status::INVALID_OPCODE | Status::INVALID_FORMAT | Status::SEQUENCE_ERROR => format!(
            "some drives refuse this after the computer's firmware has sent Block SID, so \
             {LIFT_BLOCK_SID}; or {OVERWRITE_INSTEAD}"
        ),
        Status::ACCESS_DENIED | Status::OPERATION_DENIED => format!(
            "if the drive has a password or Opal locking, remove that, or {USE_PSID}; \
             otherwise {LIFT_BLOCK_SID}"
        ),
        Status::SANITIZING => FOLLOW.into(),
        Status::FORMATTING => "wait for the running Format to end".into(),
        Status::WRITE_PROTECTED => "lift the write protection of every namespace".into(),
        _ => format!("choose another method, or {OVERWRITE_INSTEAD}"),
    }
}

pub fn locked() -> Error {
    let remedy = format!("unlock it with its password (sedutil-cli), or {USE_PSID}");
    Error::refused("the drive is locked", remedy).because(Obstacle::Locked)
}

pub fn sanitizing(parts_done: Option<u16>) -> Error {
    let percent = parts_done.map(|parts| u64::from(parts) * 100 / SanitizeLog::WHOLE);
    let progress = percent.map(|percent| format!(" ({percent}% done)")).unwrap_or_default();
    Error::refused(format!("the drive is still running a Sanitize{progress}"), FOLLOW)
        .because(Obstacle::Busy)
}

pub fn formatting() -> Error {
    Error::refused("the drive is still running a Format", "wait for it to end")
        .because(Obstacle::Busy)
}

/// For anything but a Sanitize on a drive that a failed one has shut.
pub fn sanitize_failed() -> Error {
    Error::refused(
        "an earlier Sanitize failed, and the drive now refuses reads and writes",
        "erase all its namespaces together with a sanitize method, or run `nullproof recover`",
    )
}
