//! The qcow2 header (QEMU's docs/interop/qcow2), checked before anything acts on it.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::units::{self, MIB};

pub const MAGIC: [u8; 4] = *b"QFI\xFB";
/// The header, its extensions and the backing file's name all lie in the first cluster.
pub const MAX_CLUSTER_BYTES: u64 = 2 * MIB;
pub const VERSION_2_BYTES: usize = 72;
/// QEMU's own limits.
const MAX_L1_BYTES: u64 = 32 * MIB;
const MAX_REFCOUNT_TABLE_BYTES: u64 = 8 * MIB;
const MAX_BACKING_NAME: u32 = 1023;

const EXTENSION_BACKING_FORMAT: u32 = 0xE279_2ACA;
const EXTENSION_FEATURE_NAMES: u32 = 0x6803_F857;

const UNSUPPORTED: &str = "to destroy it, erase it with --format raw, and any backing file too; an \
    export through qemu-nbd reaches only the guest's view, and leaves snapshots and freed \
    clusters recoverable";
const BOTH_FILES: &str = "to destroy it, erase both files with --format raw (`qemu-img info` names \
    the other); an export through qemu-nbd reaches only the guest's view, and leaves freed \
    clusters recoverable";
const REPAIR: &str = "repair it with `qemu-img check -r all`, or erase the file itself with \
    --format raw";

const EXTERNAL_DATA_FILE: u64 = 1 << 2;
/// The incompatible feature bits, from bit 0.
const FEATURES: [(&str, &str); 5] = [
    ("was not closed cleanly, so its refcounts are stale", REPAIR),
    ("is marked corrupt", REPAIR),
    ("keeps its data in an external data file", BOTH_FILES),
    ("uses zstd compression", UNSUPPORTED),
    ("uses extended L2 entries (subclusters)", UNSUPPORTED),
];

#[derive(Clone, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Fields {
    pub magic: [u8; 4],
    pub version: U32,
    pub backing_offset: U64,
    pub backing_length: U32,
    pub cluster_bits: U32,
    pub size: U64,
    pub crypt_method: U32,
    pub l1_entries: U32,
    pub l1_offset: U64,
    pub refcount_table_offset: U64,
    pub refcount_table_clusters: U32,
    pub snapshots: U32,
    pub snapshots_offset: U64,
    // Version 3 only.
    pub incompatible_features: U64,
    pub compatible_features: U64,
    pub autoclear_features: U64,
    pub refcount_order: U32,
    pub header_length: U32,
}

const _: () = assert!(size_of::<Fields>() == 104);

/// Why an image cannot be used.
#[derive(Debug)]
pub struct Flaw {
    /// Completes "the image …".
    pub what: String,
    pub remedy: &'static str,
}

fn require(holds: bool, what: &str) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(damaged(what)) }
}

fn damaged(what: &str) -> Flaw {
    Flaw { what: format!("is a damaged qcow2 image: {what}"), remedy: REPAIR }
}

#[derive(Clone)]
pub struct Header {
    pub fields: Fields,
    pub backing_name: Option<PathBuf>,
    pub backing_format: Option<Vec<u8>>,
    /// The bytes of the first cluster that mean something.
    pub live: Vec<Range<u64>>,
}

impl Header {
    /// `start` is the file's first [`MAX_CLUSTER_BYTES`], padded with zeros.
    pub fn parse(start: &[u8], file_bytes: u64) -> Result<Self, Flaw> {
        let fields = Fields::read_from_prefix(start).map(|(fields, _)| fields).unwrap_or_default();
        let mut header = Self { fields, backing_name: None, backing_format: None, live: vec![] };
        header.check_features()?;
        header.check_tables(file_bytes)?;
        let cluster = start.get(..header.cluster_bytes() as usize).unwrap_or(start);
        header.read_backing_name(cluster)?;
        header.read_extensions(cluster)?;
        Ok(header)
    }

    pub fn size(&self) -> u64 {
        self.fields.size.get()
    }

    pub fn cluster_bytes(&self) -> u64 {
        1 << self.fields.cluster_bits.get()
    }

    /// How much of the disk one L2 table maps.
    pub fn bytes_per_l2(&self) -> u64 {
        self.cluster_bytes() / 8 * self.cluster_bytes()
    }

    fn check_features(&mut self) -> Result<(), Flaw> {
        let unfit = |what: &str, remedy| Err(Flaw { what: what.into(), remedy });
        let fields = &mut self.fields;
        if fields.magic != MAGIC {
            return unfit("is not a qcow2 image", "leave out --format, or pass --format raw");
        }
        match fields.version.get() {
            2 => {
                fields.as_mut_bytes()[VERSION_2_BYTES..].fill(0);
                fields.refcount_order.set(4);
                fields.header_length.set(VERSION_2_BYTES as u32);
            }
            3 => require(fields.header_length.get() >= 104, "its header is too short")?,
            other => return unfit(&format!("has qcow version {other}, not 2 or 3"), UNSUPPORTED),
        }
        let features = fields.incompatible_features.get();
        // This comes before all else, since the remedy for the others would miss the data.
        let external = features & EXTERNAL_DATA_FILE;
        if external == 0 && fields.crypt_method.get() != 0 {
            return unfit("uses qcow2 encryption", UNSUPPORTED);
        }
        match if external == 0 { features } else { external } {
            0 => Ok(()),
            bits => match FEATURES.get(bits.ilog2() as usize) {
                Some((what, remedy)) => unfit(what, remedy),
                None => {
                    unfit(&format!("uses the unknown qcow2 feature {}", bits.ilog2()), UNSUPPORTED)
                }
            },
        }
    }

    fn check_tables(&self, file_bytes: u64) -> Result<(), Flaw> {
        let fields = &self.fields;
        require((9..=21).contains(&fields.cluster_bits.get()), "its cluster size is impossible")?;
        require(fields.refcount_order.get() <= 6, "its refcount width is impossible")?;
        if self.size() == 0 {
            return Err(Flaw { what: "is empty".into(), remedy: "name an image that has a size" });
        }
        let l1_entries = u64::from(fields.l1_entries.get());
        let refcounts = u64::from(fields.refcount_table_clusters.get()) * self.cluster_bytes();
        for (name, offset, bytes, limit) in [
            ("L1", fields.l1_offset.get(), l1_entries * 8, MAX_L1_BYTES),
            ("refcount", fields.refcount_table_offset.get(), refcounts, MAX_REFCOUNT_TABLE_BYTES),
        ] {
            let (size, most) = (units::bytes(bytes), units::bytes(limit));
            require(
                bytes <= limit,
                &format!("its {name} table of {size} is over the {most} limit"),
            )?;
            let placed = (1..file_bytes).contains(&offset) && offset % self.cluster_bytes() == 0;
            require(placed && bytes > 0, &format!("its {name} table is not in the file"))?;
        }
        require(
            l1_entries >= self.size().div_ceil(self.bytes_per_l2()),
            "its L1 table is too small",
        )
    }

    fn read_backing_name(&mut self, cluster: &[u8]) -> Result<(), Flaw> {
        let (offset, length) = (self.fields.backing_offset.get(), self.fields.backing_length.get());
        if offset == 0 || length == 0 {
            return Ok(());
        }
        let range = offset..offset.saturating_add(length.into());
        let name = slice(cluster, &range).filter(|_| length <= MAX_BACKING_NAME);
        let name = name.ok_or_else(|| damaged("its backing file's name is out of bounds"))?;
        self.backing_name = Some(OsStr::from_bytes(name).into());
        self.live.push(range);
        Ok(())
    }

    fn read_extensions(&mut self, cluster: &[u8]) -> Result<(), Flaw> {
        let overrun = || damaged("its header runs past the first cluster");
        let mut at = u64::from(self.fields.header_length.get());
        // After the fields comes only the compression type, which is zero in what we accept.
        self.live.push(0..at.min(size_of::<Fields>() as u64));
        // Old writers put the backing file's name where the end marker would be.
        while at != self.fields.backing_offset.get() {
            let words = slice(cluster, &(at..at + 8)).map(<[U32; 2]>::read_from_bytes);
            let [kind, length] = words.and_then(Result::ok).ok_or_else(overrun)?.map(U32::get);
            if kind == 0 {
                break;
            }
            let end = at + 8 + u64::from(length);
            let data = slice(cluster, &(at + 8..end)).ok_or_else(overrun)?;
            if kind == EXTENSION_BACKING_FORMAT {
                self.backing_format = Some(data.to_vec());
            }
            if matches!(kind, EXTENSION_BACKING_FORMAT | EXTENSION_FEATURE_NAMES) {
                self.live.push(at..end);
            }
            at = end.next_multiple_of(8);
        }
        Ok(())
    }
}

fn slice<'a>(bytes: &'a [u8], range: &Range<u64>) -> Option<&'a [u8]> {
    bytes.get(usize::try_from(range.start).ok()?..usize::try_from(range.end).ok()?)
}
