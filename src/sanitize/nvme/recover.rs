//! After a kill: follows a Sanitize that is still running, and reopens a drive that one has shut.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use super::firmware;
use crate::base::{Error, Result};
use crate::drive::nvme::{Device, Link};
use crate::sanitize::Recovery;
use crate::wire::nvme::{Command, SanitizeLog, SanitizeState, Status};

pub fn recover(device: &Device) -> Result<Recovery> {
    let failed = |error: io::Error| {
        Error::failed(error.to_string(), "check the drive's connection, and try again")
    };
    let (mut link, mut done) = (Link::new(&*device.transport), Recovery::new());
    if !device.controller.has_sanitize_log() {
        return Ok(done);
    }
    let tenths_told = Cell::new(None);
    let tell = |parts: u16| {
        let tenths = u64::from(parts) * 10 / SanitizeLog::WHOLE;
        if tenths_told.replace(Some(tenths)) != Some(tenths) {
            tracing::warn!("waiting for the drive's Sanitize, which is {}% done", tenths * 10);
        }
    };
    let log = firmware::follow(&mut link, Duration::ZERO, &tell).map_err(failed)?;
    if tenths_told.get().is_some() {
        done.push(match log.state {
            SanitizeState::Done => {
                "Followed the running Sanitize to its end. The drive reports success, but nothing \
                 was read back: erase it again for a proof."
            }
            _ => "Followed the running Sanitize to its end. The drive reports no success.",
        }.into());
    }
    if device.probe(0).map_err(failed)? == Status::SANITIZE_FAILED {
        if !log.was_unrestricted() {
            return Err(Error::failed(
                "a restricted Sanitize failed, and only one that works makes the drive usable",
                "erase all its namespaces together with a sanitize method",
            ));
        }
        link.require(Command::ExitFailureMode).map_err(failed)?;
        done.push(
            "Took the drive out of the state that a failed Sanitize left. Its old data may be \
             readable again."
                .into(),
        );
    }
    if !done.is_empty() {
        device.store().drop_caches().map_err(failed)?;
    }
    Ok(done)
}
