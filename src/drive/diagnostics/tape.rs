//! Notes the commands that one thread sends, and their answers.
//!
//! It sits right above the ioctls, so it also has the commands of a probe that fails.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::sys::nvme::{self, Submission};
use crate::sys::sg::{self, Completion, Data};

thread_local! {
    static TAPE: RefCell<Option<Vec<Exchange>>> = const { RefCell::new(None) };
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Request {
    /// A CDB, which may carry an ATA command.
    Scsi(#[serde(with = "hex")] Vec<u8>),
    /// With command dwords 10 to 12.
    Nvme { admin: bool, opcode: u8, namespace: u32, dwords: [u32; 3] },
}

/// One command and its answer. Data that goes to the drive is never noted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub request: Request,
    /// The kernel's error, if the ioctl itself failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub errno: Option<i32>,
    /// SCSI's status byte, or NVMe's status field.
    pub status: u16,
    /// The rest of SG_IO's answer: `host_status`, `driver_status` and `resid`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub adapter: (u16, u16, i32),
    #[serde(default, skip_serializing_if = "is_default", with = "hex")]
    pub sense: Vec<u8>,
    /// Dword 0 of an NVMe completion.
    #[serde(default, skip_serializing_if = "is_default")]
    pub result: u32,
    /// What came back. A file leaves out the zeros at its end.
    #[serde(default, skip_serializing_if = "is_default", with = "hex")]
    pub data: Vec<u8>,
    /// The data was left out, because it is a sector or could be one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub withheld: bool,
    pub milliseconds: u64,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Exchange {
    /// A command that has succeeded, and brought no data.
    pub fn new(request: Request) -> Self {
        let (errno, status, adapter, sense, result, data, withheld, milliseconds) =
            Default::default();
        Self { request, errno, status, adapter, sense, result, data, withheld, milliseconds }
    }
}

/// The result of `work`, and every command that it sent on this thread.
pub fn record<T>(work: impl FnOnce() -> T) -> (T, Vec<Exchange>) {
    TAPE.set(Some(Vec::new()));
    (work(), TAPE.take().unwrap_or_default())
}

fn note<T>(began: Instant, ended: &io::Result<T>, exchange: impl FnOnce() -> Exchange) {
    TAPE.with_borrow_mut(|tape| {
        let Some(tape) = tape else { return };
        let errno = ended.as_ref().err().map(|error| error.raw_os_error().unwrap_or(libc::EINVAL));
        let milliseconds = began.elapsed().as_millis() as u64;
        tape.push(Exchange { errno, milliseconds, ..exchange() });
    });
}

/// [`sg::send`], on tape if one is running.
pub fn send_scsi(
    device: &File,
    cdb: &[u8],
    mut data: Data<'_>,
    timeout: Duration,
) -> io::Result<Completion> {
    let began = Instant::now();
    let ended = sg::send(device, cdb, data.part(0..data.len()), timeout);
    note(began, &ended, || {
        let mut exchange = Exchange::new(Request::Scsi(cdb.into()));
        let Ok(end) = &ended else { return exchange };
        (exchange.status, exchange.sense) = (end.status.into(), end.sense.clone());
        exchange.adapter = (end.host_status, end.driver_status, end.residual);
        if let Data::In(buffer) = data {
            let arrived = buffer.len().saturating_sub(end.residual.unsigned_abs() as usize);
            exchange.data = buffer[..arrived].into();
        }
        exchange
    });
    ended
}

/// [`nvme::send`], on tape if one is running.
pub fn send_nvme(device: &File, submission: Submission<'_>) -> io::Result<(u16, u32)> {
    const FROM_DRIVE: u8 = 0b10;
    let Submission { admin, opcode, namespace, dwords, data, .. } = submission;
    let began = Instant::now();
    let ended = nvme::send(device, Submission { data: &mut *data, ..submission });
    note(began, &ended, || {
        let mut exchange = Exchange::new(Request::Nvme { admin, opcode, namespace, dwords });
        (exchange.status, exchange.result) = ended.as_ref().copied().unwrap_or_default();
        if matches!(ended, Ok((0, _))) && opcode & FROM_DRIVE != 0 {
            exchange.data = data.into();
        }
        exchange
    });
    ended
}
