//! What a SCSI drive answers: each parser alone, and whole runs against any answers.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::harness::{Harness, unhex};
use crate::drive::scsi::{Attachment, Drive, Transport};
use crate::sanitize::{OpenDisk, Request};
use crate::store::{Access, Memory, Store};
use crate::sys::sg::{Completion, Data};
use crate::wire::scsi::{CHECK_CONDITION, Capacity, ModeData, Sense, SenseData, logs, vital};

pub const PARSERS: Harness = Harness { run: parsers, seeds: answers };
pub const PLANNING: Harness = Harness { run: planning, seeds: || vec![healthy_drive()] };

const MODE: &str =
    "0022 0010 0100 0010 0000000000001000 00000000 00000208 810a c014 0000000000000000";
const CAPACITY: &str = "0000000000000fff 00000208 03 00 80 00";
const NAMES: &str = "0083 0018 6193 0008 5000000100000001 0103 0008 5000000000000001";

fn answers() -> Vec<Vec<u8>> {
    let fixed_sense = "f0 00 02 00001234 0a 00000000 041b 00 804000";
    let descriptor_sense = "73 03 1100 000000 14 000a 8000 0000000100000002 0206 0000 80ffff 00";
    let counters = "0300 0010 0005 0304 00000009 0006 0304 00000002";
    [MODE, CAPACITY, NAMES, fixed_sense, descriptor_sense, counters].map(unhex).into()
}

fn parsers(data: &[u8]) -> Option<()> {
    if let Some(found) = SenseData::decode(data) {
        // What follows the stated length is stale buffer, and must not count.
        assert_eq!(
            SenseData::decode(&data[..data.len().min(8 + usize::from(data[7]))]),
            Some(found)
        );
        assert!(found.progress.is_none() || [0, 2].contains(&found.sense.0));
        assert!(!found.to_string().is_empty());
    }
    for capacity in [Capacity::decode_10(data), Capacity::decode_16(data)].into_iter().flatten() {
        assert!(capacity.bytes() < 1 << 63 && capacity.physical_sector_size() > 0);
    }
    if let Some(mode) = ModeData::decode(data) {
        // A MODE SELECT must change the count, and never the sector size.
        for sectors in [None, Some(7)] {
            let mut list = mode.resized(sectors, mode.sector_size());
            list[..2].copy_from_slice(&data[..2]);
            let sent = ModeData::decode(&list).unwrap();
            assert_eq!((sent.sectors(), sent.sector_size()), (sectors, mode.sector_size()));
        }
    }
    let body = vital::body(*data.get(1)?, data)?;
    assert!(vital::world_wide_name(body).is_none_or(|name| name.len() >= "naa.".len() + 16));
    assert!(logs::wear_percent(body).is_none_or(|percent| percent <= 255));
    let _ = (logs::uncorrected_errors(body), logs::power_on_hours(body), logs::is_failing(body));
    let _ = (logs::pending_defects(body), logs::grown_defects(data), vital::serial_number(data));
    Some(())
}

/// Answers from a list of entries: three bytes of a command, a length, and the data or, if the
/// length's top bit is set, the sense.
struct Scripted {
    script: Vec<u8>,
    sent: Arc<Mutex<Vec<u8>>>,
}

impl Scripted {
    fn entry(&self, cdb: &[u8]) -> Option<(bool, &[u8])> {
        let mut rest = &self.script[..];
        loop {
            let header = rest.split_off(..4)?;
            let answer = rest.split_off(..usize::from(header[3] & 0x7F))?;
            if header[..3] == cdb[..3] {
                return Some((header[3] & 0x80 != 0, answer));
            }
        }
    }
}

impl Transport for Scripted {
    fn send(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> io::Result<Completion> {
        self.sent.lock().push(cdb[0]);
        let unknown = Sense::INVALID_OPCODE.encode();
        Ok(match (self.entry(cdb).unwrap_or((true, &unknown)), data) {
            ((true, sense), _) => {
                Completion { status: CHECK_CONDITION, sense: sense.into(), ..Completion::default() }
            }
            ((false, answer), Data::In(buffer)) => {
                let length = answer.len().min(buffer.len());
                buffer[..length].copy_from_slice(&answer[..length]);
                Completion { residual: (buffer.len() - length) as i32, ..Completion::default() }
            }
            _ => Completion::default(),
        })
    }

    fn pause(&self, _: Duration) {}

    fn rescan(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Whatever a drive says, looking at it and planning its erase end, and send nothing that writes.
fn planning(script: &[u8]) -> Option<()> {
    let (store, sent) = (Memory::new(Vec::new()), Arc::default());
    let transport = Box::new(Scripted { script: script.into(), sent: Arc::clone(&sent) });
    let attachment =
        Attachment { max_transfer: 1 << 16, privileged: true, ..Attachment::default() };
    let drive =
        Drive::new(transport, store.clone(), store.origin().clone(), attachment, Access::Write);
    let scsi = OpenDisk::of_scsi(drive, store, Access::Erase).ok()?;
    let disk = scsi.describe().ok();
    let offer = scsi.plan(&Request::default()).ok().map(|erasure| erasure.offer().clone());
    assert!(sent.lock().iter().all(|opcode| ![0x04, 0x48, 0x55, 0x2A, 0x8A].contains(opcode)));
    let (disk, offer) = disk.zip(offer)?;
    assert!(offer.bytes >= disk.visible_sectors.saturating_mul(disk.sector_size.into()));
    Some(())
}

fn healthy_drive() -> Vec<u8> {
    let inquiry = format!("00000612 1f000002 {}", hex::encode("TESTING SAS MODEL       M001"));
    let entries = [
        ("120000", &*inquiry),
        ("120100", "0000 0005 008083b0b1"),
        ("120180", "0080 0004 53415331"),
        ("120183", NAMES),
        ("1201b0", "00b0 0008 00000000 00000100"),
        ("1201b1", "00b1 0004 0001 00f3"),
        ("000000", ""),
        ("9e1000", CAPACITY),
        ("a00000", "00000008 00000000 0000000000000000"),
        ("5a1001", MODE),
        ("5a1081", MODE),
        ("4d0040", "0000 0004 0003152f"),
        ("4d0043", "0300 0008 0006 0304 00000002"),
        ("4d0055", "1500 0008 0000 0304 0000e629"),
        ("4d006f", "2f00 0007 0000 0303 00001b"),
        ("b70c00", "000c 0000 00000058"),
        ("a30c02", "0003 000a"),
    ];
    let entry = |(command, answer)| {
        let answer = unhex(answer);
        [unhex(command), vec![answer.len() as u8], answer].concat()
    };
    entries.into_iter().flat_map(entry).collect()
}
