//! The text file that names a VMDK's extents.
//!
//! QEMU opens every file that a descriptor names, a device as readily as any other, so it never
//! sees this one. It also passes over lines that it does not know. Any line that might name a file
//! in another way is refused, since the guest may have seen a disk that we do not.

use std::ffi::OsStr;
use std::io;

use super::backing::Backing;
use super::flaw::{AS_RAW_FILES, Flaw};
use super::padded::bytes_at;
use super::vmdk_text::{NO_CONTENT_ID, Settings, Text};
use crate::base::random_bytes;
use crate::base::text::printable;
use crate::base::units::MIB;
use crate::store::Blocks;

/// QEMU reads no further.
pub const MAX_TEXT_BYTES: u64 = MIB - 1;
const SECTOR: u64 = 512;
const FLAT_TYPES: [&str; 3] = ["monolithicFlat", "twoGbMaxExtentFlat", "vmfs"];
const SPARSE_TYPE: &str = "twoGbMaxExtentSparse";
const AS_UTF_8: &str = "convert the descriptor with iconv, and make it say encoding=\"UTF-8\"";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub extents: Vec<ExtentLine>,
    pub parent: Option<Backing>,
    /// See [`Text::content_ids`].
    pub content_ids: [u32; 2],
    /// What an empty disk keeps of the other lines. Free text could be the tenant's.
    create_type: &'static str,
    settings: Settings,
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
    pub fn read(file: &dyn Blocks) -> Result<Self, Flaw> {
        Self::parse(&bytes_at(file, 0, file.size().min(MAX_TEXT_BYTES + 1))?)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        if matches!(bytes, [0xFF, 0xFE, b'#', 0, ..] | [0xFE, 0xFF, 0, b'#', ..]) {
            return Err(Flaw::new("is text in the encoding UTF-16", AS_UTF_8));
        }
        let is_too_long = bytes.len() as u64 > MAX_TEXT_BYTES && !bytes.contains(&0);
        let text = Text::decode(bytes);
        let Some(create_type) = text.value("createType").filter(|_| !is_too_long) else {
            return Err(Flaw::new("is not a VMDK image", AS_RAW_FILES));
        };
        let extents = text
            .extent_lines()
            .map(|line| ExtentLine::parse(line).ok_or_else(|| unusable(line, text.encoding())));
        let extents = extents.collect::<Result<Vec<_>, _>>()?;
        let size = extents.iter().try_fold(0i64, |sum, line| sum.checked_add_unsigned(line.bytes));
        if size.is_none_or(|size| size == 0) {
            return Err(Flaw::new("names no extents, or impossibly large ones", AS_RAW_FILES));
        }
        let is_flat = extents.iter().all(|line| line.kind != ExtentKind::Sparse);
        let flat_type = FLAT_TYPES.into_iter().find(|known| *known == create_type);
        Ok(Self {
            extents,
            parent: text.parent(),
            content_ids: text.content_ids(),
            create_type: if is_flat { flat_type.unwrap_or(FLAT_TYPES[1]) } else { SPARSE_TYPE },
            settings: text.settings(),
        })
    }

    /// The one inside a sparse file, which names that file.
    pub fn of_one_file(
        name: &OsStr,
        bytes: u64,
        create_type: &'static str,
        settings: Settings,
    ) -> Self {
        let name = name.to_string_lossy().replace(['"', '\r', '\n'], "_");
        let own = ExtentLine { name, bytes, kind: ExtentKind::Sparse, is_space_efficient: false };
        let content_ids = [NO_CONTENT_ID; 2];
        Self { extents: vec![own], parent: None, content_ids, create_type, settings }
    }

    pub fn size(&self) -> u64 {
        self.extents.iter().map(|line| line.bytes).sum()
    }

    /// The descriptor of an empty disk in the same files, with no parent.
    pub fn of_empty_disk(&self, content_id: u32) -> Vec<u8> {
        let mut empty = Self { content_ids: [content_id, NO_CONTENT_ID], ..self.clone() };
        empty.extents.iter_mut().for_each(|line| line.is_space_efficient = false);
        empty.text()
    }

    /// The descriptor of the same disk, with a path for each extent and no name for its parent.
    pub fn with_paths(&self, paths: Vec<String>) -> Vec<u8> {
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

    fn text(&self) -> Vec<u8> {
        let Self { content_ids: [own, parent], create_type, .. } = self;
        let start =
            format!("CID={own:08x}\nparentCID={parent:08x}\ncreateType=\"{create_type}\"\n");
        let extents = self.extents.iter().map(|line| {
            let (name, sectors) = (&line.name, line.bytes / SECTOR);
            match line.kind {
                ExtentKind::Flat(start) => format!("RW {sectors} FLAT \"{name}\" {start}\n"),
                ExtentKind::Vmfs => format!("RW {sectors} VMFS \"{name}\"\n"),
                _ if line.is_space_efficient => format!("RW {sectors} SESPARSE \"{name}\"\n"),
                ExtentKind::Sparse => format!("RW {sectors} SPARSE \"{name}\"\n"),
            }
        });
        self.settings.around(&start, &String::from_iter(extents))
    }
}

fn unusable(line: &str, encoding: Option<&str>) -> Flaw {
    let shown = |text| String::from_iter(printable(text).chars().take(200));
    if !line.contains(char::REPLACEMENT_CHARACTER) {
        let what = format!("has an extent that QEMU cannot use: {}", shown(line));
        return Flaw::new(what, AS_RAW_FILES);
    }
    let what = match encoding.map(shown) {
        Some(label) => format!("has an extent whose name cannot be read in the encoding {label}"),
        None => "declares no encoding, and has an extent whose name is not UTF-8".into(),
    };
    Flaw::new(what, AS_UTF_8)
}

impl ExtentLine {
    /// `RW SECTORS TYPE "NAME" [OFFSET]` ("Extent descriptor" in libvmdk's description of VMDK).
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

    fn parse(lines: &str) -> Result<Descriptor, Flaw> {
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
        assert!(!String::from_utf8_lossy(&text).contains("secret"));
        assert_eq!((old.size(), old.parent.clone().unwrap().name), (24 * 512, "secret".into()));
        let content_ids = [1, NO_CONTENT_ID];
        assert_eq!(Descriptor::parse(&text), Ok(Descriptor { parent: None, content_ids, ..old }));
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
