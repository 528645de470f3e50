//! Little-endian fields of a drive's answer.

pub const IDENTIFY_BYTES: usize = 4096;

/// An answer whose length has been checked, so that no field can lie outside it.
#[derive(Clone, Copy)]
pub struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    pub fn of(bytes: &'a [u8], length: usize) -> Option<Self> {
        bytes.get(..length).map(Self)
    }

    pub fn array<const N: usize>(self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[at + index])
    }

    pub fn u8(self, at: usize) -> u8 {
        self.0[at]
    }

    pub fn u16(self, at: usize) -> u16 {
        u16::from_le_bytes(self.array(at))
    }

    pub fn u32(self, at: usize) -> u32 {
        u32::from_le_bytes(self.array(at))
    }

    pub fn u64(self, at: usize) -> u64 {
        u64::from_le_bytes(self.array(at))
    }

    /// A 128-bit count, or the largest that fits.
    pub fn u128(self, at: usize) -> u64 {
        u128::from_le_bytes(self.array(at)).try_into().unwrap_or(u64::MAX)
    }

    /// One bit of the field that starts at byte `at`.
    pub fn bit(self, at: usize, bit: usize) -> bool {
        self.0[at + bit / 8] >> (bit % 8) & 1 != 0
    }

    pub fn text(self, at: usize, length: usize) -> String {
        let text = String::from_utf8_lossy(&self.0[at..at + length]);
        text.trim_matches([' ', '\0']).to_owned()
    }
}
