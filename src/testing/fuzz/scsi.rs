//! A guest's commands, through to an emulated drive, against a model of the medium.
#![allow(clippy::unwrap_used)]

use std::time::Duration;

use clap::ValueEnum;

use super::harness::{Harness, contents, scratch, take, unhex};
use crate::emulate::ata::{Profile, Settings, in_memory};
use crate::serve::Exports;
use crate::serve::scsi::logical_unit::{LogicalUnit, Reply, Request};
use crate::store::Memory;
use crate::wire::ata::{Command, Credential, Dco, PasswordBlock, Sanitize, Width};
use crate::wire::scsi::{Cdb, PassThrough, Sectors, Sense, unmap_list};

pub const COMMANDS: Harness = Harness { run, seeds };

const DISK_BYTES: usize = 32 << 10;
const MAX_COMMANDS: usize = 12;

/// One byte of setup. Then for each command: the CDB, a byte that shapes the buffers, and the
/// length and bytes of the start of its data.
fn run(mut input: &[u8]) -> Option<()> {
    let [setup] = take(&mut input)?;
    let (read_only, sector_size) = (setup & 1 != 0, if setup & 2 == 0 { 512 } else { 4096 });
    let settings = Settings {
        sector_size: Some(sector_size),
        hpa: (setup >> 2 & 1).into(),
        dco: (setup >> 3 & 1).into(),
        amac: (setup >> 4 & 1).into(),
        profile: *Profile::value_variants().get(usize::from(setup >> 5))?,
        ..Settings::default()
    };
    let (medium, state) = (Memory::new(contents(DISK_BYTES)), scratch());
    let exports = Exports::of(in_memory(medium.clone(), &settings).ok()?, read_only, state.path());
    let export = &exports.all()[0];
    let target = LogicalUnit::attach(export);
    for (cdb, shape, data) in std::iter::from_fn(|| command(&mut input)).take(MAX_COMMANDS) {
        let (lun, room) = (u16::from(shape == 0xFF), DISK_BYTES >> (shape & 0x0F));
        let (mut model, visible) = (medium.bytes.read().clone(), export.size() as usize);
        let reply = target.execute(Request { lun, cdb, data: &data, room });
        assert!(reply.taken <= data.len() && reply.data.len() <= DISK_BYTES);
        assert!(reply.sense.is_empty() || Sense::decode(&reply.sense).is_some());
        match Cdb::decode(&cdb) {
            Ok(Cdb::Ata(wrapped)) if !read_only && may_write(Command::decode(wrapped.task)) => {
                while export.status().job.is_some() {
                    std::thread::sleep(Duration::from_micros(200));
                }
                continue;
            }
            Ok(cdb) if reply.sense.is_empty() => {
                follow(cdb, &data, &reply, &mut model[..visible], sector_size as usize);
            }
            _ => {}
        }
        assert!(*medium.bytes.read() == model, "{cdb:02x?} left the wrong bytes");
    }
    exports.close().unwrap();
    assert!(!read_only || *medium.bytes.read() == contents(DISK_BYTES));
    Some(())
}

fn command(input: &mut &[u8]) -> Option<([u8; 16], u8, Vec<u8>)> {
    let (cdb, [shape, length]) = (take(input)?, take(input)?);
    let mut data = input.split_off(..usize::from(length))?.to_vec();
    data.resize([data.len(), 512, 4096, 8192][usize::from(shape >> 4 & 3)], 0);
    Some((cdb, shape, data))
}

fn may_write(command: Command) -> bool {
    command.erases() || matches!(command, Command::Write { .. })
}

/// Does to the visible part of the model what a command that succeeded must have done.
fn follow(cdb: Cdb, sent: &[u8], reply: &Reply, model: &mut [u8], sector_size: usize) {
    let bytes =
        |run: Sectors| run.lba as usize * sector_size..(run.lba + run.count) as usize * sector_size;
    match cdb {
        Cdb::Read(run) => assert!(reply.data == model[bytes(run)]),
        Cdb::Write { sectors, .. } => model[bytes(sectors)].copy_from_slice(&sent[..reply.taken]),
        Cdb::WriteSame { sectors, .. } => model[bytes(sectors)]
            .copy_from_slice(&sent[..sector_size].repeat(sectors.count as usize)),
        Cdb::Unmap { list_bytes } => {
            for run in unmap_list(&sent[..list_bytes]).unwrap() {
                model[bytes(run)].fill(0);
            }
        }
        Cdb::RequestSense { limit }
        | Cdb::Inquiry { limit, .. }
        | Cdb::ModeSense { limit, .. }
        | Cdb::ReadCapacity16 { limit }
        | Cdb::ReportLuns { limit } => assert!(reply.data.len() <= limit),
        _ => {}
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let record = |mut cdb: Vec<u8>, data: &[u8]| {
        cdb.resize(16, 0);
        [&cdb, &[0x20, data.len() as u8][..], data].concat()
    };
    let scsi = |cdb, data| record(unhex(cdb), &unhex(data));
    let ata = |command, data: &[u8]| record(PassThrough::new(&command, 512).encode_16(), data);
    let password = PasswordBlock::new(&Credential::temporary()).encode();
    let secure = |command| ata(command, &password[..36]);
    let plain = |command| ata(command, &[]);
    let (width, dco) = (Width::Lba48, Dco { last_lba: 50, features: 0x188 }.encode());
    let sessions = [
        ["12 00 00 0060", "12 01 89 0400", "5a 00 3f 00000000 00ff", "25"].map(|cdb| scsi(cdb, "")),
        [
            scsi("2a 08 00000001 00 0001", "ff"),
            scsi("41 00 00000002 00 0003", "ab"),
            scsi("42 00 00000000 00 0018", "0016 0010 00000000 0000000000000003 00000001"),
            scsi("88 00 0000000000000000 00000006", ""),
        ],
        [Command::SetPassword, Command::Unlock, Command::ErasePrepare, Command::EraseUnit]
            .map(secure),
        [
            Command::ReadNativeMax(width),
            Command::SetMax { width, last_lba: 5, persistent: true },
            Command::Write { width, dma: true, lba: 4, sectors: 1 },
            Command::Read { width, dma: false, lba: 4, sectors: 2 },
        ]
        .map(plain),
        [
            plain(Command::DcoRestore),
            ata(Command::DcoSet, &dco[..16]),
            plain(Command::DcoIdentify),
            plain(Command::Sanitize(Sanitize::Block)),
        ],
    ];
    let under =
        |setup| sessions.iter().map(move |session| [vec![setup], session.concat()].concat());
    [0x00, 0x01, 0x0E, 0x10, 0x20].into_iter().flat_map(under).collect()
}
