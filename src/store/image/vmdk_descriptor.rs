//! The text file that names a VMDK's extents.
//!
//! QEMU opens every file that a descriptor names, a device as readily as any other, so it never
//! sees this one. It also passes over lines that it does not know. Any line that might name a file
//! in another way is refused, since the guest may have seen a disk that we do not.

use std::fmt::Write;
use std::io;
use std::path::PathBuf;

use super::padded::bytes_at;
use crate::base::random_bytes;
use crate::base::text::printable;
use crate::base::units::MIB;
use crate::store::Blocks;

/// QEMU reads no further.
pub const MAX_TEXT_BYTES: u64 = MIB - 1;
const SECTOR: u64 = 512;
const NO_CONTENT_ID: u32 = u32::MAX;
const FLAT_TYPES: [&str; 3] = ["monolithicFlat", "twoGbMaxExtentFlat", "vmfs"];
const SPARSE_TYPE: &str = "twoGbMaxExtentSparse";
const SCSI_ADAPTERS: [&str; 4] = ["lsilogic", "buslogic", "pvscsi", "legacyESX"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub extents: Vec<ExtentLine>,
    pub parent: Option<PathBuf>,
    /// A child is valid only while its parent has the content ID that it has noted.
    content_id: u32,
    parent_content_id: u32,
    /// What an empty disk keeps of the other lines. Free text could be the tenant's.
    create_type: &'static str,
    adapter: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExtentLine {
    pub name: String,
    pub bytes: u64,
    pub kind: ExtentKind,
    /// ESXi's newer kind of sparse extent, which QEMU does not tell by its header.
    is_space_efficient: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentKind {
    /// The disk's bytes, from this sector of the file.
    Flat(u64),
    /// ESXi's name for the same, from sector 0.
    Vmfs,
    /// A container with tables of its own.
    Sparse,
}

impl Descriptor {
    /// The inner error completes "the image …".
    pub fn read(file: &dyn Blocks) -> io::Result<Result<Self, String>> {
        Ok(Self::parse(&bytes_at(file, 0, file.size().min(MAX_TEXT_BYTES + 1))?))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
        let is_too_long = text.len() as u64 > MAX_TEXT_BYTES;
        let text = String::from_utf8_lossy(text);
        let lines = || text.split('\n').map(str::trim).filter(|line| !line.starts_with('#'));
        let value = |key| {
            let mut pairs = lines().filter_map(|line| line.split_once('='));
            pairs.find(|pair| pair.0.trim() == key).map(|pair| pair.1.trim().trim_matches('"'))
        };
        let Some(create_type) = value("createType").filter(|_| !is_too_long) else {
            return Err("is not a VMDK image".into());
        };
        let extents = lines().filter(|line| may_name_a_file(line)).map(|line| {
            let shown: String = printable(line).chars().take(200).collect();
            ExtentLine::parse(line).ok_or(format!("has an extent that QEMU cannot use: {shown}"))
        });
        let extents = extents.collect::<Result<Vec<_>, _>>()?;
        let size = extents.iter().try_fold(0i64, |sum, line| sum.checked_add_unsigned(line.bytes));
        if size.is_none_or(|size| size == 0) {
            return Err("names no extents, or impossibly large ones".into());
        }
        let is_flat = extents.iter().all(|line| line.kind != ExtentKind::Sparse);
        let flat_type = FLAT_TYPES.into_iter().find(|known| *known == create_type);
        let adapter =
            SCSI_ADAPTERS.into_iter().find(|known| value("ddb.adapterType") == Some(known));
        let id = |key| value(key).and_then(|digits| u32::from_str_radix(digits, 16).ok());
        Ok(Self {
            extents,
            content_id: id("CID").unwrap_or(NO_CONTENT_ID),
            parent_content_id: id("parentCID").unwrap_or(NO_CONTENT_ID),
            parent: value("parentFileNameHint").filter(|name| !name.is_empty()).map(Into::into),
            create_type: if is_flat { flat_type.unwrap_or(FLAT_TYPES[1]) } else { SPARSE_TYPE },
            adapter: adapter.unwrap_or("ide"),
        })
    }

    pub fn size(&self) -> u64 {
        self.extents.iter().map(|line| line.bytes).sum()
    }

    /// The descriptor of an empty disk in the same files, with no parent.
    pub fn of_empty_disk(&self, content_id: u32) -> String {
        let mut empty = Self { content_id, parent_content_id: NO_CONTENT_ID, ..self.clone() };
        empty.extents.iter_mut().for_each(|line| line.is_space_efficient = false);
        empty.text()
    }

    /// The descriptor of the same disk, with a path for each extent and no name for its parent.
    pub fn with_paths(&self, paths: Vec<String>) -> String {
        let mut same = self.clone();
        same.extents.iter_mut().zip(paths).for_each(|(line, path)| line.name = path);
        same.text()
    }

    /// Changes the content ID in place, as any writer must before its first write.
    pub fn renew_content_id(file: &dyn Blocks) -> io::Result<()> {
        let text = bytes_at(file, 0, file.size().min(MAX_TEXT_BYTES))?;
        let mut at = 0;
        for line in text.split_inclusive(|byte| *byte == b'\n') {
            at += line.len();
            let after_key = line.trim_ascii_start().strip_prefix(b"CID");
            let value = after_key.and_then(|rest| rest.trim_ascii_start().strip_prefix(b"="));
            let Some(value) = value.map(<[u8]>::trim_ascii_start) else { continue };
            let digits = value.iter().take(8).take_while(|it| it.is_ascii_hexdigit()).count();
            let mut new = value[..digits].to_vec();
            while digits > 0 && new.eq_ignore_ascii_case(&value[..digits]) {
                new = hex::encode(random_bytes::<4>()?).as_bytes()[..digits].to_vec();
            }
            file.write_at(&new, (at - value.len()) as u64)?;
            return file.flush();
        }
        Ok(())
    }

    fn text(&self) -> String {
        let Self { content_id, parent_content_id, create_type, adapter, .. } = self;
        let mut text = format!(
            "# Disk DescriptorFile\nversion=1\nCID={content_id:08x}\n\
             parentCID={parent_content_id:08x}\ncreateType=\"{create_type}\"\n\n\
             # Extent description\n"
        );
        for ExtentLine { name, bytes, kind, is_space_efficient } in &self.extents {
            let sectors = bytes / SECTOR;
            let _ = match kind {
                ExtentKind::Flat(start) => writeln!(text, "RW {sectors} FLAT \"{name}\" {start}"),
                ExtentKind::Vmfs => writeln!(text, "RW {sectors} VMFS \"{name}\""),
                _ if *is_space_efficient => writeln!(text, "RW {sectors} SESPARSE \"{name}\""),
                ExtentKind::Sparse => writeln!(text, "RW {sectors} SPARSE \"{name}\""),
            };
        }
        let heads = if *adapter == "ide" { 16 } else { 255 };
        let cylinders = self.size() / SECTOR / heads / 63;
        format!(
            "{text}\n# The Disk Data Base\n#DDB\n\nddb.virtualHWVersion = \"4\"\n\
             ddb.geometry.cylinders = \"{cylinders}\"\nddb.geometry.heads = \"{heads}\"\n\
             ddb.geometry.sectors = \"63\"\nddb.adapterType = \"{adapter}\"\n"
        )
    }
}

/// Every other line with a quotation mark sets a key.
fn may_name_a_file(line: &str) -> bool {
    let first_word = line.split_whitespace().next();
    matches!(first_word, Some("RW" | "RDONLY" | "NOACCESS"))
        || line.chars().find(|mark| matches!(mark, '"' | '=')) == Some('"')
}

impl ExtentLine {
    /// `RW SECTORS TYPE "NAME" [OFFSET]`
    fn parse(line: &str) -> Option<Self> {
        let [before, name, after] = line.split('"').collect::<Vec<_>>()[..] else { return None };
        let ["RW", sectors, kind] = before.split_ascii_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let is_space_efficient = kind == "SESPARSE";
        let kind = match (kind, after.trim()) {
            ("FLAT", start) => ExtentKind::Flat(start.parse::<i64>().ok()?.try_into().ok()?),
            ("VMFS", "") => ExtentKind::Vmfs,
            ("SPARSE" | "VMFSSPARSE" | "SESPARSE", "") => ExtentKind::Sparse,
            _ => return None,
        };
        let bytes = sectors.parse::<u64>().ok()?.checked_mul(SECTOR)?;
        // QEMU would cut such a name short, or see other bytes in it than we do.
        let is_unclear = name.contains(['\r', char::REPLACEMENT_CHARACTER]) || name.len() > 511;
        let is_usable =
            bytes > 0 && !name.is_empty() && !is_unclear && before.ends_with([' ', '\t']);
        is_usable.then(|| Self { name: name.into(), bytes, kind, is_space_efficient })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(lines: &str) -> Result<Descriptor, String> {
        Descriptor::parse(format!("createType=\"vmfs\"\r\n{lines}\r\n").as_bytes())
    }

    #[test]
    fn an_empty_disk_keeps_its_extents_and_none_of_the_free_text() {
        let old = parse(
            "# secret\nRW 8 VMFS \"a b=c\"\nRW 16 FLAT \"d\" 3\nparentFileNameHint=\"secret\"\n\
             ddb.adapterType = \"lsilogic\"\nddb.comment = \"secret\"",
        );
        let old = old.unwrap();
        let text = old.of_empty_disk(1);
        assert!(!text.contains("secret"));
        assert_eq!((old.size(), old.parent.clone()), (24 * 512, Some("secret".into())));
        assert_eq!(
            Descriptor::parse(text.as_bytes()),
            Ok(Descriptor { parent: None, content_id: 1, ..old })
        );
    }

    #[test]
    fn a_line_that_qemu_may_read_otherwise_is_refused() {
        for line in [
            "RDONLY 8 FLAT \"b\" 0",
            "RW 8 ZERO",
            "RW 8 FLAT\n\"b\" 0",
            "RW\n8 FLAT \"b\" 0",
            "RW 8FLAT \"b\" 0",
            "RW 8 FLAT \"b\rc\" 0",
            "RW 8 VMFSRDM \"b\"",
            "RW 18014398509481984 VMFS \"b\"",
        ] {
            assert!(parse(&format!("RW 8 VMFS \"a\"\n{line}")).is_err(), "{line}");
        }
    }
}
