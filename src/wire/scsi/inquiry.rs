//! INQUIRY, from the side that asks.

/// The vendor that every ATA translator gives.
pub(super) const ATA_VENDOR: &str = "ATA";
/// The ATA Information page, which only a translator has.
pub(super) const ATA_INFORMATION_PAGE: u8 = 0x89;

/// The standard INQUIRY data (SPC-5 r14, 6.7.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inquiry {
    pub vendor: String,
    pub product: String,
    /// Memory sticks and card readers say so; bridges to ATA drives rarely do.
    pub removable: bool,
    pub revision: String,
    /// It is there, and is an ordinary disk: no tape, enclosure or zoned disk.
    pub is_disk: bool,
    /// It claims SPC-3 or later. Older devices may hang on commands that they do not know.
    pub is_modern: bool,
    /// It says that it is part of a storage array (SCCS).
    pub in_array: bool,
}

impl Inquiry {
    /// The length that every device copes with.
    pub const BYTES: u8 = 36;
    pub const CDB: [u8; 6] = [0x12, 0, 0, 0, Self::BYTES, 0];
    /// Asks for the list of vital product data pages.
    pub const PAGES_CDB: [u8; 6] = [0x12, 1, 0, 0, u8::MAX, 0];

    pub fn decode(data: &[u8]) -> Option<Self> {
        let text = |bytes| String::from_utf8_lossy(bytes).trim_matches([' ', '\0']).to_owned();
        Some(Self {
            vendor: text(data.get(8..16)?),
            product: text(data.get(16..32)?),
            removable: data[1] & 0x80 != 0,
            revision: data.get(32..36).map(text).unwrap_or_default(),
            is_disk: data[0] == 0,
            is_modern: data[2] & 0x07 >= 5,
            in_array: data[5] & 0x80 != 0,
        })
    }

    pub fn names_ata(&self) -> bool {
        self.vendor == ATA_VENDOR
    }

    /// Whether the answer to [`Self::PAGES_CDB`] shows an ATA translator.
    pub fn lists_ata_page(data: &[u8]) -> bool {
        let [_, 0, _, count, pages @ ..] = data else { return false };
        pages.iter().take((*count).into()).any(|page| *page == ATA_INFORMATION_PAGE)
    }
}
