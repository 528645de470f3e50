//! Identify Namespace data, and the lists of namespaces and controllers.
//! See `nvme_id_ns`, `nvme_nvm_id_ns`, `nvme_ns_list` and `nvme_ctrl_list`.

use super::bytes::{Fields, IDENTIFY_BYTES};

/// Block sizes from 512 bytes to 64 KiB, as powers of two.
const BLOCK_SHIFTS: std::ops::RangeInclusive<u8> = 9..=16;

/// How a namespace lays out a block. A Format must repeat all of this to keep it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockFormat {
    /// Which of the drive's formats this is.
    pub index: u8,
    pub data_bytes: u32,
    /// Includes any protection information.
    pub metadata_bytes: u16,
    /// The metadata follows each block's data, and has no buffer of its own.
    pub inline_metadata: bool,
    /// 0 for none.
    pub protection_type: u8,
    /// The protection information starts the metadata. Otherwise it ends it.
    pub protection_first: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Namespace {
    pub blocks: u64,
    pub format: BlockFormat,
    /// NSFEAT bit 2: reads of deallocated blocks can be set to fail.
    pub can_fail_deallocated_reads: bool,
    /// These only tell it from a later namespace. The kernel knows which drives give bogus ones.
    nguid: [u8; 16],
    eui64: [u8; 8],
}

impl Namespace {
    /// `None` for an inactive namespace, which is all zeros, and for data that makes no sense.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        const FLBAS: usize = 26;
        const DPS: usize = 29;
        let data = Fields::of(bytes, IDENTIFY_BYTES)?;
        let (last_format, chosen) = (data.u8(25), data.u8(FLBAS));
        // The upper bits count only on a drive with more than 16 formats.
        let index = chosen & 0xF | if last_format >= 16 { chosen >> 1 & 0x30 } else { 0 };
        let entry = 128 + 4 * usize::from(index);
        let shift = Some(data.u8(entry + 2)).filter(|shift| BLOCK_SHIFTS.contains(shift))?;
        let format = BlockFormat {
            index,
            data_bytes: 1 << shift,
            metadata_bytes: data.u16(entry),
            inline_metadata: data.bit(FLBAS, 4),
            protection_type: data.u8(DPS) & 0b111,
            protection_first: data.bit(DPS, 3),
        };
        let blocks = data.u64(0);
        let block_bytes = u64::from(format.data_bytes) + u64::from(format.metadata_bytes);
        blocks.checked_mul(block_bytes).filter(|bytes| *bytes > 0)?;
        Some(Self {
            blocks,
            format,
            can_fail_deallocated_reads: data.bit(24, 2),
            nguid: data.array(104),
            eui64: data.array(120),
        })
    }

    /// Its size without metadata.
    pub fn bytes(&self) -> u64 {
        self.blocks * u64::from(self.format.data_bytes)
    }
}

/// The size of a block's protection information in the format at `index`, from the answer to
/// `IdentifyProtection`. Guards of 32 and 64 bits take twice the room of the usual one.
pub fn protection_bytes(bytes: &[u8], index: u8) -> Option<u16> {
    let extended = Fields::of(bytes, IDENTIFY_BYTES)?.u32(12 + 4 * usize::from(index % 64));
    Some(if extended >> 7 & 0b11 == 0 { 8 } else { 16 })
}

/// `None` unless the identifiers ascend from above `after`, as they must.
pub fn namespace_list(bytes: &[u8], after: u32) -> Option<Vec<u32>> {
    let (entries, _) = bytes.get(..IDENTIFY_BYTES)?.as_chunks();
    let identifiers = entries.iter().map(|entry| u32::from_le_bytes(*entry));
    let list: Vec<_> = identifiers.take_while(|identifier| *identifier != 0).collect();
    let ascends = [after].iter().chain(&list).chain(&[u32::MAX]).is_sorted_by(|a, b| a < b);
    ascends.then_some(list)
}

pub fn controller_list(bytes: &[u8]) -> Option<Vec<u16>> {
    let (entries, _) = bytes.get(..IDENTIFY_BYTES)?.as_chunks();
    let (count, identifiers) = entries.split_first()?;
    let listed = identifiers.get(..u16::from_le_bytes(*count).into())?;
    Some(listed.iter().map(|entry| u16::from_le_bytes(*entry)).collect())
}
