//! Storage that gives a device its blocks only when they are written.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use crate::store::device::file_system;
use crate::store::device::sysfs::{self, Sysfs};
use crate::sys::device_mapper::{self, Line};

pub enum Pool {
    Thin {
        device: u64,
        block_bytes: u64,
    },
    /// The file system that holds this file.
    FileSystem(File),
}

impl Pool {
    /// The number of the pool's device, or of the file system's.
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::Thin { device, .. } => Some(*device),
            Self::FileSystem(file) => file.metadata().map(|it| it.dev()).ok(),
        }
    }

    pub fn free_bytes(&self) -> Option<u64> {
        match self {
            Self::Thin { device, block_bytes } => {
                // TRANSACTION USED/TOTAL-METADATA USED/TOTAL-DATA …
                let data = word(&device_mapper::status(*device).ok()?, "thin-pool", 2)?;
                let (used, total) = data.split_once('/')?;
                Some(total.parse::<u64>().ok()?.saturating_sub(used.parse().ok()?) * block_bytes)
            }
            Self::FileSystem(file) => file_system::free_bytes(file),
        }
    }
}

/// A dm-thin volume (the kernel's Documentation/admin-guide/device-mapper/thin-provisioning).
pub struct ThinVolume {
    pub pool: Pool,
    pub pool_name: String,
    pub block_bytes: u64,
    pub mapped_bytes: u64,
    /// Another device shows through wherever nothing is mapped.
    pub has_origin: bool,
}

impl ThinVolume {
    /// `None` if it or its pool has failed.
    pub fn read(device: u64, status: &[Line]) -> Option<Self> {
        // POOL ID [ORIGIN]
        let table = device_mapper::table(device).ok()?;
        let pool = sysfs::parse_number(&word(&table, "thin", 0)?)?;
        // METADATA DATA BLOCK-SECTORS …
        let block = word(&device_mapper::table(pool).ok()?, "thin-pool", 2)?;
        let block_bytes = block.parse::<u64>().ok()? * sysfs::UNIT;
        Some(Self {
            pool: Pool::Thin { device: pool, block_bytes },
            pool_name: Sysfs::of(pool).text("dm/name").unwrap_or_default(),
            block_bytes,
            has_origin: word(&table, "thin", 2).is_some(),
            // MAPPED-SECTORS HIGHEST-SECTOR
            mapped_bytes: word(status, "thin", 0)?.parse::<u64>().ok()? * sysfs::UNIT,
        })
    }
}

fn word(lines: &[Line], kind: &str, index: usize) -> Option<String> {
    let line = lines.iter().find(|line| line.kind == kind)?;
    line.parameters.split_whitespace().nth(index).map(Into::into)
}
