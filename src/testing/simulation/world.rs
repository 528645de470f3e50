//! A scenario brought to life: its medium, its drive and a state folder.

use std::sync::Arc;

use super::scenario::{Contents, Given, Lock, Scenario, Task};
use super::unreliable::Unreliable;
use crate::base::Result;
use crate::drive::Disk;
use crate::drive::ata::{Drive, Link};
use crate::emulate::ata::{self as emulated, Settings};
use crate::job::{self, EraseOptions, Job, ReportStore, StateDir, StoredReport, VerifyOptions};
use crate::sanitize::ata::Order;
use crate::sanitize::{Method, OpenDisk, Request, Unlock};
use crate::store::Memory;
use crate::wire::ata::{Command, Credential, Password, PasswordBlock};

pub struct World {
    pub medium: Arc<Memory>,
    pub original: Vec<u8>,
    /// The drive as it is, with no link in between.
    pub drive: Arc<dyn Drive>,
    pub reports: ReportStore,
    _state: tempfile::TempDir,
}

impl World {
    pub fn new(scenario: &Scenario) -> Self {
        let original = contents(scenario);
        let medium = Memory::new(original.clone());
        let unfrozen = Settings { frozen: false, ..scenario.settings.clone() };
        let drive = emulated::in_memory(medium.clone(), &unfrozen).unwrap();
        set_up_security(&*drive, scenario);
        // In memory, where a million syncs cost nothing.
        let state = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let reports = ReportStore::new(StateDir::locate(Some(state.path().into())).unwrap());
        Self { medium, original, drive, reports, _state: state }
    }

    pub fn disk(&self) -> Disk {
        self.open().describe().unwrap()
    }

    pub fn open(&self) -> OpenDisk {
        OpenDisk::of_ata(self.drive.clone())
    }

    pub fn is_quarantined(&self, disk: &Disk) -> bool {
        job::is_quarantined(&self.reports.state, &self.drive.traits().origin, disk)
    }

    pub fn run(&self, scenario: &Scenario, link: &Arc<Unreliable>) -> Result<StoredReport> {
        let (credential, read_back) = (credential(scenario.given), scenario.read_back.clone());
        let is_intercepted =
            scenario.task == Task::Intercept && scenario.method != Method::Overwrite;
        let order = is_intercepted.then(|| {
            let method =
                if scenario.method == Method::Auto { Method::Security } else { scenario.method };
            let credential = credential.clone().unwrap_or_else(Credential::temporary);
            Order::new(method, &credential)
        });
        let disk = &OpenDisk::of_ata(link.clone());
        let id = job::new_id().unwrap();
        let job = Job { id, disk, reports: &self.reports, observer: &**link };
        if scenario.task == Task::Verify {
            let unlock = Unlock { credential, restore_dco: scenario.open_all };
            return job.verify(&VerifyOptions { read_back, unlock, ..VerifyOptions::default() });
        }
        let (method, keep_dco) = (scenario.method, !scenario.open_all);
        let request = Request { method, credential, keep_dco, order, ..Request::default() };
        let options = EraseOptions { request, read_back, ..EraseOptions::default() };
        job.erase(&options, &self.drive.traits().origin.serial)
    }
}

fn contents(scenario: &Scenario) -> Vec<u8> {
    let mut bytes = vec![0; scenario.bytes as usize];
    match scenario.contents {
        Contents::Blank => {}
        Contents::OneByte(offset) => bytes[offset as usize] = 1,
        Contents::Encrypted => blake3::Hasher::new()
            .update(&scenario.seed.to_le_bytes())
            .finalize_xof()
            .fill(&mut bytes),
        Contents::Text => {
            // Periodic, so that it would pass for a fill if a fill were taken on trust.
            bytes = b"secret: ".repeat(bytes.len().div_ceil(8));
            bytes.truncate(scenario.bytes as usize);
        }
    }
    bytes
}

pub fn credential(given: Given) -> Option<Credential> {
    let (text, master) = match given {
        Given::Nothing => return None,
        Given::User => ("the user's", false),
        Given::Master => ("NULL", true),
        Given::WrongUser => ("wrong", false),
        Given::WrongMaster => ("wrong", true),
    };
    Some(Credential { password: Password::parse(text).unwrap(), master })
}

fn set_up_security(drive: &dyn Drive, scenario: &Scenario) {
    let block = match scenario.lock {
        Lock::None => None,
        Lock::Temporary => Some(PasswordBlock::new(&Credential::temporary())),
        Lock::User { maximum } => {
            Some(PasswordBlock { maximum, ..PasswordBlock::new(&credential(Given::User).unwrap()) })
        }
    };
    let mut link = Link::new(drive);
    if let Some(block) = block {
        assert!(link.send_password(Command::SetPassword, &block).unwrap().succeeded());
    }
    if scenario.locked {
        drive.power_cycle().unwrap();
    }
    if scenario.settings.frozen {
        link.send(Command::FreezeLock).unwrap();
    }
}
