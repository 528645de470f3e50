//! What a SCSI drive says of itself in its vital product data and its lists (SPC-5, SBC-4).
//! See `src/sg_vpd_common.c` for the pages.

use super::SanitizeAction;
use super::numbers::{entries, field, page_body};

pub const SUPPORTED_PAGES: u8 = 0x00;
pub const SERIAL_NUMBER: u8 = 0x80;
pub const IDENTIFICATION: u8 = 0x83;
pub const BLOCK_LIMITS: u8 = 0xB0;
pub const CHARACTERISTICS: u8 = 0xB1;

/// The body of `data`, if it is that page. Some devices answer every INQUIRY alike.
pub fn body(page: u8, data: &[u8]) -> Option<&[u8]> {
    page_body(data).filter(|_| data[1] == page)
}

/// The number in a whole Unit Serial Number page, unless it is blank.
pub fn serial_number(data: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(body(SERIAL_NUMBER, data)?);
    Some(text.trim_matches([' ', '\0']).to_owned()).filter(|serial| !serial.is_empty())
}

/// The logical unit's World Wide Name in the Device Identification page (SPC-4 r31, 7.8.6), as
/// Linux writes it.
pub fn world_wide_name(body: &[u8]) -> Option<String> {
    // The type is in the low bits, and zeros above them mean "of the logical unit", not of a port.
    let of_type = |kind: u8| {
        let named =
            entries(body).filter(|(header, name)| header[1] & 0x3F == kind && name.len() >= 8);
        named.map(|(_, name)| name).max_by_key(|name| name.len()).map(hex::encode)
    };
    let naa = of_type(3).map(|digits| format!("naa.{digits}"));
    naa.or_else(|| of_type(2).map(|digits| format!("eui.{digits}")))
}

/// The most sectors in one transfer, by the Block Limits page.
pub fn longest_transfer(body: &[u8]) -> Option<u64> {
    field(body, 4..8).filter(|&sectors| sectors > 0)
}

/// The Block Device Characteristics page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Characteristics {
    pub rotational: Option<bool>,
    /// WABEREQ and WACEREQ.
    write_required: u8,
}

impl Characteristics {
    pub fn decode(body: &[u8]) -> Option<Self> {
        let rotational = match field(body, 0..2)? {
            1 => Some(false),
            0x0401..=0xFFFE => Some(true),
            _ => None,
        };
        Some(Self { rotational, write_required: *body.get(3)? })
    }

    /// Whether reads fail after `action` until the sector is written.
    pub fn needs_writing_after(&self, action: SanitizeAction) -> bool {
        match action {
            SanitizeAction::Block => self.write_required & 0x80 != 0,
            SanitizeAction::Crypto => self.write_required & 0x20 != 0,
            SanitizeAction::Overwrite => false,
        }
    }
}

/// The answer to REPORT SUPPORTED OPERATION CODES about one command. `None` if it does not say.
pub fn is_supported(data: &[u8]) -> Option<bool> {
    match data.get(1)? & 0x07 {
        1 => Some(false),
        3 | 5 => Some(true),
        _ => None,
    }
}

/// How many logical units the answer to REPORT LUNS counts.
pub fn logical_units(data: &[u8]) -> Option<u64> {
    Some(field(data, 0..4)? / 8)
}
