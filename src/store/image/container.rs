//! Recognises image formats whose bytes are not the disk's bytes.

use std::io;

use super::format::Format;
use crate::base::Error;
use crate::finding::ImageLimit;
use crate::store::Blocks;

const PROBE_BYTES: u64 = 512;

/// How the first sector starts while an erase has replaced an image's header.
pub const UNFINISHED_MAGIC: &[u8] = b"nullproof unfinished erase\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Container {
    name: &'static str,
    /// Where else the disk's data can be.
    elsewhere: &'static str,
    /// `None` for a format that we do not take.
    pub format: Option<Format>,
}

const fn taken(format: Format, name: &'static str, elsewhere: &'static str) -> Container {
    Container { name, elsewhere, format: Some(format) }
}

const fn other(name: &'static str, elsewhere: &'static str) -> Container {
    Container { name, elsewhere, format: None }
}

const QCOW2: Container =
    taken(Format::Qcow2, "a qcow2 image", "a backing file or an external data file");
const VMDK: Container = taken(Format::Vmdk, "a VMDK image", "other extent files or a parent disk");
const VMDK_DESCRIPTOR: Container = taken(
    Format::Vmdk,
    "a VMDK descriptor",
    "the extent files that it names, which hold all of it",
);
const VHD: Container = taken(Format::Vhd, "a VHD image", "a parent disk");
const PARALLELS: Container =
    taken(Format::Parallels, "a Parallels image", "other images of the same disk");
const E01: Container = other("an E01 evidence file", "the other segment files");
const DMG: Container = other("an Apple DMG image", "its other segments or a shadow file");
const UNFINISHED: Container = other("an image whose erase was interrupted", "a parent disk");

/// Offset, signature and format, in the order to try them.
const HEADERS: &[(usize, &[u8], Container)] = &[
    (0, b"QFI\xFB\0\0\0\x01", other("a qcow (version 1) image", "a backing file")),
    (0, b"QFI\xFB", QCOW2),
    (0, b"QED\0", taken(Format::Qed, "a QED image", "a backing file")),
    (0, b"KDMV", VMDK),
    (0, b"COWD", VMDK),
    (0, b"\xBE\xBA\xFE\xCA\0\0\0\0", VMDK),
    (0, b"conectix", VHD),
    (0, b"vhdxfile", taken(Format::Vhdx, "a VHDX image", "a parent disk")),
    (64, b"\x7F\x10\xDA\xBE", taken(Format::Vdi, "a VDI image", "a parent disk")),
    (0, b"WithoutFreeSpace", PARALLELS),
    (0, b"WithouFreSpacExt", PARALLELS),
    (0, b"EVF\x09\x0D\x0A\xFF\0", E01),
    (0, b"EVF2\x0D\x0A\x81\0", E01),
    (0, b"AFF10\r\n\0", other("an AFF evidence file", "the other segment files")),
    (0, b"encrcdsa", DMG),
    (0, b"sprs\0\0\0\x03", other("an Apple sparse image", "a shadow file")),
    (0, b"Bochs Virtual HD Image", other("a Bochs image", "the image under a redo log")),
    (0, b"#!/bin/sh\n#V2.0 Format", other("a cloop image", "the file that it was made from")),
    (0, b"VMA\0\0\0\0\x01", other("a Proxmox VMA backup", "the disks that it was made from")),
    (0, UNFINISHED_MAGIC, UNFINISHED),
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
        let tail = read(bytes.size() - length)?;
        if tail.starts_with(b"koly\0\0\0\x04") {
            return Ok(Some(DMG));
        }
        // A fixed VHD has only a footer, which early writers made one byte short.
        Ok(tail.windows(8).take(2).any(|word| word == b"conectix").then_some(VHD))
    }

    pub fn refusal(self, target: &str) -> Error {
        let as_bytes = format!(
            "to destroy this one file, pass --format raw, which leaves any data in {}",
            self.elsewhere
        );
        let remedy = match (self, self.format) {
            (_, Some(format)) => format!(
                "pass --format {format} if it is one, or --format raw if it is a raw disk whose \
                 guest wrote that header"
            ),
            (UNFINISHED, _) => "erase it again with the same --format as before".into(),
            (E01, _) => format!(
                "{as_bytes}; to verify the disk inside, mount it with ewfmount and name the file \
                 there"
            ),
            _ => format!("nullproof does not take that format; {as_bytes}"),
        };
        Error::refused(format!("{target} looks like {}", self.name), remedy)
    }

    /// What a report must say of `bytes` that are taken as raw without a refusal.
    pub fn limit_of(bytes: &dyn Blocks) -> Option<ImageLimit> {
        Self::recognise(bytes).map_or(Some(ImageLimit::ContainerUnknown), |it| it.map(Self::limit))
    }

    pub fn limit(self) -> ImageLimit {
        ImageLimit::ContainerTakenAsRaw { container: self.name, elsewhere: self.elsewhere }
    }
}

/// The customary first line is only a comment, so the keys count too.
fn is_vmdk_descriptor(head: &[u8]) -> bool {
    let text = String::from_utf8_lossy(head);
    let mut lines = text.trim_start_matches('\u{FEFF}').lines().map(str::trim);
    let is_text = !text.trim_end_matches('\0').contains('\0');
    is_text && lines.any(|line| line == "# Disk DescriptorFile" || line.starts_with("parentCID="))
}
