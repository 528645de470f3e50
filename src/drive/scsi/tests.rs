//! A drive that changes behind its address.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Attachment, Drive, Link, Survey, Transport};
use crate::store::{Access, Blocks, Memory, Store};
use crate::sys::sg::{Completion, Data};
use crate::wire::scsi::{CHECK_CONDITION, Sense};

struct Script {
    /// The answers to the next questions for the serial number. The last one stays.
    serials: Vec<&'static str>,
    last_lba: u32,
    attention: bool,
    report_luns: Sense,
    writes: usize,
}

impl Transport for Arc<Mutex<Script>> {
    fn send(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> io::Result<Completion> {
        let mut script = self.lock();
        let failed = |sense: Sense| {
            let sense = sense.encode();
            Ok(Completion { status: CHECK_CONDITION, sense, ..Completion::default() })
        };
        let answer = match cdb[..3] {
            [0x12, 0, _] => [b"\0\0\x06\x02\x1f\0\0\0", &[b'A'; 28][..]].concat(),
            [0x12, 1, 0] => vec![0, 0, 0, 1, 0x80],
            [0x12, 1, 0x80] => {
                let serial = match script.serials[..] {
                    [last] => last,
                    _ => script.serials.remove(0),
                };
                [&[0, 0x80, 0, serial.len() as u8], serial.as_bytes()].concat()
            }
            _ if std::mem::take(&mut script.attention) => return failed(Sense(6, 0x29, 0)),
            [0x00, ..] => Vec::new(),
            [0x25, ..] => [script.last_lba.to_be_bytes(), 512u32.to_be_bytes()].concat(),
            [0x2A | 0x8A, ..] => {
                script.writes += 1;
                Vec::new()
            }
            [0xA0, ..] => return failed(script.report_luns),
            _ => return failed(Sense::INVALID_OPCODE),
        };
        if let Data::In(buffer) = data {
            buffer[..answer.len()].copy_from_slice(&answer);
        }
        Ok(Completion::default())
    }

    fn pause(&self, _: Duration) {}

    fn rescan(&self) -> io::Result<()> {
        Ok(())
    }
}

fn surveyed() -> (Drive, Arc<Mutex<Script>>) {
    let script = Arc::new(Mutex::new(Script {
        serials: vec!["OURS"],
        last_lba: 99,
        attention: false,
        report_luns: Sense::INVALID_OPCODE,
        writes: 0,
    }));
    let node = Memory::new(Vec::new());
    let origin = node.origin().clone();
    let attachment = Attachment { max_transfer: 4096, privileged: true, ..Attachment::default() };
    let drive = Drive::new(Box::new(script.clone()), node, origin, attachment, Access::Write);
    Survey::take(&mut Link::new(&drive)).unwrap();
    (drive, script)
}

#[test]
fn after_a_reset_nothing_is_written_until_the_drive_has_given_its_serial() {
    for (later, writes) in [("OURS", 1), ("THEIRS", 0), ("    ", 0)] {
        let (drive, script) = surveyed();
        script.lock().serials = vec!["    ", "    ", later];
        script.lock().attention = true;
        assert_eq!(drive.write_at(&[0; 512], 0).is_ok(), writes == 1, "{later}");
        assert_eq!(script.lock().writes, writes, "{later}");
    }
}

#[test]
fn a_drive_that_has_grown_or_was_swapped_is_not_unchanged() {
    let changes: [fn(&mut Script); 2] = [|it| it.last_lba += 1, |it| it.serials = vec!["THEIRS"]];
    for change in changes {
        let (drive, script) = surveyed();
        drive.check_unchanged().unwrap();
        change(&mut script.lock());
        drive.check_unchanged().unwrap_err();
    }
}

#[test]
fn a_failure_to_list_the_logical_units_is_not_a_list_of_one() {
    let (drive, script) = surveyed();
    script.lock().report_luns = Sense(4, 0x44, 0);
    let error = Survey::take(&mut Link::new(&drive)).unwrap_err();
    assert!(error.to_string().contains("REPORT LUNS"), "{error}");
}
