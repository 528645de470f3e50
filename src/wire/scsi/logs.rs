//! The log pages and the defect list that tell of a SCSI drive's health (SPC-5, SBC-4).
//! See `src/sg_logs.c` for the pages.

use super::numbers::{big_endian, entries, field, page_body};

/// A page and a subpage.
pub type Page = (u8, u8);

pub const SUPPORTED_PAGES: Page = (0x00, 0x00);
pub const SUPPORTED_SUBPAGES: Page = (0x00, 0xFF);
/// Of writes, reads and verifies.
pub const ERROR_COUNTERS: [Page; 3] = [(0x02, 0x00), (0x03, 0x00), (0x05, 0x00)];
pub const SOLID_STATE_MEDIA: Page = (0x11, 0x00);
pub const BACKGROUND_SCAN: Page = (0x15, 0x00);
pub const PENDING_DEFECTS: Page = (0x15, 0x01);
pub const INFORMATIONAL_EXCEPTIONS: Page = (0x2F, 0x00);

/// The body of `data`, if it is that page.
pub fn body(page: Page, data: &[u8]) -> Option<&[u8]> {
    page_body(data).filter(|_| (data[0] & 0x3F, data[1]) == page)
}

fn parameter(body: &[u8], code: u64) -> Option<&[u8]> {
    entries(body).find(|(header, _)| big_endian(&header[..2]) == code).map(|(_, value)| value)
}

/// Errors that the drive could not correct, in one of the [`ERROR_COUNTERS`].
pub fn uncorrected_errors(body: &[u8]) -> Option<u64> {
    parameter(body, 6).filter(|counter| !counter.is_empty()).map(big_endian)
}

pub fn wear_percent(body: &[u8]) -> Option<u64> {
    field(parameter(body, 1)?, 3..4)
}

pub fn power_on_hours(body: &[u8]) -> Option<u64> {
    Some(field(parameter(body, 0)?, 0..4)? / 60)
}

pub fn pending_defects(body: &[u8]) -> Option<u64> {
    field(parameter(body, 0)?, 0..4)
}

/// Whether the drive predicts its failure, or gives a warning.
pub fn is_failing(body: &[u8]) -> Option<bool> {
    parameter(body, 0)?.first().map(|&code| code != 0)
}

/// How many defects the header of READ DEFECT DATA (12) or (10) counts in the grown list.
pub fn grown_defects(header: &[u8]) -> Option<u64> {
    let (has_primary, has_grown) = (0x10, 0x08);
    let flags = header.get(1).filter(|&flags| flags & (has_primary | has_grown) == has_grown)?;
    let entry_bytes = match flags & 0x07 {
        0 => 4,
        1..=5 => 8,
        _ => return None,
    };
    Some(field(header, 4..8).or(field(header, 2..4))? / entry_bytes)
}
