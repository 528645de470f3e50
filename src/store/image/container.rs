//! Recognises image formats whose bytes are not the disk's bytes.

use std::io;

use crate::base::Error;
use crate::store::Blocks;

const PROBE_BYTES: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Container {
    name: &'static str,
    /// Where else the disk's data can be.
    elsewhere: &'static str,
}

const fn container(name: &'static str, elsewhere: &'static str) -> Container {
    Container { name, elsewhere }
}

pub const QCOW2: Container = container("a qcow2 image", "a backing file or an external data file");
const VMDK: Container = container("a VMDK image", "other extent files or a parent disk");
const VMDK_DESCRIPTOR: Container =
    container("a VMDK descriptor", "the extent files that it names, which hold all of it");
const VHD: Container = container("a VHD image", "a parent disk");
const E01: Container = container("an E01 evidence file", "the other segment files");
const PARALLELS: Container = container("a Parallels image", "other images of the same disk");

/// Offset, signature and format, in the order to try them.
const HEADERS: [(usize, &[u8], Container); 13] = [
    (0, b"QFI\xFB\0\0\0\x01", container("a qcow (version 1) image", "a backing file")),
    (0, b"QFI\xFB", QCOW2),
    (0, b"QED\0", container("a QED image", "a backing file")),
    (0, b"KDMV", VMDK),
    (0, b"COWD", VMDK),
    (0, b"\xBE\xBA\xFE\xCA\0\0\0\0", VMDK),
    (0, b"conectix", VHD),
    (0, b"vhdxfile", container("a VHDX image", "a parent disk")),
    (64, b"\x7F\x10\xDA\xBE", container("a VDI image", "a parent disk")),
    (0, b"EVF\x09\x0D\x0A\xFF\0", E01),
    (0, b"EVF2\x0D\x0A\x81\0", E01),
    (0, b"WithoutFreeSpace", PARALLELS),
    (0, b"WithouFreSpacExt", PARALLELS),
];

impl Container {
    pub fn recognise(bytes: &dyn Blocks) -> io::Result<Option<Self>> {
        let length = bytes.size().min(PROBE_BYTES);
        let read = |offset| {
            let mut sector = vec![0; length as usize];
            bytes.read_back(&mut sector, offset).map(|()| sector)
        };
        let head = read(0)?;
        let by_header = HEADERS.iter().find(|(offset, signature, _)| {
            head.get(*offset..).is_some_and(|rest| rest.starts_with(signature))
        });
        if let Some((.., found)) = by_header {
            return Ok(Some(*found));
        }
        if is_vmdk_descriptor(&head) {
            return Ok(Some(VMDK_DESCRIPTOR));
        }
        // A fixed VHD has only a footer, which early writers made one byte short.
        let tail = read(bytes.size() - length)?;
        Ok(tail.windows(8).take(2).any(|word| word == b"conectix").then_some(VHD))
    }

    pub fn refusal(self, target: &str) -> Error {
        let remedy = if self == QCOW2 {
            "pass --format qcow2 if it is one, or --format raw if it is a raw disk whose guest \
             wrote that header"
                .into()
        } else {
            let view = match self {
                E01 => "to verify the disk inside, mount it with ewfmount and name the file there",
                _ => {
                    "an export through qemu-nbd reaches only the guest's view, and leaves \
                      snapshots and freed blocks recoverable"
                }
            };
            format!(
                "to destroy this one file, pass --format raw, which leaves any data in {}; {view}",
                self.elsewhere
            )
        };
        Error::refused(format!("{target} looks like {}", self.name), remedy)
    }

    pub fn limit(self) -> String {
        format!(
            "The target looked like {} and was taken as raw bytes. Not erased and not read: any \
             of that disk's data in {}.",
            self.name, self.elsewhere
        )
    }
}

/// The customary first line is only a comment, so the keys count too.
fn is_vmdk_descriptor(head: &[u8]) -> bool {
    let text = String::from_utf8_lossy(head);
    let mut lines = text.trim_start_matches('\u{FEFF}').lines().map(str::trim);
    let is_text = !text.trim_end_matches('\0').contains('\0');
    is_text && lines.any(|line| line == "# Disk DescriptorFile" || line.starts_with("parentCID="))
}
