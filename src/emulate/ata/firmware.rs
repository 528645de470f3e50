//! The drive's state, and the way from a command to the feature set that handles it.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::eraser::{ErasePass, Eraser, PassData, PassEnd};
use super::media_access::{Barrier, MediaAccess, Previous};
use super::persistent_state::{MaxAddress, PersistentState};
use super::sanitize_phase::Phase;
use crate::drive::ata::Traits;
use crate::store::{Access, Origin, Progress, Store};
use crate::wire::ata::{BLOCK, Command, Dco, PasswordBlock, Registers, Width};

/// CHECK POWER MODE's count for "active or idle".
const ACTIVE: u16 = 0xFF;

/// Where the lasting state goes.
pub enum Keeping {
    /// Nowhere: the drive only lends a plain store its commands.
    Plain,
    #[cfg(any(test, fuzzing))]
    Memory,
    File(PathBuf),
}

/// What a hardware reset forgets.
#[derive(Clone, Default)]
pub struct SinceReset {
    pub locked: bool,
    pub frozen: bool,
    pub failed_unlocks: u8,
    pub limit: Option<MaxAddress>,
    pub limit_persisted: bool,
    /// Heads and sectors per track, from INITIALIZE DEVICE PARAMETERS.
    pub translation: Option<(u8, u8)>,
}

/// What only a power cycle forgets.
#[derive(Clone, Default)]
pub struct SincePowerOn {
    pub dco_frozen: bool,
    /// AMAC was changed or frozen.
    pub amac_fixed: bool,
    pub sanitize_frozen: bool,
    pub sanitize_antifreeze: bool,
}

#[derive(Clone)]
pub struct State {
    pub persistent: PersistentState,
    pub session: SinceReset,
    pub powered: SincePowerOn,
}

impl State {
    pub fn hardware_reset(&mut self) {
        self.session = SinceReset {
            locked: self.persistent.passwords.enabled(),
            limit: self.persistent.limit,
            ..SinceReset::default()
        };
    }

    pub fn visible_sectors(&self) -> u64 {
        self.session.limit.map_or(self.persistent.native_sectors(), |limit| limit.sectors)
    }

    /// One pass from LBA 0 over `sectors` sectors.
    pub fn pass(&self, sectors: u64, pattern: u32) -> ErasePass {
        ErasePass {
            range: 0..self.persistent.bytes_in(sectors),
            fill: PassData::Pattern(pattern.to_le_bytes().into()),
            hidden_from: self.persistent.limit.map(|limit| self.persistent.bytes_in(limit.sectors)),
        }
    }

    fn barrier(&self) -> Option<Barrier> {
        match self.persistent.sanitize {
            Phase::Running(_) => Some(Barrier::Sanitizing),
            Phase::Failed => Some(Barrier::SanitizeFailed),
            Phase::Idle | Phase::Succeeded => self.session.locked.then_some(Barrier::Locked),
        }
    }

    /// Whether the model has the command, and neither a lock nor a SANITIZE shuts it out.
    pub fn accepts(&self, command: &Command) -> bool {
        use Command::*;
        let behaviour = self.persistent.profile.behaviour();
        let offered = match command {
            Unknown(_) | TrustedSend(_) | TrustedReceive(_) => false,
            _ if command.width() == Width::Lba48 && behaviour.width == Width::Lba28 => false,
            FormatUnit => behaviour.format_unit,
            Sanitize(_) => behaviour.sanitize,
            ReadNativeMax(_) | SetMax { .. } => !self.persistent.amac,
            AmacGetNative | AmacSet { .. } | AmacFreeze => self.persistent.amac,
            _ => true,
        };
        offered
            && match command {
                Identify | CheckPowerMode | SmartReadData | SmartStatus | Unlock | Sanitize(_) => {
                    true
                }
                ErasePrepare
                | EraseUnit
                | ReadNativeMax(_)
                | AmacGetNative
                | InitializeParameters { .. } => {
                    matches!(self.barrier(), None | Some(Barrier::Locked))
                }
                _ => self.barrier().is_none(),
            }
    }

    /// Runs a command that touches nothing but the state.
    fn step(
        &mut self,
        command: &Command,
        data: &mut [u8],
        previous: Previous,
    ) -> io::Result<Registers> {
        Ok(match *command {
            Command::CheckPowerMode => Registers { count: ACTIVE, ..Registers::OK },
            Command::InitializeParameters { heads, sectors_per_track: per_track @ 1.. }
                if heads > 0 =>
            {
                self.session.translation = Some((heads, per_track));
                Registers::OK
            }
            // A healthy drive hands the signature back unchanged.
            Command::SmartStatus => Registers { lba: command.encode().lba, ..Registers::OK },
            Command::SmartReadData => reply(data, self.smart_data())?,
            Command::SetPassword => self.set_password(&password_block(data)?)?,
            Command::Unlock => self.unlock(&password_block(data)?.credential),
            Command::ErasePrepare => self.erase_prepare(),
            Command::FreezeLock => self.freeze_lock(),
            Command::DisablePassword => self.disable_password(&password_block(data)?.credential),
            Command::ReadNativeMax(width) => self.read_native_max(width),
            Command::SetMax { width, last_lba, persistent }
                if previous.was(Command::ReadNativeMax(width)) =>
            {
                self.set_max(width, last_lba, persistent)
            }
            Command::AmacGetNative => self.read_native_max(Width::Lba48),
            Command::AmacSet { last_lba } => self.amac_set(last_lba),
            Command::AmacFreeze => self.amac_freeze(),
            Command::DcoIdentify => match self.dco_identify() {
                Some(dco) => reply(data, dco.encode())?,
                None => Registers::ABORTED,
            },
            Command::DcoSet => {
                Dco::decode(block(data)?).map_or(Registers::ABORTED, |dco| self.dco_set(&dco))
            }
            Command::DcoRestore => self.dco_restore(),
            Command::DcoFreeze => self.dco_freeze(),
            _ => Registers::ABORTED,
        })
    }
}

fn block(data: &mut [u8]) -> io::Result<&mut [u8; BLOCK]> {
    data.try_into().map_err(|_| wrong_length())
}

fn password_block(data: &mut [u8]) -> io::Result<PasswordBlock> {
    block(data).map(|block| PasswordBlock::decode(block))
}

fn reply(data: &mut [u8], contents: [u8; BLOCK]) -> io::Result<Registers> {
    *block(data)? = contents;
    Ok(Registers::OK)
}

fn wrong_length() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "the data is not as long as the command says")
}

pub struct Firmware {
    pub store: Arc<dyn Store>,
    pub traits: Traits,
    pub media_access: MediaAccess,
    /// Never held while the medium is read or written.
    pub state: Mutex<State>,
    pub progress: Mutex<Option<(u64, u64)>>,
    /// What ended a SANITIZE, until a status command hands it to the host.
    pub background_error: Mutex<Option<io::Error>>,
    pub access: Access,
    eraser: Box<dyn Eraser>,
    keeping: Keeping,
    erase_minutes: u64,
    power_cut: AtomicBool,
    pub erase_stopped: AtomicBool,
}

impl Firmware {
    pub fn new(
        store: Arc<dyn Store>,
        eraser: Box<dyn Eraser>,
        persistent: PersistentState,
        keeping: Keeping,
        access: Access,
    ) -> Self {
        let (profile, sector_size, size) =
            (persistent.profile, persistent.sector_size, persistent.medium_bytes);
        let plain = matches!(keeping, Keeping::Plain);
        let (model, erase_minutes) =
            if plain { (store.origin().model.clone(), 0) } else { profile.model(size) };
        let traits = Traits {
            is_evidence: access == Access::Evidence,
            origin: Origin { model, sector_size, ..store.origin().clone() },
            emulated: true,
            profile: (!plain).then(|| profile.to_string()),
            bridge: None,
            format_unit: profile.behaviour().format_unit,
            ragged_size: (!size.is_multiple_of(sector_size.into())).then_some(size),
        };
        let state = State { persistent, session: Default::default(), powered: Default::default() };
        let firmware = Self {
            store,
            traits,
            media_access: MediaAccess::default(),
            state: Mutex::new(state),
            progress: Mutex::default(),
            background_error: Mutex::default(),
            access,
            eraser,
            keeping,
            erase_minutes,
            power_cut: AtomicBool::new(false),
            erase_stopped: AtomicBool::new(false),
        };
        firmware.restore_power();
        firmware
    }

    /// Makes any erase under way stop.
    pub fn cut_power(&self) {
        self.power_cut.store(true, Ordering::SeqCst);
    }

    pub fn has_power(&self) -> bool {
        !self.power_cut.load(Ordering::SeqCst)
    }

    pub fn restore_power(&self) {
        self.media_access.take_previous();
        self.change_unsaved(|state| {
            state.powered = SincePowerOn::default();
            state.hardware_reset();
        });
        self.power_cut.store(false, Ordering::SeqCst);
    }

    pub fn execute(&self, command: &Command, data: &mut [u8]) -> io::Result<Registers> {
        let previous = self.media_access.take_previous();
        if !self.state.lock().accepts(command) {
            return Ok(Registers::ABORTED);
        }
        if data.len() != command.transfer(self.traits.origin.sector_size).bytes() {
            return Err(wrong_length());
        }
        let prepared = previous.was(Command::ErasePrepare);
        let answer = match *command {
            Command::Identify => {
                reply(data, self.state.lock().identify(&self.traits.origin, self.erase_minutes))
            }
            Command::Read { lba, .. } => self.transfer(lba, data, |data, offset, stored| {
                data[stored..].fill(0);
                self.store.read_back(&mut data[..stored], offset)
            }),
            Command::Write { lba, .. } => self.transfer(lba, data, |data, offset, stored| {
                self.store.write_at(&data[..stored], offset)
            }),
            Command::Flush(_) => self.store.flush().map(|()| Registers::OK),
            Command::EraseUnit if prepared => self.erase_unit(&password_block(data)?),
            Command::FormatUnit if prepared => self.format_unit(),
            Command::Sanitize(action) => self.sanitize(action),
            _ => self.change(|state| state.step(command, data, previous)),
        }?;
        if answer.succeeded() {
            self.media_access.record(command);
        }
        Ok(answer)
    }

    /// Gives `copy` the offset and how much of `data` the medium holds, which is less than all
    /// where its last sector is short.
    fn transfer(
        &self,
        lba: u64,
        data: &mut [u8],
        copy: impl FnOnce(&mut [u8], u64, usize) -> io::Result<()>,
    ) -> io::Result<Registers> {
        let sector_size = u64::from(self.traits.origin.sector_size);
        let (size, length) = (self.media_access.visible_bytes(), data.len() as u64);
        if lba.saturating_add(length / sector_size) > size.div_ceil(sector_size) {
            return Ok(Registers { lba, ..Registers::NOT_FOUND });
        }
        let offset = lba * sector_size;
        copy(data, offset, length.min(size.saturating_sub(offset)) as usize)?;
        Ok(Registers::OK)
    }

    /// Applies `change` whole or not at all: what lasts is saved before any of it takes effect.
    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let mut state = self.state.lock();
        let mut next = state.clone();
        let outcome = change(&mut next)?;
        if next.persistent != state.persistent {
            self.save(&next.persistent)?;
        }
        *state = next;
        self.publish(&state);
        Ok(outcome)
    }

    pub fn change_unsaved(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        self.publish(&state);
    }

    fn publish(&self, state: &State) {
        self.media_access
            .publish(state.persistent.bytes_in(state.visible_sectors()), state.barrier());
    }

    pub fn save(&self, persistent: &PersistentState) -> io::Result<()> {
        match &self.keeping {
            Keeping::File(_) if self.access == Access::Inspect => Err(read_only()),
            Keeping::File(path) => persistent.save(path),
            _ => Ok(()),
        }
    }

    pub fn check_writable(&self) -> io::Result<()> {
        if self.access.writes() { Ok(()) } else { Err(read_only()) }
    }

    /// Writes one pass, and stops if the power goes. `scale` turns its progress into the command's.
    pub fn write_pass(
        &self,
        pass: &ErasePass,
        scale: impl Fn(u64, u64) -> (u64, u64) + Sync,
    ) -> io::Result<PassEnd> {
        let report: Progress<'_> = &|done, total| {
            *self.progress.lock() = Some(scale(done, total));
            self.has_power() && !self.erase_stopped.load(Ordering::SeqCst)
        };
        self.erase_stopped.store(false, Ordering::SeqCst);
        report(0, pass.range.end);
        let ending = self.eraser.erase(pass, report)?;
        if ending == PassEnd::Reset {
            self.change_unsaved(State::hardware_reset);
        }
        Ok(ending)
    }
}

fn read_only() -> io::Error {
    io::Error::new(ErrorKind::ReadOnlyFilesystem, "the drive is open read-only")
}
