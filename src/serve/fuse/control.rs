//! Orders written to a disk's `control` file.

use std::sync::Arc;

use fuser::Errno;

use crate::base::{Error, ErrorKind, Result};
use crate::job::JobRequest;
use crate::serve::Export;

const MAX_ORDER_BYTES: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
enum Order<'a> {
    Erase { serial: &'a str },
    Verify,
}

impl<'a> Order<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let line = str::from_utf8(bytes).ok().filter(|_| bytes.len() <= MAX_ORDER_BYTES)?.trim();
        match line.split_once(' ') {
            _ if line.contains('\n') => None,
            Some(("erase", serial)) => Some(Self::Erase { serial: serial.trim_start() }),
            None if line == "verify" => Some(Self::Verify),
            _ => None,
        }
    }
}

/// Returns once the job is past its refusals. An errno says little, so the reason is logged.
pub fn obey(export: &Arc<Export>, bytes: &[u8]) -> Result<(), Errno> {
    start(export, bytes).map_err(|error| {
        tracing::warn!(disk = export.name(), "refused a write to `control`: {error}");
        let status = export.status();
        let wrong_serial = matches!(Order::parse(bytes),
            Some(Order::Erase { serial }) if status.disk.confirm(serial).is_err());
        match error.kind() {
            ErrorKind::Usage => Errno::EINVAL,
            ErrorKind::Refused if wrong_serial || status.read_only => Errno::EPERM,
            ErrorKind::Refused if status.job.is_some() || !status.clients.is_empty() => {
                Errno::EBUSY
            }
            ErrorKind::Refused => Errno::EPERM,
            _ => Errno::EIO,
        }
    })
}

fn start(export: &Arc<Export>, bytes: &[u8]) -> Result<()> {
    let policy = export.policy();
    let request = JobRequest { read_back: policy.read_back.clone(), ..JobRequest::default() };
    let reports = policy.reports.clone();
    match Order::parse(bytes) {
        Some(Order::Erase { serial }) => export.start_erase(
            request.erase_options()?,
            serial.into(),
            Default::default(),
            reports,
            None,
        ),
        Some(Order::Verify) => export.start_verify(request.verify_options()?, reports, None),
        None => Err(Error::usage("the order is unknown", "write `erase SERIAL` or `verify`")),
    }
    .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_whole_order_is_taken() {
        assert_eq!(Order::parse(b"verify\n"), Some(Order::Verify));
        assert_eq!(Order::parse(b"erase  WD 1\r\n"), Some(Order::Erase { serial: "WD 1" }));
        for bad in [&b""[..], b"erase", b"erase \n", b"verify now", b"erase A\nverify", b"\xff"] {
            assert_eq!(Order::parse(bad), None);
        }
    }
}
