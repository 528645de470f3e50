//! The qcow2 header (QEMU's docs/interop/qcow2, "Header"), checked before anything acts on it.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::units::{self, MIB};
use crate::store::Blocks;
use crate::store::image::flaw::Flaw;
use crate::store::image::padded::read_padded;

pub const MAGIC: [u8; 4] = *b"QFI\xFB";
/// The header, its extensions and the backing file's name all lie in the first cluster.
const MAX_CLUSTER_BYTES: u64 = 2 * MIB;
pub const VERSION_2_BYTES: usize = 72;
/// QEMU's own limits.
const MAX_L1_BYTES: u64 = 32 * MIB;
pub const MAX_REFCOUNT_TABLE_BYTES: u64 = 8 * MIB;
const MAX_BACKING_NAME: u32 = 1023;

// "Header extensions"
const EXTENSION_BACKING_FORMAT: u32 = 0xE279_2ACA;
const EXTENSION_FEATURE_NAMES: u32 = 0x6803_F857;
pub const EXTENSION_DATA_FILE: u32 = 0x4441_5441;
/// What QEMU calls the features in the extension that names them.
const FEATURE_NAMES: [&str; 8] = [
    "dirty bit",
    "corrupt bit",
    "external data file",
    "compression type",
    "extended L2 entries",
    "lazy refcounts",
    "bitmaps",
    "raw external data",
];

const UNSUPPORTED: &str = "to destroy it, erase it with --format raw, and likewise any data file \
    and backing file (`qemu-img info` names them)";
const REPAIR: &str = "repair it with `qemu-img check -r all`, or erase the file itself with \
    --format raw";

// The incompatible features.
pub const DIRTY: u64 = 1;
const CORRUPT: u64 = 1 << 1;
pub const DATA_FILE: u64 = 1 << 2;
pub const ZSTD: u64 = 1 << 3;
pub const EXTENDED_L2: u64 = 1 << 4;
const KNOWN_FEATURES: u64 = DIRTY | CORRUPT | DATA_FILE | ZSTD | EXTENDED_L2;
/// The one compatible feature.
pub const LAZY_REFCOUNTS: u64 = 1;
/// The byte after the fields, in an image with the feature [`ZSTD`].
pub const COMPRESSION_TYPE_ZSTD: u8 = 1;
/// The autoclear feature which says that the data file is a raw image in its own right.
pub const DATA_FILE_RAW: u64 = 1 << 1;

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

fn require(holds: bool, what: &str) -> Result<(), Flaw> {
    if holds { Ok(()) } else { Err(damaged(what)) }
}

fn damaged(what: &str) -> Flaw {
    Flaw { what: format!("is a damaged qcow2 image: {what}"), remedy: REPAIR }
}

#[derive(Clone, Default)]
pub struct Header {
    pub fields: Fields,
    pub backing_name: Option<PathBuf>,
    pub backing_format: Option<Vec<u8>>,
    pub data_file: Option<PathBuf>,
    /// The bytes of the first cluster that mean something.
    pub live: Vec<Range<u64>>,
}

impl Header {
    pub fn read(file: &dyn Blocks) -> io::Result<Result<Self, Flaw>> {
        let mut start = vec![0; MAX_CLUSTER_BYTES as usize];
        read_padded(Blocks::read_back, file, &mut start, 0)?;
        Ok(Self::parse(&start, file.size()))
    }

    /// The header of an image that was sound when it was opened.
    pub fn read_again(file: &dyn Blocks) -> io::Result<Self> {
        Self::read(file)?.map_err(|flaw| io::Error::other(format!("the image {}", flaw.what)))
    }

    fn parse(start: &[u8], file_bytes: u64) -> Result<Self, Flaw> {
        let fields = Fields::read_from_prefix(start).map(|(fields, _)| fields).unwrap_or_default();
        let mut header = Self { fields, ..Self::default() };
        header.check_features()?;
        header.check_tables(file_bytes)?;
        let cluster = start.get(..header.cluster_bytes() as usize).unwrap_or(start);
        header.read_compression_type(cluster)?;
        header.read_backing_name(cluster)?;
        header.read_extensions(cluster)?;
        if header.has(DATA_FILE) && header.data_file.is_none() {
            let what = "keeps its data in an external data file, and does not name it".into();
            let remedy = "erase both files with --format raw";
            return Err(Flaw { what, remedy });
        }
        Ok(header)
    }

    pub fn has(&self, feature: u64) -> bool {
        self.fields.incompatible_features.get() & feature != 0
    }

    pub fn has_raw_data_file(&self) -> bool {
        self.data_file.is_some() && self.fields.autoclear_features.get() & DATA_FILE_RAW != 0
    }

    pub fn is_encrypted(&self) -> bool {
        self.fields.crypt_method.get() != 0
    }

    /// Whether the guest's view can be read and written without QEMU.
    pub fn is_plain(&self) -> bool {
        !self.has(KNOWN_FEATURES) && !self.is_encrypted()
    }

    /// "Extended L2 Entries" have a second word, with two bits for each of 32 subclusters.
    pub fn l2_entry_bytes(&self) -> u64 {
        if self.has(EXTENDED_L2) { 16 } else { 8 }
    }

    pub fn size(&self) -> u64 {
        self.fields.size.get()
    }

    pub fn cluster_bytes(&self) -> u64 {
        1 << self.fields.cluster_bits.get()
    }

    /// How much of the disk one L2 table maps.
    pub fn bytes_per_l2(&self) -> u64 {
        self.cluster_bytes() / self.l2_entry_bytes() * self.cluster_bytes()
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
        match fields.incompatible_features.get() & !KNOWN_FEATURES {
            0 if self.has(CORRUPT) && self.has(DATA_FILE) => {
                unfit("is marked corrupt", UNSUPPORTED)
            }
            0 if self.has(CORRUPT) => unfit("is marked corrupt", REPAIR),
            0 => Ok(()),
            bits => unfit(&format!("uses the unknown qcow2 feature {}", bits.ilog2()), UNSUPPORTED),
        }
    }

    fn check_tables(&self, file_bytes: u64) -> Result<(), Flaw> {
        let fields = &self.fields;
        let cluster_bits = if self.has(EXTENDED_L2) { 14..=21 } else { 9..=21 };
        let fits = cluster_bits.contains(&fields.cluster_bits.get());
        require(fits, "its cluster size is impossible")?;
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

    fn read_compression_type(&mut self, cluster: &[u8]) -> Result<(), Flaw> {
        let at = size_of::<Fields>();
        self.live.push(0..u64::from(self.fields.header_length.get()).min(at as u64));
        if self.has(ZSTD) {
            self.live.push(at as u64..at as u64 + 1);
            let is_zstd = cluster.get(at) == Some(&COMPRESSION_TYPE_ZSTD);
            require(is_zstd, "its compression type is unknown")?;
        }
        Ok(())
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
        // Old writers put the backing file's name where the end marker would be.
        while at != self.fields.backing_offset.get() {
            let words = slice(cluster, &(at..at + 8)).map(<[U32; 2]>::read_from_bytes);
            let [kind, length] = words.and_then(Result::ok).ok_or_else(overrun)?.map(U32::get);
            if kind == 0 {
                break;
            }
            let end = at + 8 + u64::from(length);
            let data = slice(cluster, &(at + 8..end)).ok_or_else(overrun)?;
            let is_live = match kind {
                EXTENSION_BACKING_FORMAT => {
                    self.backing_format = Some(data.to_vec());
                    true
                }
                EXTENSION_DATA_FILE if self.has(DATA_FILE) && !data.is_empty() => {
                    self.data_file = Some(OsStr::from_bytes(data).into());
                    true
                }
                other => other == EXTENSION_FEATURE_NAMES && holds_only_feature_names(data),
            };
            self.live.extend(is_live.then_some(at..end));
            at = end.next_multiple_of(8);
        }
        Ok(())
    }
}

/// "Feature name table": a type, a bit and a padded name each. Other text could be anything.
fn holds_only_feature_names(table: &[u8]) -> bool {
    let is_known = |entry: &[u8]| {
        let padded = |name: &str| name.bytes().chain(std::iter::repeat(0)).take(46).collect();
        FEATURE_NAMES.map(padded).iter().any(|name: &Vec<u8>| entry.get(2..) == Some(name))
    };
    table.len() <= 48 * FEATURE_NAMES.len() && table.chunks(48).all(is_known)
}

fn slice<'a>(bytes: &'a [u8], range: &Range<u64>) -> Option<&'a [u8]> {
    bytes.get(usize::try_from(range.start).ok()?..usize::try_from(range.end).ok()?)
}
