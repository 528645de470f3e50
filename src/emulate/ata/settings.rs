//! What `emulate` is told, and its checks.

use super::persistent_state::{Limit, PersistentState};
use super::{Fault, Profile};
use crate::base::{Error, Result, units};
use crate::store::Store;

const SECTOR_SIZES: [u32; 4] = [512, 1024, 2048, 4096];
const MAX_FAULTS: usize = 4096;

/// How to set up an emulated drive. `dco` hides the medium's last sectors, and `hpa` or `amac`
/// the ones before those.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub profile: Profile,
    /// By default, the store's.
    pub sector_size: Option<u32>,
    pub hpa: u64,
    pub dco: u64,
    /// Above zero, the drive has AMAC instead of the HPA feature set.
    pub amac: u64,
    /// Every `open` sends SECURITY FREEZE LOCK, as boot firmware does.
    pub frozen: bool,
    pub faults: Vec<Fault>,
}

impl Settings {
    pub(super) fn apply_to(&self, store: &dyn Store) -> Result<PersistentState> {
        if self.amac > 0 && (self.hpa > 0 || self.profile != Profile::Generic) {
            return Err(Error::usage(
                "AMAC replaces the HPA feature set, and only the generic profile has it",
                "use --amac without --hpa and --profile",
            ));
        }
        let mut persistent = PersistentState {
            profile: self.profile,
            sector_size: self.sector_size.unwrap_or(store.origin().sector_size),
            amac: self.amac > 0,
            frozen: self.frozen,
            faults: self.faults.clone(),
            ..PersistentState::plain(store)?
        };
        check_model(&persistent)?;
        let (factory, reserved) = (persistent.factory_sectors(), self.hpa.max(self.amac));
        let hidden = reserved.saturating_add(self.dco);
        if hidden >= factory {
            return Err(Error::refused(
                format!(
                    "cannot hide {} of an image that has {}",
                    units::sectors(hidden),
                    units::count(factory)
                ),
                "leave at least one sector visible",
            ));
        }
        persistent.dco_sectors = (self.dco > 0).then_some(factory - self.dco);
        persistent.limit =
            (reserved > 0).then_some(Limit { sectors: factory - hidden, width: None });
        for fault in &self.faults {
            if let Fault::Reassigned(range) = fault {
                persistent.reassigned.push(range.clone());
            }
        }
        Ok(persistent)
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
