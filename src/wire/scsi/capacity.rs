//! A drive's capacity, as READ CAPACITY reports it and as MODE SELECT changes it (SBC-4).
//! See `lib/sg_cmds_basic2.c` and `src/sg_format.c`.

use super::numbers::field;

/// Bytes in the header of MODE SENSE (10) data.
const MODE_HEADER: usize = 8;

/// The protection information that a drive keeps with each sector.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    /// Type 1, 2 or 3; 0 for none.
    pub kind: u8,
    /// A sector has two to this power protection intervals.
    pub interval_exponent: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub sectors: u64,
    /// Without protection information, which the host never sees.
    pub sector_size: u32,
    /// A physical sector holds two to this power logical ones.
    pub physical_exponent: u8,
    pub protection: Protection,
    /// Sectors can be unmapped, and then read as a fill whatever the medium holds.
    pub unmaps: bool,
}

impl Capacity {
    /// The answer to READ CAPACITY (10). `None` too if the drive is too large for it.
    pub fn decode_10(data: &[u8]) -> Option<Self> {
        let last = field(data, 0..4).filter(|&last| last != u64::from(u32::MAX))?;
        Self::ending_at(last, field(data, 4..8)?)
    }

    /// The answer to READ CAPACITY (16).
    pub fn decode_16(data: &[u8]) -> Option<Self> {
        let &[protection, exponents, provisioning] = data.get(12..)?.first_chunk()?;
        let protection = match protection & 1 {
            0 => Protection::default(),
            _ => Protection { kind: (protection >> 1 & 7) + 1, interval_exponent: exponents >> 4 },
        };
        Some(Self {
            physical_exponent: exponents & 0x0F,
            protection,
            unmaps: provisioning & 0x80 != 0,
            ..Self::ending_at(field(data, 0..8)?, field(data, 8..12)?)?
        })
    }

    /// Drives without a usable format give a last address of zero, which is no capacity.
    fn ending_at(last: u64, sector_size: u64) -> Option<Self> {
        let sectors = if last == 0 { 0 } else { last.checked_add(1)? };
        sectors.checked_mul(sector_size).filter(|&bytes| i64::try_from(bytes).is_ok())?;
        let sector_size = u32::try_from(sector_size).ok().filter(|&size| size > 0)?;
        Some(Self { sectors, sector_size, ..Self::default() })
    }

    pub fn bytes(&self) -> u64 {
        self.sectors.saturating_mul(self.sector_size.into())
    }

    pub fn physical_sector_size(&self) -> u32 {
        self.sector_size.saturating_mul(1 << self.physical_exponent)
    }
}

/// The answer to MODE SENSE (10), if it has a block descriptor.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModeData {
    bytes: Vec<u8>,
    /// The descriptor has 16 bytes, not 8.
    long: bool,
}

impl ModeData {
    pub fn decode(data: &[u8]) -> Option<Self> {
        let bytes = data.get(..field(data, 0..2)? as usize + 2)?;
        let long = bytes.get(4)? & 1 != 0;
        let mode = Self { bytes: bytes.to_vec(), long };
        let is_whole = bytes.len() >= mode.descriptor_end();
        let is_one = field(bytes, 6..8)? as usize == mode.descriptor_end() - MODE_HEADER;
        (is_whole && is_one).then_some(mode)
    }

    fn descriptor_end(&self) -> usize {
        MODE_HEADER + if self.long { 16 } else { 8 }
    }

    fn count_place(&self) -> std::ops::Range<usize> {
        MODE_HEADER..MODE_HEADER + if self.long { 8 } else { 4 }
    }

    fn size_place(&self) -> std::ops::Range<usize> {
        self.descriptor_end() - if self.long { 4 } else { 3 }..self.descriptor_end()
    }

    /// `None` for all ones, which stands for the most that the drive has.
    pub fn sectors(&self) -> Option<u64> {
        let all_ones = self.bytes[self.count_place()].iter().all(|&byte| byte == 0xFF);
        field(&self.bytes, self.count_place()).filter(|_| !all_ones)
    }

    pub fn sector_size(&self) -> u32 {
        field(&self.bytes, self.size_place()).unwrap_or(0) as u32
    }

    pub fn without_page(&self) -> Self {
        Self { bytes: self.bytes[..self.descriptor_end()].to_vec(), long: self.long }
    }

    /// The parameter list of a MODE SELECT (10) that sets the capacity and leaves the mode page as
    /// it is. `None` asks for the most that the drive has.
    pub fn resized(&self, sectors: Option<u64>, sector_size: u32) -> Vec<u8> {
        let most = if self.long { u64::MAX } else { u32::MAX.into() };
        let mut list = self.bytes.clone();
        let count = sectors.unwrap_or(most).min(most);
        for (place, value) in [(self.count_place(), count), (self.size_place(), sector_size.into())]
        {
            let bytes = value.to_be_bytes();
            list[place.clone()].copy_from_slice(&bytes[bytes.len() - place.len()..]);
        }
        // The length, the device's flags and the page's "can be saved" bit are only for reading.
        list[..2].fill(0);
        list[3] = 0;
        if let Some(page_code) = list.get_mut(self.descriptor_end()) {
            *page_code &= 0x7F;
        }
        list
    }
}
