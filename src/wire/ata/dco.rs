use super::block::{BLOCK, checksum_holds, number, seal, word};

/// The data of DEVICE CONFIGURATION IDENTIFY and SET (7.10.3, 7.10.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dco {
    pub last_lba: u64,
    /// Word 7: bit 3 security, bit 7 HPA, bit 8 48-bit addressing.
    pub features: u16,
}

impl Dco {
    /// `None` if the checksum is wrong.
    pub fn decode(block: &[u8; BLOCK]) -> Option<Self> {
        checksum_holds(block)
            .then(|| Self { last_lba: number(block, 3, 4), features: word(block, 7) })
    }

    pub fn encode(&self) -> [u8; BLOCK] {
        let mut block = [0; BLOCK];
        // Revision 2, multiword DMA 0-2, Ultra DMA 0-6.
        block[..6].copy_from_slice(&[2, 0, 0x07, 0, 0x7F, 0]);
        block[14..16].copy_from_slice(&self.features.to_le_bytes());
        Self::set_last_lba(&mut block, self.last_lba);
        block
    }

    /// Changes the capacity alone. SET turns off every mode and feature that its block omits.
    pub fn set_last_lba(block: &mut [u8; BLOCK], last_lba: u64) {
        block[6..14].copy_from_slice(&last_lba.to_le_bytes());
        seal(block);
    }
}
