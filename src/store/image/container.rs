//! Recognises files whose bytes are not a disk's bytes: images, archives and descriptions.

use std::io;

use encoding_rs::UTF_8;

use super::format::Format;
use crate::base::Error;
use crate::finding::ImageLimit;
use crate::store::Blocks;

const SECTOR: u64 = 512;
/// A description may open with comments.
const HEAD_BYTES: u64 = 4096;

/// How the first sector starts while an erase has replaced an image's header.
pub const UNFINISHED_MAGIC: &[u8] = b"nullproof unfinished erase\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Container {
    name: &'static str,
    /// Where else the disk's data can be.
    elsewhere: &'static str,
    /// `None` for a format that we do not take.
    pub format: Option<Format>,
    /// How to reach the disk without that.
    way_in: &'static str,
}

const fn other(name: &'static str, elsewhere: &'static str) -> Container {
    Container { name, elsewhere, format: None, way_in: "nullproof does not take that format" }
}

const fn taken(format: Format, name: &'static str, elsewhere: &'static str) -> Container {
    Container { format: Some(format), ..other(name, elsewhere) }
}

const fn packed(name: &'static str) -> Container {
    let way_in = "to read a disk inside, unpack it first";
    Container { way_in, ..other(name, "other volumes, or the files that it was made from") }
}

const fn backup(name: &'static str) -> Container {
    let way_in = "to read the disk inside, restore it to a raw image first";
    Container { way_in, ..other(name, "other volumes, or the disk that it was made from") }
}

const fn description(name: &'static str) -> Container {
    let way_in = "it holds no disk, so name the files that it describes";
    Container { way_in, ..other(name, "the files that it describes, which hold all of it") }
}

const fn apple(name: &'static str) -> Container {
    let way_in = "to read the disk inside, convert it to a raw image under macOS";
    Container { way_in, ..other(name, "its other segments or a shadow file") }
}

const fn evidence(name: &'static str, way_in: &'static str) -> Container {
    Container { way_in, ..other(name, "the other segment files") }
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
const E01: Container =
    evidence("an E01 evidence file", "to read the disk, name its first segment with --format ewf");
const LOGICAL: Container = evidence("a logical evidence file", "it holds files, and no disk");
const AFF: Container = evidence("an AFF evidence file", "to read the disk, convert it with affcat");
const DMG: Container = apple("an Apple DMG image");
const UNFINISHED: Container = other("an image whose erase was interrupted", "a parent disk");
const ZSTD: Container = packed("a zstd-compressed file");
const LZ4: Container = packed("an lz4-compressed file");
const ZIP: Container = packed("a zip archive");
const CPIO: Container = packed("a cpio archive");
const TAR: Container = packed("a tar archive or an OVA");
const ZFS_STREAM: Container = backup("a ZFS send stream");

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
    (0, b"LVF\x09\x0D\x0A\xFF\0", LOGICAL),
    (0, b"LEF2\x0D\x0A\x81\0", LOGICAL),
    (0, b"ADSEGMENTEDFILE", LOGICAL),
    (0, b"ADCRYPT", evidence("an encrypted evidence file", "decrypt it with FTK Imager first")),
    (0, b"AFF10\r\n\0", AFF),
    (0, b"encrcdsa", DMG),
    (0, b"sprs\0\0\0\x03", apple("an Apple sparse image")),
    (0, b"shdw\0\0\0", apple("an Apple ASIF image")),
    (0, b"Bochs Virtual HD Image", other("a Bochs image", "the image under a redo log")),
    (0, b"#!/bin/sh\n#V2.0 Format", other("a cloop image", "the file that it was made from")),
    (0, b"OOOM\0\0\0", other("a User-mode Linux COW file", "a backing file")),
    (0, b"MComprHD", backup("a MAME CHD image")),
    (0, b"\x3A\xFF\x26\xED", backup("an Android sparse image")),
    (0, b"VMA\0\0\0\0\x01", backup("a Proxmox VMA backup")),
    (0, b"partclone-image", backup("a Partclone image")),
    (0, b"\0ntfsclone-image", backup("an ntfsclone image")),
    (0, b"PaRtImAgE-VoLuMe", backup("a Partimage image")),
    (0, b"FsA2", backup("an FSArchiver archive")),
    (0, b"MSWIM\0\0\0", backup("a Windows image (WIM)")),
    (0, b"rbd diff v", backup("a Ceph RBD diff")),
    (0, b"rbd image v", backup("a Ceph RBD export")),
    (0, b"btrfs-stream\0", backup("a Btrfs send stream")),
    (8, b"\xAC\xCB\xBA\xF5\x02\0\0\0", ZFS_STREAM),
    (8, b"\0\0\0\x02\xF5\xBA\xCB\xAC", ZFS_STREAM),
    (0, UNFINISHED_MAGIC, UNFINISHED),
    (0, b"\xFD7zXZ\0", packed("an xz-compressed file")),
    (0, b"\x5D\0\0", packed("an lzma-compressed file")),
    (0, b"\x28\xB5\x2F\xFD", ZSTD),
    // A frame to be skipped, with which pzstd starts.
    (0, b"\x50\x2A\x4D\x18", ZSTD),
    (4, b"1AY&SY", packed("a bzip2-compressed file")),
    (0, b"\x04\x22\x4D\x18", LZ4),
    (0, b"\x02\x21\x4C\x18", LZ4),
    (0, b"LZIP\x01", packed("an lzip-compressed file")),
    (0, b"\x89LZO\0\r\n", packed("an lzop-compressed file")),
    (0, b"\xFF\x06\0\0sNaPpY", packed("a Snappy-compressed file")),
    (0, b"\x1F\x9D\x90", packed("a file compressed by compress(1)")),
    (0, b"\x1F\x8B\x08", packed("a gzip-compressed file")),
    (0, b"PK\x03\x04", ZIP),
    (0, b"PK\x07\x08", ZIP),
    (0, b"7z\xBC\xAF\x27\x1C", packed("a 7z archive")),
    (0, b"Rar!\x1A\x07", packed("a RAR archive")),
    (0, b"MSCF\0\0\0\0", packed("a cabinet archive")),
    (0, b"xar!\0\x1C", packed("a xar archive")),
    (0, b"!<arch>\n", packed("an ar archive")),
    (0, b"070701", CPIO),
    (0, b"070702", CPIO),
    (0, b"070707", CPIO),
    (257, b"ustar", TAR),
];

/// What the root of an XML file, or its namespace, tells.
const XML: [(&str, Container); 6] = [
    ("Envelope", description("an OVF descriptor")),
    ("<VirtualBox", description("a VirtualBox machine's settings")),
    ("<Parallels_disk_image", description("a Parallels disk descriptor")),
    ("<ParallelsVirtualMachine", description("a Parallels machine's settings")),
    ("sparsebundle", description("the property list of an Apple sparse bundle")),
    ("<domain", description("a libvirt domain")),
];

/// How a line starts in other text. A VMDK's customary first line is only a comment.
const LINES: [(&str, Container); 12] = [
    ("# Disk DescriptorFile", VMDK_DESCRIPTOR),
    ("parentCID", VMDK_DESCRIPTOR),
    ("createType", VMDK_DESCRIPTOR),
    (".encoding", description("a VMware machine's settings (VMX)")),
    ("config.version", description("a VMware machine's settings (VMX)")),
    ("virtualHW.version", description("a VMware machine's settings (VMX)")),
    ("snapshot.lastUID", description("a VMware machine's list of snapshots")),
    ("# Mapfile. Created by", description("a ddrescue mapfile")),
    ("# Rescue Logfile. Created by", description("a ddrescue mapfile")),
    ("SHA1(", description("an OVF manifest")),
    ("SHA256(", description("an OVF manifest")),
    ("TRACK 01 ", description("a cue sheet")),
];

impl Container {
    pub fn recognise(bytes: &dyn Blocks) -> io::Result<Option<Self>> {
        let read = |offset, length: u64| {
            let mut part = vec![0; length.min(bytes.size()) as usize];
            bytes.read_back(&mut part, offset).map(|()| part)
        };
        let head = read(0, SECTOR)?;
        let by_header = HEADERS.iter().find(|(offset, signature, _)| {
            head.get(*offset..).is_some_and(|rest| rest.starts_with(signature))
        });
        if let Some((.., found)) = by_header {
            return Ok(Some(*found));
        }
        if is_old_tar(&head) {
            return Ok(Some(TAR));
        }
        if text(&head).is_some()
            && let Some(found) = text(&read(0, HEAD_BYTES)?).or(text(&head)).and_then(described)
        {
            return Ok(Some(found));
        }
        let tail = read(bytes.size().saturating_sub(SECTOR), SECTOR)?;
        if tail.starts_with(b"koly\0\0\0\x04") {
            return Ok(Some(DMG));
        }
        // A fixed VHD has only a footer, which early writers made one byte short.
        Ok(tail.windows(8).take(2).any(|word| word == b"conectix").then_some(VHD))
    }

    pub fn refusal(self, target: &str) -> Error {
        let as_bytes = format!(
            "to destroy this one file, or if it is a raw disk, pass --format raw, which leaves any \
             data in {}",
            self.elsewhere
        );
        let remedy = match (self, self.format) {
            (_, Some(format)) => format!(
                "pass --format {format} if it is one, or --format raw if it is a raw disk whose \
                 guest wrote that header"
            ),
            (UNFINISHED, _) => "erase it again with the same --format as before".into(),
            _ => format!("{}; {as_bytes}", self.way_in),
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

/// Before POSIX a tar header had no signature, only the sum of its bytes in octal.
fn is_old_tar(head: &[u8]) -> bool {
    let Some(field) = head.get(148..156) else { return false };
    let sum = |bytes: &[u8]| bytes.iter().copied().map(u32::from).sum::<u32>();
    let stated = u32::from_str_radix(String::from_utf8_lossy(field).trim_matches([' ', '\0']), 8);
    stated == Ok(sum(head) - sum(field) + sum(&[b' '; 8]))
}

/// `None` unless it is text, which zeros may follow. It may be in UTF-16 after a byte order mark.
fn text(head: &[u8]) -> Option<String> {
    let text = UTF_8.decode(head).0;
    Some(text.trim_end_matches('\0').to_owned()).filter(|text| !text.contains('\0'))
}

fn described(text: String) -> Option<Container> {
    if text.trim_start().starts_with('<') {
        let known = XML.iter().find(|(mark, _)| text.contains(mark)).map(|(_, found)| *found);
        let is_xml = text.starts_with("<?xml") || text.contains("</");
        return known.or(is_xml.then_some(description("an XML document")));
    }
    let has = |start| text.lines().any(|line| line.trim_start().starts_with(start));
    LINES.iter().find(|(start, _)| has(*start)).map(|(_, found)| *found)
}
