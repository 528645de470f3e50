//! What a drive remembers without power, and the file that holds it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::passwords::Passwords;
use super::sanitize_phase::Phase;
use super::{Fault, Profile};
use crate::base::{Error, Result, durable, units};
use crate::store::blocks::is_zeros;
use crate::store::{Access, Store};
use crate::wire::ata::Width;

const SCHEMA: &str = "nullproof.drive/1";
const END_BYTES: u64 = 64 << 10;
const MAX_STATE_BYTES: u64 = units::MIB;

const SECTOR_SIZES: [u32; 4] = [512, 1024, 2048, 4096];
const MAX_FAULTS: usize = 4096;

/// An HPA or AMAC limit, below native max.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MaxAddress {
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
    pub limit: Option<MaxAddress>,
    pub amac: bool,
    pub frozen: bool,
    pub faults: Vec<Fault>,
    pub passwords: Passwords,
    pub sanitize: Phase,
    pub defects: Vec<Range<u64>>,
    pub reassigned: Vec<Range<u64>>,
    /// The serial of the image that this belongs to. The first release stored none.
    #[serde(default)]
    pub image: Option<String>,
    /// During a SANITIZE: a digest of the image's end, which is the last part to be overwritten.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end_digest: Option<String>,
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
            image: Some(store.origin().serial.clone()),
            end_digest: None,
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

    /// The state in `path`, unless it was made for another file that had the name of `store`.
    pub fn load_for(path: &Path, store: &dyn Store) -> Result<Option<Self>> {
        let (Some(mut state), origin) = (Self::load(path)?, store.origin()) else {
            return Ok(None);
        };
        if *state.image.get_or_insert_with(|| origin.serial.clone()) != origin.serial {
            tracing::warn!(
                "{} was made for another file, so {} is a plain image; `nullproof emulate` replaces it",
                path.display(),
                origin.location
            );
            return Ok(None);
        }
        Ok(Some(state))
    }

    /// A SANITIZE that lost its power goes on only in a server, and only over the very contents
    /// that it was ordered for: a file can be given new ones. Otherwise it counts as failed.
    pub fn settle_interrupted_sanitize(&mut self, store: &dyn Store, access: Access) {
        let may_go_on = || {
            access == Access::Write
                && self.end_digest.is_some()
                && self.end_digest == end_digest(store)
        };
        if matches!(self.sanitize, Phase::Running(_)) && !may_go_on() {
            (self.sanitize, self.end_digest) = (Phase::Failed, None);
        }
    }

    /// `None` only if nothing at all has that name.
    fn load(path: &Path) -> Result<Option<Self>> {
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
        check_model(&persistent).map_err(|error| io::Error::other(error.cause()))?;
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

/// Checks that the sector size, profile and faults suit each other and the medium.
pub(super) fn check_model(persistent: &PersistentState) -> Result<()> {
    if !SECTOR_SIZES.contains(&persistent.sector_size) {
        return Err(Error::usage(
            format!("sectors of {} bytes cannot be emulated", persistent.sector_size),
            "use 512, 1024, 2048 or 4096",
        ));
    }
    let (sectors, most) =
        (persistent.factory_sectors(), persistent.profile.behaviour().width.max_lba());
    if sectors > most {
        return Err(Error::refused(
            format!(
                "the {} profile addresses at most {}",
                persistent.profile,
                units::sectors(most)
            ),
            "use a smaller image or another profile",
        ));
    }
    check_faults(&persistent.faults, sectors)
}

fn check_faults(faults: &[Fault], sectors: u64) -> Result<()> {
    if faults.len() > MAX_FAULTS {
        return Err(Error::usage(
            format!("a drive takes at most {MAX_FAULTS} faults"),
            "merge neighbouring ranges",
        ));
    }
    if faults.iter().filter(|it| matches!(it, Fault::Fill(_) | Fault::RandomFill)).count() > 1 {
        return Err(Error::usage("an erase can leave only one fill", "give one fill fault"));
    }
    match faults.iter().find(|fault| fault.sectors().is_some_and(|range| range.end > sectors)) {
        Some(fault) => Err(Error::refused(
            format!("the fault {fault} reaches past the image's {}", units::sectors(sectors)),
            "choose sectors inside the image",
        )),
        None => Ok(()),
    }
}

/// `None` if the end is blank, as that of many images is.
pub fn end_digest(store: &dyn Store) -> Option<String> {
    let mut end = vec![0; store.size().min(END_BYTES) as usize];
    let offset = store.size() - end.len() as u64;
    store.read_at(&mut end, offset).ok()?;
    (!is_zeros(&end)).then(|| blake3::hash(&end).to_string())
}
