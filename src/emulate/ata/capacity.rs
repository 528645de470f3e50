//! The three ways to hide sectors: HPA (4.10), DCO (4.8) and AMAC.

use super::firmware::State;
use super::persistent_state::MaxAddress;
use super::security::done_if;
use crate::wire::ata::{Dco, Registers, Width};

impl State {
    fn native_last_lba(&self, width: Width) -> u64 {
        self.persistent.native_sectors().saturating_sub(1).min(width.max_lba())
    }

    pub fn read_native_max(&self, width: Width) -> Registers {
        Registers { lba: self.native_last_lba(width), ..Registers::OK }
    }

    pub fn set_max(&mut self, width: Width, last_lba: u64, persistent: bool) -> Registers {
        let made_with = self.session.limit.and_then(|limit| limit.width);
        let native_last = self.native_last_lba(width);
        if last_lba > native_last || made_with.is_some_and(|other| other != width) {
            return Registers::ABORTED;
        }
        if persistent && self.session.limit_persisted {
            return Registers::NOT_FOUND;
        }
        // Giving F9h the saturated answer of F8h opens the whole of a larger drive.
        self.session.limit = (last_lba < native_last)
            .then_some(MaxAddress { sectors: last_lba + 1, width: Some(width) });
        if persistent {
            self.persistent.limit = self.session.limit;
            self.session.limit_persisted = true;
        }
        Registers { lba: last_lba, ..Registers::OK }
    }

    pub fn amac_set(&mut self, last_lba: u64) -> Registers {
        if self.powered.amac_fixed {
            return Registers::ABORTED;
        }
        let answer = self.set_max(Width::Lba48, last_lba, true);
        self.powered.amac_fixed = answer.succeeded();
        answer
    }

    pub fn amac_freeze(&mut self) -> Registers {
        self.powered.amac_fixed = true;
        Registers::OK
    }

    /// The overlay can lower the capacity but remove no feature, so it lists none.
    pub fn dco_identify(&self) -> Option<Dco> {
        let last_lba = self.persistent.factory_sectors().saturating_sub(1);
        (!self.powered.dco_frozen).then_some(Dco { last_lba, features: 0 })
    }

    pub fn dco_set(&mut self, dco: &Dco) -> Registers {
        let factory = self.persistent.factory_sectors();
        if self.persistent.dco_sectors.is_some() || dco.last_lba >= factory {
            return Registers::ABORTED;
        }
        self.change_overlay(Some(dco.last_lba + 1).filter(|sectors| *sectors < factory))
    }

    pub fn dco_restore(&mut self) -> Registers {
        match self.persistent.dco_sectors {
            Some(_) => self.change_overlay(None),
            None => Registers::ABORTED,
        }
    }

    pub fn dco_freeze(&mut self) -> Registers {
        done_if(!std::mem::replace(&mut self.powered.dco_frozen, true))
    }

    fn change_overlay(&mut self, sectors: Option<u64>) -> Registers {
        if self.powered.dco_frozen || self.session.limit.is_some() {
            return Registers::ABORTED;
        }
        self.persistent.dco_sectors = sectors;
        self.persistent.limit = None;
        Registers::OK
    }
}
