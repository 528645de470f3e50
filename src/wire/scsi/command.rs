//! The commands that nullproof sends to a SCSI drive (SPC-5, SBC-4).
//! See `lib/sg_cmds_basic*.c`, `lib/sg_cmds_extra.c` and `src/sg_sanitize.c`.

use super::{Inquiry, Protection, Sectors};
use crate::wire::opal;

const SANITIZE: u8 = 0x48;
const FORMAT_UNIT: u8 = 0x04;
/// The mode page that is read and sent back with a new capacity. Every disk has it.
const ERROR_RECOVERY_PAGE: u8 = 0x01;
/// What is asked for of a page. It fits the one length byte that old devices look at.
const PAGE_BYTES: u8 = 252;

/// The service actions of SANITIZE that erase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SanitizeAction {
    /// One pass of zeros.
    Overwrite = 1,
    Block = 2,
    Crypto = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    TestUnitReady,
    RequestSense,
    Inquiry,
    /// INQUIRY for a page of vital product data.
    Vital(u8),
    ReportLuns,
    /// REPORT SUPPORTED OPERATION CODES, about SANITIZE with this action or else FORMAT UNIT.
    Supports(Option<SanitizeAction>),
    ReadCapacity10,
    ReadCapacity16,
    ModeSense {
        defaults: bool,
    },
    ModeSelect {
        list: Vec<u8>,
        save: bool,
    },
    LogSense {
        page: u8,
        subpage: u8,
    },
    /// READ DEFECT DATA (12) for the header of the grown list.
    GrownDefects12,
    GrownDefects10,
    StartUnit,
    /// Returns at once. With `may_exit` (AUSE), a failure does not strand the drive.
    Sanitize {
        action: SanitizeAction,
        may_exit: bool,
    },
    ExitFailureMode,
    /// A full format that returns at once, and keeps the list of grown defects.
    FormatUnit(Protection),
    /// An Opal packet for this ComID.
    SecurityOut(u16),
    SecurityIn(u16),
    Read(Sectors),
    Write(Sectors),
    SynchronizeCache,
}

impl Command {
    pub fn cdb(&self) -> Vec<u8> {
        const IMMEDIATE: u8 = 0x80;
        const MAY_EXIT: u8 = 0x20;
        let answer = self.answer_bytes();
        let [high, low] = (self.parameters().len() as u16).to_be_bytes();
        match *self {
            Self::TestUnitReady => vec![0; 6],
            Self::RequestSense => vec![0x03, 0, 0, 0, answer, 0],
            Self::Inquiry => Inquiry::CDB.into(),
            Self::Vital(page) => vec![0x12, 1, page, 0, answer, 0],
            Self::ReportLuns => vec![0xA0, 0, 0, 0, 0, 0, 0, 0, 0, answer, 0, 0],
            Self::Supports(action) => {
                let [options, opcode, action] =
                    action.map_or([1, FORMAT_UNIT, 0], |action| [2, SANITIZE, action as u8]);
                vec![0xA3, 0x0C, options, opcode, 0, action, 0, 0, 0, answer, 0, 0]
            }
            Self::ReadCapacity10 => vec![0x25, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            Self::ReadCapacity16 => vec![0x9E, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, answer, 0, 0],
            Self::ModeSense { defaults } => {
                let (long_addresses, page) = (0x10, u8::from(defaults) << 7 | ERROR_RECOVERY_PAGE);
                vec![0x5A, long_addresses, page, 0, 0, 0, 0, 0, answer, 0]
            }
            Self::ModeSelect { save, .. } => {
                let page_format = 0x10;
                vec![0x55, page_format | u8::from(save), 0, 0, 0, 0, 0, high, low, 0]
            }
            Self::LogSense { page, subpage } => {
                let cumulative = 0x40;
                vec![0x4D, 0, cumulative | page, subpage, 0, 0, 0, 0, answer, 0]
            }
            // The grown list, in the format "bytes from index".
            Self::GrownDefects12 => vec![0xB7, 0x0C, 0, 0, 0, 0, 0, 0, 0, answer, 0, 0],
            Self::GrownDefects10 => vec![0x37, 0, 0x0C, 0, 0, 0, 0, 0, answer, 0],
            Self::StartUnit => vec![0x1B, 0, 0, 0, 1, 0],
            Self::Sanitize { action, may_exit } => {
                let flags = IMMEDIATE | if may_exit { MAY_EXIT } else { 0 };
                vec![SANITIZE, flags | action as u8, 0, 0, 0, 0, 0, high, low, 0]
            }
            Self::ExitFailureMode => vec![SANITIZE, 0x1F, 0, 0, 0, 0, 0, 0, 0, 0],
            Self::FormatUnit(protection) => {
                let (has_list, long_list) = (0x10, u8::from(low > 4) << 5);
                let information = [0, 0x80, 0xC0][usize::from(protection.kind.min(2))];
                vec![FORMAT_UNIT, information | long_list | has_list, 0, 0, 0, 0]
            }
            Self::SecurityOut(com_id) => security(0xB5, com_id, opal::SEND_BYTES),
            Self::SecurityIn(com_id) => security(0xA2, com_id, opal::RECEIVE_BYTES),
            Self::Read(sectors) => transfer([0x28, 0x88], sectors),
            Self::Write(sectors) => transfer([0x2A, 0x8A], sectors),
            Self::SynchronizeCache => vec![0x35, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        }
    }

    /// What goes to the drive with the command, unless that is sectors.
    pub fn parameters(&self) -> Vec<u8> {
        match self {
            Self::ModeSelect { list, .. } => list.clone(),
            // One pass, with a pattern of four bytes.
            Self::Sanitize { action: SanitizeAction::Overwrite, .. } => {
                vec![1, 0, 0, 4, 0, 0, 0, 0]
            }
            Self::FormatUnit(protection) => {
                let (usage, immediate) = (u8::from(protection.kind == 3), 0x02);
                match protection.interval_exponent {
                    0 => vec![usage, immediate, 0, 0],
                    exponent => vec![usage, immediate, 0, exponent, 0, 0, 0, 0],
                }
            }
            _ => Vec::new(),
        }
    }

    /// The most that comes back, unless that is sectors.
    pub fn answer_bytes(&self) -> u8 {
        match self {
            Self::RequestSense
            | Self::Vital(_)
            | Self::ModeSense { .. }
            | Self::LogSense { .. } => PAGE_BYTES,
            Self::Inquiry => Inquiry::BYTES,
            Self::Supports(_) | Self::ReadCapacity16 => 32,
            Self::ReportLuns => 16,
            Self::ReadCapacity10 | Self::GrownDefects12 => 8,
            Self::GrownDefects10 => 4,
            _ => 0,
        }
    }

    /// Whether it can be sent again when nobody knows if the drive got it.
    pub fn is_repeatable(&self) -> bool {
        !matches!(self, Self::Sanitize { .. } | Self::FormatUnit(_) | Self::SecurityOut(_))
    }

    /// Its name in the standard.
    pub fn name(&self) -> &'static str {
        match self {
            Self::TestUnitReady => "TEST UNIT READY",
            Self::RequestSense => "REQUEST SENSE",
            Self::Inquiry | Self::Vital(_) => "INQUIRY",
            Self::ReportLuns => "REPORT LUNS",
            Self::Supports(_) => "REPORT SUPPORTED OPERATION CODES",
            Self::ReadCapacity10 => "READ CAPACITY (10)",
            Self::ReadCapacity16 => "READ CAPACITY (16)",
            Self::ModeSense { .. } => "MODE SENSE (10)",
            Self::ModeSelect { .. } => "MODE SELECT (10)",
            Self::LogSense { .. } => "LOG SENSE",
            Self::GrownDefects12 => "READ DEFECT DATA (12)",
            Self::GrownDefects10 => "READ DEFECT DATA (10)",
            Self::StartUnit => "START STOP UNIT",
            Self::Sanitize { action: SanitizeAction::Overwrite, .. } => "SANITIZE (OVERWRITE)",
            Self::Sanitize { action: SanitizeAction::Block, .. } => "SANITIZE (BLOCK ERASE)",
            Self::Sanitize { action: SanitizeAction::Crypto, .. } => {
                "SANITIZE (CRYPTOGRAPHIC ERASE)"
            }
            Self::ExitFailureMode => "SANITIZE (EXIT FAILURE MODE)",
            Self::FormatUnit(_) => "FORMAT UNIT",
            Self::SecurityOut(_) => "SECURITY PROTOCOL OUT",
            Self::SecurityIn(_) => "SECURITY PROTOCOL IN",
            Self::Read(_) => "READ",
            Self::Write(_) => "WRITE",
            Self::SynchronizeCache => "SYNCHRONIZE CACHE (10)",
        }
    }
}

/// The length is in blocks of 512 bytes (INC_512).
fn security(opcode: u8, com_id: u16, bytes: usize) -> Vec<u8> {
    let [high, low] = com_id.to_be_bytes();
    vec![opcode, opal::PROTOCOL, high, low, 0x80, 0, 0, 0, 0, (bytes / 512) as u8, 0, 0]
}

/// The 10-byte form where it reaches, since old drives have no other.
fn transfer([short, long]: [u8; 2], Sectors { lba, count }: Sectors) -> Vec<u8> {
    match (u32::try_from(lba.saturating_add(count)), u16::try_from(count)) {
        (Ok(_), Ok(count)) => {
            [&[short, 0], &(lba as u32).to_be_bytes()[..], &[0], &count.to_be_bytes(), &[0]]
                .concat()
        }
        _ => [&[long, 0], &lba.to_be_bytes()[..], &(count as u32).to_be_bytes(), &[0, 0]].concat(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::scsi::Cdb;

    #[test]
    fn transfers_keep_their_address_on_both_sides_of_two_tebibytes() {
        let edge = u64::from(u32::MAX);
        for (lba, count, length) in
            [(0, 1, 10), (edge - 8, 8, 10), (edge - 7, 9, 16), (1 << 40, 2048, 16)]
        {
            let sectors = Sectors { lba, count };
            let mut cdb = Command::Read(sectors).cdb();
            assert_eq!(cdb.len(), length);
            cdb.resize(16, 0);
            assert_eq!(Cdb::decode(&cdb.try_into().unwrap()), Ok(Cdb::Read(sectors)));
        }
    }
}
