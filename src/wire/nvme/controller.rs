//! Identify Controller data (`nvme_id_ctrl`).

use super::bytes::{Fields, IDENTIFY_BYTES};
use super::command::{FormatErase, SanitizeAction};

/// NVMe 1.1, before which Identify had no lists. A drive that old may state no version at all.
const FIRST_VERSION_WITH_LISTS: u32 = 0x0001_0100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Controller {
    pub serial: String,
    pub model: String,
    pub firmware: String,
    /// The drive can have further controllers, which other hosts may use (CMIC bits 1 and 2).
    pub has_peers: bool,
    pub lists_namespaces: bool,
    /// OACS bit 0.
    pub has_security: bool,
    /// OACS bit 3. Without it, a drive has no detached namespaces.
    pub manages_namespaces: bool,
    /// FNA bit 0: all namespaces share one block format, and are formatted together.
    pub formats_together: bool,
    /// FNA bit 1: the secure erase of a Format covers all namespaces.
    pub erases_together: bool,
    /// FNA bit 3: a Format must name one namespace.
    pub refuses_format_of_all: bool,
    /// SANICAP bit 29 (NDI): a Sanitize always deallocates the blocks.
    pub must_deallocate: bool,
    /// VWC bit 0.
    pub has_write_cache: bool,
    /// NN: the highest identifier that a namespace can have.
    pub most_namespaces: u32,
    /// TNVMCAP, where the drive gives one.
    pub total_bytes: Option<u64>,
    /// UNVMCAP, where it means something.
    pub unallocated_bytes: Option<u64>,
    has_format: bool,
    has_crypto_format: bool,
    /// SANICAP bits 2 to 0.
    sanitize_actions: u8,
}

impl Controller {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        const OACS: usize = 256;
        const SANICAP: usize = 328;
        const FNA: usize = 524;
        let data = Fields::of(bytes, IDENTIFY_BYTES)?;
        let (total, unallocated) = (data.u128(280), data.u128(296));
        Some(Self {
            serial: data.text(4, 20),
            model: data.text(24, 40),
            firmware: data.text(64, 8),
            has_peers: data.bit(76, 1) || data.bit(76, 2),
            lists_namespaces: data.u32(80) >= FIRST_VERSION_WITH_LISTS,
            has_security: data.bit(OACS, 0),
            has_format: data.bit(OACS, 1),
            manages_namespaces: data.bit(OACS, 3),
            formats_together: data.bit(FNA, 0),
            erases_together: data.bit(FNA, 1),
            has_crypto_format: data.bit(FNA, 2),
            refuses_format_of_all: data.bit(FNA, 3),
            sanitize_actions: data.u8(SANICAP) & 0b111,
            must_deallocate: data.bit(SANICAP, 29),
            has_write_cache: data.bit(525, 0),
            most_namespaces: data.u32(516),
            total_bytes: (total > 0).then_some(total),
            unallocated_bytes: (total > 0 || unallocated > 0).then_some(unallocated),
        })
    }

    pub fn offers_format(&self, erase: FormatErase) -> bool {
        self.has_format && (erase == FormatErase::UserData || self.has_crypto_format)
    }

    pub fn offers_sanitize(&self, action: SanitizeAction) -> bool {
        let bit = match action {
            SanitizeAction::Crypto => 0,
            SanitizeAction::Block => 1,
            SanitizeAction::Overwrite => 2,
        };
        self.sanitize_actions >> bit & 1 != 0
    }

    pub fn has_sanitize_log(&self) -> bool {
        self.sanitize_actions != 0
    }
}
