//! An empty image made by `qemu-img create`, to be copied into a file that has been zeroed.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::info::Info;
use super::program::{Folder, qemu_img, run};
use super::stop::Stop;
use crate::base::units::{GIB, MIB};
use crate::store::Blocks;
use crate::store::blocks::{is_zeros, pieces};
use crate::store::image::format::Format;
use crate::store::image::headers::Kept;
use crate::store::image::headers::vhd::FOOTER_BYTES;
use crate::store::image::padded::bytes_at;
use crate::store::image::shape::{Shape, Variant};
use crate::store::image::shredder::{Shredder, count_non_zero, scan};
use crate::store::raw::Raw;
use crate::store::raw::allocation::Allocation;

const SECTOR: u64 = 512;
const PAGE: u64 = 4096;
const MAX_TABLE_BYTES: u64 = 320 * MIB;
/// The most that QEMU puts in one file of a split VMDK.
const SPLIT_BYTES: u64 = 2 * GIB;

pub struct Blank {
    length: u64,
    room_for_data: Range<u64>,
    /// How many of its last bytes must end the file, however long that is.
    footer_bytes: u64,
    /// Offset and bytes of whatever is not zeros, in order.
    parts: Vec<(u64, Vec<u8>)>,
}

impl Blank {
    /// A VMDK holds its own file's `name`.
    pub fn make(shape: Shape, kept: &Kept, name: &OsStr, stop: &Stop) -> io::Result<Self> {
        let (folder, mut program) = (Folder::new()?, qemu_img());
        let is_split = shape.variant == Variant::VmdkExtent && shape.size <= SPLIT_BYTES;
        let kind = match (shape.format, shape.variant) {
            (Format::Vhd, Variant::FixedVhd) => Some("subformat=fixed,force_size=on"),
            (Format::Vhd, _) => Some("force_size=on"),
            (Format::Vhdx, Variant::Fixed) => Some("subformat=fixed"),
            (Format::Vdi, Variant::Fixed) => Some("static=on"),
            (Format::Vmdk, Variant::StreamOptimisedVmdk) => Some("subformat=streamOptimized"),
            _ => is_split.then_some("subformat=twoGbMaxExtentSparse"),
        };
        let (driver, size) = (shape.format.in_qemu(), shape.size);
        let options = [Some(format!("size={size}")), kind.map(Into::into), kept.options()];
        let options = Vec::from_iter(options.into_iter().flatten()).join(",");
        let name = if is_split { "split.vmdk".as_ref() } else { name };
        let path = Path::new(&program.pass(&folder)?).join(name);
        run(program.args(["create", "-q", "-f", &driver, "-o", &options]).args([path]), stop)?;
        let made = folder.path().join(if is_split { "split-s001.vmdk".as_ref() } else { name });
        let file = File::options().read(true).write(true).open(made)?;
        kept.restore(&file, shape, name)?;
        if !is_split {
            let made = kept.whole_size(Info::of(&file, shape.format, stop)?.virtual_size);
            if made != size {
                return Err(io::Error::other(format!(
                    "qemu-img rounds its {size} bytes to {made}"
                )));
            }
        }
        Self::read(&file, shape)
    }

    fn read(file: &File, shape: Shape) -> io::Result<Self> {
        let (length, mut parts) = (file.metadata()?.len(), Vec::new());
        let footer_bytes = if shape.format == Format::Vhd { FOOTER_BYTES } else { 0 };
        let footer = length.saturating_sub(footer_bytes)..length;
        let allocation = Allocation::sought();
        for run in allocation.occupied(file, 0..footer.start, false).chain([Ok(footer)]) {
            for page in pieces(run?, PAGE) {
                let mut bytes = vec![0; (page.end - page.start) as usize];
                file.read_exact_at(&mut bytes, page.start)?;
                parts.extend((!is_zeros(&bytes)).then_some((page.start, bytes)));
                if parts.len() as u64 * PAGE > MAX_TABLE_BYTES {
                    return Err(io::Error::other("even its empty tables are too large"));
                }
            }
        }
        Ok(Self { length, room_for_data: shape.room_for_data(length), footer_bytes, parts })
    }

    /// `file` must hold zeros past its first sector. That sector is written last.
    pub fn install(&self, file: &Raw, shredder: &Shredder) -> io::Result<()> {
        let mut first_sector = vec![0; SECTOR.min(self.length) as usize];
        shredder.resize(file, self.length)?;
        let place = |offset| match offset + self.footer_bytes >= self.length {
            true => offset + file.size() - self.length,
            false => offset,
        };
        for (offset, bytes) in &self.parts {
            let split = if *offset == 0 { first_sector.len().min(bytes.len()) } else { 0 };
            first_sector[..split].copy_from_slice(&bytes[..split]);
            file.write_at(&bytes[split..], place(*offset) + split as u64)?;
        }
        shredder.sync(file)?;
        file.write_at(&first_sector, 0)?;
        shredder.sync(file)?;
        for (offset, bytes) in [(0, first_sector)].iter().chain(&self.parts) {
            check_written(file, place(*offset), bytes)?;
        }
        // Another program may have written behind the erase, where the guest's view does not reach.
        let container = [0..self.room_for_data.start, self.room_for_data.end..self.length];
        let found = scan(file, container, &count_non_zero, &|_| true)?;
        let own = self.parts.iter().map(|(offset, bytes)| count_non_zero(*offset, bytes)).sum();
        if found.residue_bytes > own {
            return Err(io::Error::other("something else wrote to the image during its erase"));
        }
        Ok(())
    }
}

pub fn check_written(file: &Raw, offset: u64, bytes: &[u8]) -> io::Result<()> {
    if bytes_at(file, offset, bytes.len() as u64)? == bytes {
        return Ok(());
    }
    Err(io::Error::other("the empty image did not read back as it was written"))
}
