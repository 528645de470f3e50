//! An empty image made by `qemu-img create`, to be copied into a file that has been zeroed.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::info::Info;
use super::program::{Folder, qemu_img, run};
use super::stop::Stop;
use crate::base::units::{GIB, MIB};
use crate::store::Blocks;
use crate::store::blocks::{is_zeros, pieces};
use crate::store::image::format::Format;
use crate::store::image::padded::bytes_at;
use crate::store::image::shredder::{count_non_zero, resize, scan};
use crate::store::raw::Raw;
use crate::store::raw::allocation::Allocation;

const SECTOR: u64 = 512;
const PAGE: u64 = 4096;
const MAX_TABLE_BYTES: u64 = 320 * MIB;
/// The most that QEMU puts in one file of a split VMDK.
const SPLIT_BYTES: u64 = 2 * GIB;

/// All that an erase keeps of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub format: Format,
    pub variant: Variant,
    /// As the guest sees it.
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Variant {
    /// The format's usual kind, which grows as it is written.
    Growing,
    FixedVhd,
    StreamOptimisedVmdk,
    /// A sparse file that a VMDK descriptor names.
    VmdkExtent,
}

pub struct Blank {
    length: u64,
    /// Where the guest's bytes end, in an image that starts with them.
    guest_end: u64,
    /// Offset and bytes of whatever is not zeros, in order.
    parts: Vec<(u64, Vec<u8>)>,
}

impl Blank {
    /// A VMDK holds its own file's `name`.
    pub fn make(shape: Shape, name: &OsStr, stop: &Stop) -> io::Result<Self> {
        let (folder, mut program) = (Folder::new()?, qemu_img());
        let is_split = shape.variant == Variant::VmdkExtent && shape.size <= SPLIT_BYTES;
        let options = match (shape.format, shape.variant) {
            (Format::Vhd, Variant::FixedVhd) => "subformat=fixed,force_size=on",
            (Format::Vhd, _) => "force_size=on",
            (Format::Vmdk, Variant::StreamOptimisedVmdk) => "subformat=streamOptimized",
            _ if is_split => "subformat=twoGbMaxExtentSparse",
            _ => "",
        };
        let name = if is_split { "split.vmdk".as_ref() } else { name };
        let path = Path::new(&program.pass(&folder)?).join(name);
        let (driver, size) = (shape.format.in_qemu(), shape.size);
        let options = format!("size={size},{options}");
        let create = ["create", "-q", "-f", &driver, "-o", options.trim_end_matches(',')];
        run(program.args(create).args([path]), stop)?;
        if is_split {
            return Self::read(&File::open(folder.path().join("split-s001.vmdk"))?, 0);
        }
        let file = File::open(folder.path().join(name))?;
        match Info::of(&file, shape.format, stop)?.virtual_size {
            made if made != size => {
                Err(io::Error::other(format!("qemu-img rounds its {size} bytes to {made}")))
            }
            _ => Self::read(&file, if shape.variant == Variant::FixedVhd { size } else { 0 }),
        }
    }

    fn read(file: &File, guest_end: u64) -> io::Result<Self> {
        let mut blank = Self { length: file.metadata()?.len(), guest_end, parts: Vec::new() };
        for run in Allocation::sought().occupied(file, 0..blank.length, false) {
            for page in pieces(run?, PAGE) {
                let mut bytes = vec![0; (page.end - page.start) as usize];
                file.read_exact_at(&mut bytes, page.start)?;
                blank.parts.extend((!is_zeros(&bytes)).then_some((page.start, bytes)));
                if blank.parts.len() as u64 * PAGE > MAX_TABLE_BYTES {
                    return Err(io::Error::other("even its empty tables are too large"));
                }
            }
        }
        Ok(blank)
    }

    /// `file` must hold zeros past its first sector. That sector is written last.
    pub fn install(&self, file: &Raw) -> io::Result<()> {
        let mut first_sector = vec![0; SECTOR.min(self.length) as usize];
        resize(file, self.length)?;
        for (offset, bytes) in &self.parts {
            let split = if *offset == 0 { first_sector.len().min(bytes.len()) } else { 0 };
            first_sector[..split].copy_from_slice(&bytes[..split]);
            file.write_at(&bytes[split..], offset + split as u64)?;
        }
        file.flush()?;
        file.write_at(&first_sector, 0)?;
        file.flush()?;
        for (offset, bytes) in [(0, first_sector)].iter().chain(&self.parts) {
            check_written(file, *offset, bytes)?;
        }
        // Another program may have written behind the erase, where the guest's view does not reach.
        let container = self.guest_end..self.length;
        let found = scan(file, [container], &count_non_zero, &|_| true)?;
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
