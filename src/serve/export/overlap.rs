//! Keeps disks that share bytes off one server. An erase shuts only its own disk's gate, so the
//! other disk's clients could write during it, or read what a quarantine withholds.

use super::DiskSpec;
use crate::base::{Error, Obstacle, Result};
use crate::store::{self, Access, Origin};

/// Where a disk's bytes are, as far as that is known.
#[derive(Clone, Default)]
pub struct Whereabouts {
    name: String,
    read_only: bool,
    origin: Option<Origin>,
    /// Empty unless it is a remote export.
    addresses: Vec<String>,
}

impl Whereabouts {
    /// Opens nothing, and connects to nothing.
    pub fn of(disk: &DiskSpec) -> Self {
        let addresses = store::remote_addresses(&disk.target).unwrap_or_default();
        Self { name: disk.name.clone(), read_only: disk.read_only, origin: None, addresses }
    }

    pub fn with_origin(self, origin: &Origin) -> Self {
        Self { origin: Some(origin.clone()), ..self }
    }

    /// Looks at a local disk without taking its lock.
    pub fn inspect(disk: &DiskSpec) -> Self {
        let known = Self::of(disk);
        let open = || store::open(&disk.target, disk.format, Access::Inspect).ok();
        match known.addresses.is_empty().then(open).flatten() {
            Some(store) => known.with_origin(store.origin()),
            None => known,
        }
    }

    /// Two disks that share bytes share one of these.
    pub fn keys(&self) -> impl Iterator<Item = &String> {
        let regions = self.origin.iter().flat_map(|origin| &origin.footprint.0);
        regions.map(|region| &region.identity.serial).chain(&self.addresses)
    }

    pub fn check_apart_from(&self, other: &Self) -> Result<()> {
        let origins = self.origin.as_ref().zip(other.origin.as_ref());
        let shares = origins.is_some_and(|(own, theirs)| own.overlaps(theirs))
            || self.addresses.iter().any(|address| other.addresses.contains(address));
        if !shares || self.name == other.name || self.read_only && other.read_only {
            return Ok(());
        }
        Err(Error::refused(
            format!("{} shares bytes with {}, so it is in use already", self.name, other.name),
            "serve only one of them",
        )
        .because(Obstacle::InUse))
    }
}

/// Refuses the first two of `disks` that share bytes.
pub fn check_all_apart(disks: &[DiskSpec]) -> Result<()> {
    let all: Vec<_> = disks.iter().map(Whereabouts::inspect).collect();
    all.iter().enumerate().try_for_each(|(index, later)| {
        all[..index].iter().try_for_each(|earlier| later.check_apart_from(earlier))
    })
}
