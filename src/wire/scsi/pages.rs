//! What a translator says about its ATA drive, worked out from IDENTIFY as libata does.

use super::Sense;
use super::inquiry::{ATA_INFORMATION_PAGE, ATA_VENDOR};
use crate::wire::ata::Identify;

/// The most that one READ, WRITE or VERIFY may cover.
pub const MAX_TRANSFER_BYTES: u32 = 32 << 20;
/// The most that one WRITE SAME or UNMAP may cover, so that it ends within a host's timeout.
pub const MAX_ZEROING_BYTES: u32 = 256 << 20;
/// The most runs in one UNMAP.
pub const MAX_UNMAP_RUNS: u32 = 256;

const VITAL_PAGES: [u8; 7] = [0x00, 0x80, 0x83, ATA_INFORMATION_PAGE, 0xB0, 0xB1, 0xB2];

/// `text` cut or padded to `width` ASCII bytes.
fn field(text: &str, width: usize) -> Vec<u8> {
    let ascii = text.chars().map(|c| if c.is_ascii_graphic() { c as u8 } else { b' ' });
    ascii.chain(std::iter::repeat(b' ')).take(width).collect()
}

/// The standard INQUIRY data (SPC-5 r14, 6.7.2).
pub fn inquiry(identify: &Identify) -> Vec<u8> {
    let firmware = field(&identify.firmware(), 8);
    let revision = if firmware.ends_with(b"    ") { &firmware[..4] } else { &firmware[4..] };
    // A disk that follows SPC-3 and queues commands.
    let header = [0x00, 0x00, 0x05, 0x02, 91, 0x00, 0x00, 0x02];
    let mut data =
        [&header[..], &field(ATA_VENDOR, 8), &field(&identify.model(), 16), revision].concat();
    data.resize(96, 0);
    // The versions of SAM-3, SBC-2 and SPC-3.
    data[58..64].copy_from_slice(&[0x00, 0x60, 0x03, 0x20, 0x03, 0x00]);
    data
}

/// The standard INQUIRY data of a logical unit that does not exist.
pub fn absent_unit() -> Vec<u8> {
    [&[0x7F, 0x00, 0x05, 0x02, 31, 0, 0, 0], &field("", 28)[..]].concat()
}

/// The answer to REPORT LUNS: unit 0 alone.
pub fn luns() -> Vec<u8> {
    [&8u32.to_be_bytes()[..], &[0; 12]].concat()
}

/// A page of vital product data. See `src/sg_vpd_common.c`.
pub fn vital(page: u8, identify: &Identify) -> Result<Vec<u8>, Sense> {
    let serial = field(&identify.serial(), 20);
    let body = match page {
        0x00 => VITAL_PAGES.to_vec(),
        0x80 => serial,
        0x83 => {
            let name = [field(ATA_VENDOR, 8), field(&identify.model(), 40)].concat();
            [&[2, 0, 0, 20], &serial[..], &[2, 1, 0, 68], &name, &serial].concat()
        }
        ATA_INFORMATION_PAGE => ata_information(identify),
        0xB0 => block_limits(identify),
        0xB1 => [&identify.word(217).to_be_bytes()[..], &[0; 58]].concat(),
        // UNMAP and both WRITE SAMEs unmap, and what they unmap reads as zeros.
        0xB2 => vec![0, 0xE4, 0, 0],
        _ => return Err(Sense::INVALID_FIELD),
    };
    Ok([&[0, page], &(body.len() as u16).to_be_bytes(), &body[..]].concat())
}

fn ata_information(identify: &Identify) -> Vec<u8> {
    let translator = [field("", 8), field("nullproof", 16), field("1", 4)].concat();
    // The register FIS with which an ATA disk answers a reset.
    let signature = [0x34, 0, 0x50, 1, 1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0];
    [&[0; 4], &translator[..], &signature, &[0xEC, 0, 0, 0], identify.as_bytes()].concat()
}

fn block_limits(identify: &Identify) -> Vec<u8> {
    let sectors = |bytes: u32| bytes / identify.sector_size().max(1);
    let mut body = vec![0; 60];
    // WRITE SAME does not take a count of zero to mean the rest of the disk.
    body[0] = 1;
    for (offset, value) in [
        (4, sectors(MAX_TRANSFER_BYTES)),
        (16, sectors(MAX_ZEROING_BYTES)),
        (20, MAX_UNMAP_RUNS),
        (24, sectors(identify.physical_sector_size())),
        (36, sectors(MAX_ZEROING_BYTES)),
    ] {
        body[offset..offset + 4].copy_from_slice(&value.to_be_bytes());
    }
    body
}

/// The answer to READ CAPACITY (10), which saturates to send the host to the longer command.
pub fn capacity_10(sectors: u64, identify: &Identify) -> Vec<u8> {
    let last = u32::try_from(sectors.saturating_sub(1)).unwrap_or(u32::MAX);
    [last.to_be_bytes(), identify.sector_size().to_be_bytes()].concat()
}

/// The answer to READ CAPACITY (16).
pub fn capacity_16(sectors: u64, identify: &Identify) -> Vec<u8> {
    let per_physical = identify.physical_sector_size() / identify.sector_size().max(1);
    let mut data = vec![0; 32];
    data[..8].copy_from_slice(&sectors.saturating_sub(1).to_be_bytes());
    data[8..12].copy_from_slice(&identify.sector_size().to_be_bytes());
    data[13] = per_physical.max(1).ilog2() as u8;
    // Sectors can be unmapped, and then read as zeros.
    data[14] = 0xC0;
    data
}

/// The answer to MODE SENSE. Nothing can be changed, and the write cache is on.
pub fn mode(long: bool, page: u8, changeable: bool, read_only: bool) -> Result<Vec<u8>, Sense> {
    let mut body = Vec::new();
    // Error recovery, caching and control: the code, the length and the first byte.
    for (code, length, flags) in [(0x01, 10, 0x80), (0x08, 18, 0x04), (0x0A, 10, 0x02)] {
        if page == code || page == 0x3F {
            body.extend([code, length, if changeable { 0 } else { flags }]);
            body.extend(std::iter::repeat_n(0, usize::from(length) - 1));
        }
    }
    let honours_fua = 0x10;
    let device = u8::from(read_only) << 7 | honours_fua;
    match body.len() as u8 {
        0 => Err(Sense::INVALID_FIELD),
        length if long => Ok([vec![0, length + 6, 0, device, 0, 0, 0, 0], body].concat()),
        length => Ok([vec![length + 3, 0, device, 0], body].concat()),
    }
}
