//! What `emulate` is told, and its checks.

use super::persistent_state::{MaxAddress, PersistentState, check_model};
use super::{Fault, Profile};
use crate::base::{Error, Result, units};
use crate::store::Store;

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
            (reserved > 0).then_some(MaxAddress { sectors: factory - hidden, width: None });
        for fault in &self.faults {
            if let Fault::Reassigned(range) = fault {
                persistent.reassigned.push(range.clone());
            }
        }
        Ok(persistent)
    }
}
