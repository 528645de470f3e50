//! ATA PASS-THROUGH (12) and (16). See `src/sg_sat_identify.c`.

use super::{gather, scatter};
use crate::wire::ata::{Command, TaskFile, Transfer, Width};

const NON_DATA: u8 = 3;
const PIO_IN: u8 = 4;
const PIO_OUT: u8 = 5;
const DMA: u8 = 6;
const UDMA_IN: u8 = 10;
const UDMA_OUT: u8 = 11;

const CK_COND: u8 = 1 << 5;
const IN_LOGICAL_SECTORS: u8 = 1 << 4;
const FROM_DEVICE: u8 = 1 << 3;
/// The length is in the count register, and counts blocks.
const BLOCKS_IN_COUNT: u8 = 0b110;

/// Where a CDB keeps each register, low byte first.
struct Layout {
    opcode: u8,
    length: usize,
    feature: &'static [usize],
    count: &'static [usize],
    lba: &'static [usize],
    device: usize,
}

const LONG: Layout = Layout {
    opcode: 0x85,
    length: 16,
    feature: &[4, 3],
    count: &[6, 5],
    lba: &[8, 10, 12, 7, 9, 11],
    device: 13,
};
const SHORT: Layout =
    Layout { opcode: 0xA1, length: 12, feature: &[3], count: &[4], lba: &[5, 6, 7], device: 8 };

/// An ATA command wrapped in a CDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PassThrough {
    pub task: TaskFile,
    /// The upper halves of the registers count.
    pub extend: bool,
    protocol: u8,
    flags: u8,
}

impl PassThrough {
    /// Only commands without data ask for their registers: after a PIO read an AHCI controller
    /// has none to give, and some bridges drop the data when asked.
    pub fn new(command: &Command, sector_size: u32) -> Self {
        let (dma, unit) = match *command {
            Command::Read { dma, .. } | Command::Write { dma, .. } => {
                (dma, if sector_size == 512 { 0 } else { IN_LOGICAL_SECTORS })
            }
            _ => (false, 0),
        };
        let (protocol, flags) = match command.transfer(sector_size) {
            Transfer::None => (NON_DATA, CK_COND),
            Transfer::FromDrive(_) => (PIO_IN, unit | FROM_DEVICE | BLOCKS_IN_COUNT),
            Transfer::ToDrive(_) => (PIO_OUT, unit | BLOCKS_IN_COUNT),
        };
        Self {
            task: command.encode(),
            extend: command.width() == Width::Lba48,
            protocol: if dma { DMA } else { protocol },
            flags,
        }
    }

    /// Whether success, too, is to be answered with the registers (CK_COND).
    pub fn wants_registers(&self) -> bool {
        self.flags & CK_COND != 0
    }

    pub fn encode_16(&self) -> Vec<u8> {
        self.encode(&LONG)
    }

    /// `None` for a 48-bit command, which does not fit.
    pub fn encode_12(&self) -> Option<Vec<u8>> {
        (!self.extend).then(|| self.encode(&SHORT))
    }

    fn encode(&self, layout: &Layout) -> Vec<u8> {
        let mut cdb = vec![0; layout.length];
        cdb[..3].copy_from_slice(&[
            layout.opcode,
            self.protocol << 1 | u8::from(self.extend),
            self.flags,
        ]);
        scatter(&mut cdb, layout.feature, self.task.feature.into());
        scatter(&mut cdb, layout.count, self.task.count.into());
        scatter(&mut cdb, layout.lba, self.task.lba);
        cdb[layout.device] = self.task.device;
        cdb[layout.device + 1] = self.task.command;
        cdb
    }

    /// `None` for another opcode, and for resets, diagnostics and queued commands.
    pub(super) fn decode(cdb: &[u8; 16]) -> Option<Self> {
        let layout = [LONG, SHORT].into_iter().find(|layout| layout.opcode == cdb[0])?;
        let extend = layout.opcode == LONG.opcode && cdb[1] & 1 != 0;
        let register = |offsets: &[usize], narrow: usize| {
            gather(cdb, if extend { offsets } else { &offsets[..narrow] })
        };
        let task = TaskFile {
            command: cdb[layout.device + 1],
            feature: register(layout.feature, 1) as u16,
            count: register(layout.count, 1) as u16,
            lba: register(layout.lba, 3),
            device: cdb[layout.device],
        };
        let protocol = cdb[1] >> 1 & 0x0F;
        matches!(protocol, NON_DATA..=DMA | UDMA_IN | UDMA_OUT).then_some(Self {
            task,
            extend,
            protocol,
            flags: cdb[2],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::ata::Sanitize;

    fn cdb(command: Command, sector_size: u32) -> String {
        hex::encode(PassThrough::new(&command, sector_size).encode_16())
    }

    #[test]
    fn cdbs_match_those_of_hdparm() {
        assert_eq!(cdb(Command::Identify, 512), "85080e0000000100000000000040ec00");
        assert_eq!(cdb(Command::ErasePrepare, 512), "8506200000000000000000000040f300");
        assert_eq!(cdb(Command::EraseUnit, 512), "850a060000000100000000000040f400");
        let short = PassThrough::new(&Command::Identify, 512).encode_12().unwrap();
        assert_eq!(hex::encode(short), "a1080e000100000040ec0000");
    }

    #[test]
    fn only_media_transfers_count_in_logical_sectors() {
        let read =
            Command::Read { width: Width::Lba48, dma: true, lba: 0x0605_0403_0201, sectors: 0x107 };
        assert_eq!(cdb(read, 4096), "850d1e00000107040105020603402500");
        assert_eq!(cdb(Command::EraseUnit, 4096), cdb(Command::EraseUnit, 512));
    }

    #[test]
    fn extend_is_set_even_when_the_upper_bytes_are_zero() {
        for command in [
            Command::ReadNativeMax(Width::Lba48),
            Command::SetMax { width: Width::Lba48, last_lba: 9, persistent: false },
            Command::AmacGetNative,
            Command::Sanitize(Sanitize::Status { clear_failure: false }),
        ] {
            let wrapped = PassThrough::new(&command, 512);
            assert_eq!(wrapped.encode_16()[1] & 1, 1, "{command:?}");
            assert_eq!(wrapped.encode_12(), None);
        }
    }

    #[test]
    fn both_lengths_decode_to_what_was_encoded() {
        let mut rng = fastrand::Rng::with_seed(3);
        for command in 0..=255 {
            let task = TaskFile {
                command,
                count: rng.u16(..),
                lba: rng.u64(..1 << 48),
                feature: 0,
                device: 0,
            };
            let command = Command::decode(task);
            if matches!(command, Command::Unknown(_)) {
                continue;
            }
            let wrapped = PassThrough::new(&command, 512);
            for mut cdb in [Some(wrapped.encode_16()), wrapped.encode_12()].into_iter().flatten() {
                cdb.resize(16, 0);
                assert_eq!(PassThrough::decode(&cdb.try_into().unwrap()), Some(wrapped));
            }
        }
    }
}
