//! What the readers of all headers share.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use crate::store::image::backing::Backing;
use crate::store::image::flaw::Flaw;
use crate::store::image::format::Format;
use crate::store::image::shape::Variant;

/// What a header says that QEMU does not tell. `K` is what an erase keeps of it.
pub struct Header<K> {
    pub kept: K,
    pub variant: Variant,
    pub parent: Option<Backing>,
    /// For an image that QEMU would not open to tell its size.
    pub size: Option<u64>,
}

impl<K> Header<K> {
    pub fn of(kept: K, variant: Variant) -> Self {
        Self { kept, variant, parent: None, size: None }
    }

    pub fn map<L>(self, wrap: impl FnOnce(K) -> L) -> Header<L> {
        let Self { kept, variant, parent, size } = self;
        Header { kept: wrap(kept), variant, parent, size }
    }
}

pub fn not_a(format: Format) -> Flaw {
    let remedy = "leave out --format to learn what it looks like, or pass --format raw";
    Flaw::new(format!("has no {format} header"), remedy)
}

/// Zeros if it does not lie within `bytes`.
pub fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

pub fn le32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(field(bytes, at))
}

pub fn le64(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(field(bytes, at))
}

/// Text that ends at a zero, or with the `bytes`.
pub fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.as_chunks().0.iter().copied().map(unit).take_while(|unit| *unit != 0);
    String::from_utf16_lossy(&Vec::from_iter(units))
}

/// A UUID as Windows stores it, with its first three groups little-endian.
pub fn guid_text(mut guid: [u8; 16]) -> String {
    [0..4, 4..6, 6..8].into_iter().for_each(|group| guid[group].reverse());
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&guid[group])).join("-")
}

pub fn read(file: &File, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset).map(|()| bytes)
}
