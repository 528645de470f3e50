//! The marks by which a block of 512 bytes can be named. Most are as libblkid's probes know them.

use super::randomness::looks_random;

type Block = [u8; 512];

/// `SCRUB_MAGIC` in scrub's `sig.c`. It is written over the start of the last pass.
pub(super) const SCRUB_MARK: &[u8] = b"\x01\x02\x03SCRUBBED!";

/// Offset in the block, signature and name.
const SIGNATURES: [(usize, &[u8], &str); 28] = [
    (0, b"XFSB", "XFS"),
    (3, b"NTFS    ", "NTFS"),
    (3, b"EXFAT   ", "exFAT"),
    (3, b"-FVE-FS-", "BitLocker"),
    (54, b"FAT12   ", "FAT"),
    (54, b"FAT16   ", "FAT"),
    (82, b"FAT32   ", "FAT"),
    (64, b"_BHRfS_M", "Btrfs"),
    (0, b"LUKS\xBA\xBE", "LUKS"),
    (0, b"SKUL\xBA\xBE", "LUKS"),
    (0, b"LABELONE", "LVM"),
    (4, b" LVM2 x[5A%r0N*>", "LVM"),
    (0, b"\xFC\x4E\x2B\xA9", "Linux RAID"),
    (0, b"Intel Raid ISM Cfg Sig. ", "Intel RAID"),
    (0, b"\xDE\x11\xDE\x11", "DDF RAID"),
    (24, b"\xC6\x85\x73\xF6\x4E\x1A\x45\xCA", "bcache"),
    (0, b"bluestore block device", "Ceph BlueStore"),
    // An uberblock, and the checksum that ends each part of a label, in either byte order.
    (0, &ZFS_UBERBLOCK.to_le_bytes(), "ZFS"),
    (0, &ZFS_UBERBLOCK.to_be_bytes(), "ZFS"),
    (472, &ZFS_CHECKSUM.to_le_bytes(), "ZFS"),
    (472, &ZFS_CHECKSUM.to_be_bytes(), "ZFS"),
    (502, b"SWAPSPACE2", "swap"),
    (502, b"SWAP-SPACE", "swap"),
    (1, b"CD001", "ISO 9660"),
    (32, b"NXSB", "APFS"),
    (0, b"H+\0\x04", "HFS+"),
    (0, b"\x10\x20\xF5\xF2", "F2FS"),
    (0, b"QFI\xFB", "qcow2"),
];
const ZFS_UBERBLOCK: u64 = 0x00BA_B10C;
const ZFS_CHECKSUM: u64 = 0x0210_DA7A_B10C_7A11;
/// How the commonest GPT partition types start: Linux, EFI, Windows data and Windows reserved.
const GPT_TYPES: [&[u8]; 4] = [
    b"\xAF\x3D\xC6\x0F\x83\x84",
    b"\x28\x73\x2A\xC1\x1F\xF8",
    b"\xA2\xA0\xD0\xEB\xE5\xB9",
    b"\x16\xE3\xC9\xE3\x5C\x0B",
];

/// The file system or volume manager that wrote `block`.
pub(super) fn volume(block: &Block) -> Option<&'static str> {
    let known = SIGNATURES.iter().find(|(at, signature, _)| has(block, *at, signature));
    // Two bytes of magic are too few alone, so the block size must be a real one too.
    let is_ext = block[56..58] == [0x53, 0xEF] && block[24] <= 6 && block[25..28] == [0; 3];
    match known {
        // Chance gives no signature of this length, and a label may be written over random data.
        Some((_, signature, name)) if signature.len() >= 8 => Some(name),
        _ if is_zfs_list(block) => Some("ZFS"),
        _ => (known.map(|(.., name)| *name).or(is_ext.then_some("ext2, ext3 or ext4")))
            .filter(|_| !looks_random(block)),
    }
}

/// Two bytes rule out nearly every block, without a call to `memcmp`.
fn has(block: &Block, at: usize, signature: &[u8]) -> bool {
    block[at] == signature[0] && block[at + 1] == signature[1] && block[at..].starts_with(signature)
}

/// The start of a ZFS label's list of names and values: XDR encoding, a byte order, version 0.
fn is_zfs_list(block: &Block) -> bool {
    let has_name = |name: &[u8]| block.windows(name.len()).any(|window| window == name);
    matches!(block, [1, 0 | 1, 0, 0, 0, 0, 0, 0, ..])
        && [&b"\0\0\0\x04guid"[..], b"\0\0\0\x09pool_guid", b"\0\0\0\x07version"]
            .into_iter()
            .any(has_name)
}

pub(super) fn partition_table(block: &Block) -> Option<&'static str> {
    if block.starts_with(b"EFI PART") || GPT_TYPES.iter().any(|kind| block.starts_with(kind)) {
        return Some("GPT");
    }
    Some(match mbr_entries(block)?.iter().map(|entry| entry[4]).find(|kind| *kind != 0) {
        None => "MBR, empty",
        Some(0xEE) => "GPT",
        Some(_) => "MBR",
    })
}

/// The four entries, if `block` is a master boot record or an extended one.
pub(super) fn mbr_entries(block: &Block) -> Option<&[[u8; 16]]> {
    let entries = block[446..510].as_chunks::<16>().0;
    (block[510..] == [0x55, 0xAA] && entries.iter().all(|entry| entry[0] & 0x7F == 0))
        .then_some(entries)
}
