//! What a drive remembers without power, and the file that holds it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::sanitize::Phase;
use super::security::Passwords;
use super::{Fault, Profile, settings};
use crate::base::{Error, Result, durable, units};
use crate::store::Store;
use crate::wire::ata::Width;

const SCHEMA: &str = "nullproof.drive/1";
const MAX_STATE_BYTES: u64 = units::MIB;

/// An HPA or AMAC limit, below native max.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    pub sectors: u64,
    /// The SET MAX that made it. A limit from `emulate` yields to either.
    pub width: Option<Width>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PersistentState {
    pub schema: String,
    pub profile: Profile,
    pub medium_bytes: u64,
    pub sector_size: u32,
    /// The native capacity, where a DCO lowers it.
    pub dco_sectors: Option<u64>,
    pub limit: Option<Limit>,
    pub amac: bool,
    pub frozen: bool,
    pub faults: Vec<Fault>,
    pub passwords: Passwords,
    pub sanitize: Phase,
    pub defects: Vec<Range<u64>>,
    pub reassigned: Vec<Range<u64>>,
}

impl PersistentState {
    /// A generic drive as it leaves the factory.
    pub fn plain(store: &dyn Store) -> Result<Self> {
        if store.size() == 0 {
            let cause = format!("{} is empty", store.origin().location);
            return Err(Error::refused(cause, "name a disk that has at least one byte"));
        }
        Ok(Self::of_any_size(store))
    }

    pub fn of_any_size(store: &dyn Store) -> Self {
        Self {
            schema: SCHEMA.into(),
            profile: Profile::Generic,
            medium_bytes: store.size(),
            sector_size: store.origin().sector_size,
            dco_sectors: None,
            limit: None,
            amac: false,
            frozen: false,
            faults: Vec::new(),
            passwords: Passwords::default(),
            sanitize: Phase::Idle,
            defects: Vec::new(),
            reassigned: Vec::new(),
        }
    }

    pub fn factory_sectors(&self) -> u64 {
        self.medium_bytes.div_ceil(self.sector_size.into())
    }

    pub fn native_sectors(&self) -> u64 {
        self.dco_sectors.unwrap_or(self.factory_sectors())
    }

    /// The bytes in the first `sectors` sectors; the medium's last sector may be short.
    pub fn bytes_in(&self, sectors: u64) -> u64 {
        sectors.saturating_mul(self.sector_size.into()).min(self.medium_bytes)
    }

    /// `None` only if nothing at all has that name.
    pub fn load(path: &Path) -> Result<Option<Self>> {
        match path.symlink_metadata().map_err(|error| error.kind()) {
            Err(ErrorKind::NotFound | ErrorKind::InvalidFilename) => Ok(None),
            _ => Self::read(path).map(Some).map_err(|error| {
                Error::refused(
                    format!("cannot use the drive state in {}: {error}", path.display()),
                    "restore that file or your access to it, or delete it to drop the drive's \
                     passwords and hidden areas",
                )
            }),
        }
    }

    fn read(path: &Path) -> io::Result<Self> {
        // Opening a FIFO would wait for ever.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let persistent: Self =
            durable::parse_versioned(&durable::read_limited(path, MAX_STATE_BYTES)?, SCHEMA)?;
        settings::check_model(&persistent).map_err(|error| io::Error::other(error.cause()))?;
        if !persistent.is_consistent() {
            return Err(io::Error::other("its values contradict each other"));
        }
        Ok(persistent)
    }

    fn is_consistent(&self) -> bool {
        let factory = self.factory_sectors();
        let mut listed = self.defects.iter().chain(&self.reassigned);
        self.dco_sectors.is_none_or(|sectors| (1..factory).contains(&sectors))
            && self.limit.is_none_or(|limit| (1..self.native_sectors()).contains(&limit.sectors))
            && listed.all(|range| !range.is_empty() && range.end <= factory)
            && self.sanitize.is_valid()
    }

    pub fn check_fits(&self, path: &Path, medium_bytes: u64) -> Result<()> {
        if self.medium_bytes == medium_bytes {
            return Ok(());
        }
        Err(Error::refused(
            format!(
                "{} describes an image of {} bytes, but the image now has {}",
                path.display(),
                units::count(self.medium_bytes),
                units::count(medium_bytes)
            ),
            "run `nullproof emulate` on the image again",
        ))
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        durable::save(path, self).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
        })
    }
}
