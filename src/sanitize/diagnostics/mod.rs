//! Describes a disk and plans its erase, with every command on tape. It changes nothing.

#[cfg(test)]
mod tests;

use std::ffi::OsStr;

use super::{OpenDisk, Request, open};
use crate::base::Result;
use crate::drive::diagnostics::{self, Diagnostics, Found, KernelFacts};
use crate::drive::inventory::keep_runs_out;
use crate::store::{self, Access, Format};

/// The fields of a report's `disk` that name files, servers or other disks, or hash the data.
const PRIVATE_FIELDS: [&str; 5] = ["location", "files", "lies_on", "stored_hashes", "unreached"];

/// A drive that is refused is no error here: that is what a bug report is about.
pub fn diagnose(target: &OsStr, format: Option<Format>, tool: &str) -> Result<Diagnostics> {
    let (kernel, location) = {
        let store = store::open(target, format, Access::Inspect)?;
        (KernelFacts::of(&*store), store.origin().location.clone())
    };
    let is_drive = kernel.scsi.is_some() || kernel.nvme.is_some();
    // A plan reads sectors, which must not disturb an erase that is running.
    let _guard = is_drive.then(|| keep_runs_out(target.as_ref())).transpose()?;
    let (mut found, exchanges) =
        diagnostics::record(|| examine(open(target, format, Access::Inspect), is_drive));
    for text in found.refusal.iter_mut().chain(&mut found.warnings) {
        *text = text.replace(&location, "the disk");
    }
    Ok(Diagnostics::new(tool, kernel, found, exchanges))
}

/// The plan of anything but a drive sends no commands, and may name the user's files and volumes.
fn examine(opened: Result<OpenDisk>, is_drive: bool) -> Found {
    let mut found = Found::default();
    let examined = opened.and_then(|disk| {
        found.disk = serde_json::to_value(disk.describe()?).ok();
        if is_drive {
            let erasure = disk.plan(&Request::default())?;
            found.method = Some(erasure.offer().method.to_string());
            found.warnings.clone_from(&erasure.offer().warnings);
        }
        Ok(())
    });
    if let Some(fields) = found.disk.as_mut().and_then(|disk| disk.as_object_mut()) {
        fields.retain(|name, _| !PRIVATE_FIELDS.contains(&name.as_str()));
    }
    if let Err(error) = examined {
        (found.refusal, found.obstacle) = (Some(error.cause().into()), error.obstacle());
    }
    found
}
