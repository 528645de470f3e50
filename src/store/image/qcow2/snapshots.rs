//! The names in a qcow2 image's snapshot table (QEMU's docs/interop/qcow2, "Snapshots").

use zerocopy::FromBytes;
use zerocopy::big_endian::{U16, U32};

use super::header::Header;
use crate::base::text::printable;
use crate::store::Blocks;
use crate::store::image::padded::bytes_at;

const MAX_NAMES: u32 = 100;
const MAX_NAME_BYTES: u16 = 256;

#[derive(FromBytes)]
#[repr(C)]
struct Entry {
    _l1_table: [u8; 12],
    id_length: U16,
    name_length: U16,
    _times_and_state: [u8; 20],
    extra_length: U32,
}

/// One name for each of the first snapshots. One that cannot be read is `?`.
pub fn names(file: &dyn Blocks, header: &Header) -> Vec<String> {
    let mut at = header.fields.snapshots_offset.get().min(file.size());
    let mut next = || {
        let fixed = size_of::<Entry>() as u64;
        let entry = Entry::read_from_bytes(&bytes_at(file, at, fixed).ok()?).ok()?;
        let start = at + fixed + u64::from(entry.extra_length) + u64::from(entry.id_length);
        at = (start + u64::from(entry.name_length)).next_multiple_of(8);
        let name =
            bytes_at(file, start, entry.name_length.get().min(MAX_NAME_BYTES).into()).ok()?;
        Some(printable(&String::from_utf8_lossy(&name))).filter(|name| !name.is_empty())
    };
    let count = header.fields.snapshots.get().min(MAX_NAMES);
    (0..count).map(|_| next().unwrap_or_else(|| "?".into())).collect()
}
