//! A scripted translator with a small drive behind it.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::Result;
use crate::drive::ata::passthrough::adapter::{Adapter, Route};
use crate::drive::ata::passthrough::device::Device;
use crate::drive::ata::passthrough::probe;
use crate::drive::ata::passthrough::transport::{Absence, Transport};
use crate::drive::ata::{COMMAND_TIMEOUT, Drive};
use crate::store::{Access, Memory, Store};
use crate::sys::sg::{Completion, Data};
use crate::wire::ata::{Command, Registers};
use crate::wire::scsi::{CHECK_CONDITION, Cdb, Sense};

pub const MAX_TRANSFER: usize = 256 << 10;
/// What every sector holds until it is written.
pub const OLD: u8 = 0x5A;

/// Answers in the translator's place, or lets the CDB through.
pub type Quirk = fn(&[u8]) -> Option<io::Result<Completion>>;

pub struct Rig {
    pub route: Route,
    pub vendor: &'static str,
    pub removable: bool,
    pub pages: Vec<u8>,
    pub model: &'static str,
    pub serial: &'static str,
    pub sectors: u64,
    pub sector_size: usize,
    pub wide: bool,
    pub locked: bool,
    pub quirk: Quirk,
    /// Answers for the next commands, given without moving any data.
    pub script: VecDeque<Completion>,
    pub written: HashMap<u64, Vec<u8>>,
    pub commands: Vec<Command>,
    pub cache_drops: usize,
    /// The kernel has no disk until one is claimed.
    pub gone: bool,
    /// The models of the disks that can then be claimed, in turn.
    pub arrivals: VecDeque<&'static str>,
    pub has_twin: bool,
    pub sizes_announced: usize,
    /// A sector that fails every command that covers it, and how.
    pub bad: Option<(u64, Completion)>,
}

impl Default for Rig {
    fn default() -> Self {
        Self {
            route: Route::Virtual,
            vendor: "ATA",
            removable: false,
            pages: Vec::new(),
            model: "MODEL",
            serial: "SERIAL",
            sectors: 4096,
            sector_size: 512,
            wide: true,
            locked: false,
            quirk: |_| None,
            script: VecDeque::new(),
            written: HashMap::new(),
            commands: Vec::new(),
            cache_drops: 0,
            gone: false,
            arrivals: VecDeque::new(),
            has_twin: false,
            sizes_announced: 0,
            bad: None,
        }
    }
}

pub fn checked(sense: Vec<u8>) -> Completion {
    Completion { status: CHECK_CONDITION, driver_status: 8, sense, ..Completion::default() }
}

pub fn sense(text: &str) -> Completion {
    checked(hex::decode(text.replace(' ', "")).unwrap())
}

pub fn rejected() -> io::Result<Completion> {
    Ok(checked(Sense::INVALID_OPCODE.encode()))
}

pub fn run(drive: &Device, command: Command) -> io::Result<Registers> {
    drive.execute(&command, &mut vec![0; command.transfer(512).bytes()], COMMAND_TIMEOUT)
}

impl Rig {
    pub fn probe(self, access: Access) -> (Result<Option<Device>>, Arc<Mutex<Self>>) {
        let adapter = Adapter { route: self.route.clone(), max_transfer: MAX_TRANSFER };
        let rig = Arc::new(Mutex::new(self));
        let origin = Memory::new(Vec::new()).origin().clone();
        (probe::probe(Box::new(rig.clone()), &adapter, origin, access), rig)
    }

    pub fn open(self) -> (Device, Arc<Mutex<Self>>) {
        let (drive, rig) = self.probe(Access::Write);
        rig.lock().commands.clear();
        (drive.unwrap().unwrap(), rig)
    }

    fn identify(&self) -> [u8; 512] {
        let mut block = [0; 512];
        let mut put = |word: usize, bytes: &[u8]| {
            block[2 * word..][..bytes.len()].copy_from_slice(bytes);
        };
        for (word, text) in
            [(10, format!("{:20}", self.serial)), (27, format!("{:40}", self.model))]
        {
            let swapped = text.as_bytes().chunks(2).flat_map(|pair| [pair[1], pair[0]]);
            put(word, &swapped.collect::<Vec<_>>());
        }
        put(49, &[0, 0x03]);
        put(60, &(self.sectors.min(0x0FFF_FFFF) as u32).to_le_bytes());
        put(83, &[0, if self.wide { 0x74 } else { 0x50 }]);
        put(59, &[0, 0xF0]);
        put(100, &self.sectors.to_le_bytes());
        put(106, &[0, 0x50]);
        put(117, &(self.sector_size as u32 / 2).to_le_bytes());
        put(128, &[if self.locked { 7 } else { 1 }]);
        block
    }

    fn execute(&mut self, command: Command, data: Data<'_>) -> Registers {
        match (command, data) {
            (Command::Identify, Data::In(buffer)) => buffer.copy_from_slice(&self.identify()),
            (Command::Read { .. } | Command::Write { .. } | Command::Flush(_), _)
                if self.locked =>
            {
                return Registers::ABORTED;
            }
            (Command::Read { lba, sectors, .. }, _) if lba + u64::from(sectors) > self.sectors => {
                return Registers::NOT_FOUND;
            }
            (Command::Read { lba, sectors, .. }, Data::In(buffer)) => {
                assert_eq!(buffer.len(), sectors as usize * self.sector_size);
                let old = vec![OLD; self.sector_size];
                for (lba, sector) in (lba..).zip(buffer.chunks_mut(self.sector_size)) {
                    sector.copy_from_slice(self.written.get(&lba).unwrap_or(&old));
                }
            }
            (Command::Write { lba, sectors, .. }, Data::Out(data)) => {
                assert_eq!(data.len(), sectors as usize * self.sector_size);
                self.written.extend((lba..).zip(data.chunks(self.sector_size).map(Vec::from)));
            }
            (Command::Unlock, _) => self.locked = false,
            (Command::SetMax { last_lba, .. }, _) => self.sectors = last_lba + 1,
            _ => {}
        }
        Registers::OK
    }
}

impl Transport for Arc<Mutex<Rig>> {
    fn send(&self, cdb: &[u8], data: Data<'_>, _: Duration) -> io::Result<Completion> {
        let mut rig = self.lock();
        if rig.gone {
            return Err(io::Error::from_raw_os_error(libc::ENODEV));
        }
        if let Some(answer) = (rig.quirk)(cdb) {
            return answer;
        }
        let mut padded = [0; 16];
        padded[..cdb.len()].copy_from_slice(cdb);
        match (Cdb::decode(&padded).unwrap(), data) {
            (Cdb::Inquiry { page: None, .. }, Data::In(buffer)) => {
                buffer[1] = u8::from(rig.removable) << 7;
                buffer[8..32].copy_from_slice(format!("{:8}{:16}", rig.vendor, "Box").as_bytes());
            }
            (Cdb::Inquiry { .. }, Data::In(buffer)) => {
                buffer[3] = rig.pages.len() as u8;
                buffer[4..][..rig.pages.len()].copy_from_slice(&rig.pages);
            }
            (Cdb::Ata(wrapped), data) => {
                let command = Command::decode(wrapped.task);
                assert!(command.transfer(rig.sector_size as u32).bytes() <= MAX_TRANSFER);
                rig.commands.push(command);
                if let Some(scripted) = rig.script.pop_front() {
                    return Ok(scripted);
                }
                if let Command::Read { lba, sectors, .. } | Command::Write { lba, sectors, .. } =
                    command
                    && let Some((bad, answer)) = &rig.bad
                    && (lba..lba + u64::from(sectors)).contains(bad)
                {
                    return Ok(answer.clone());
                }
                let registers = rig.execute(command, data);
                if wrapped.wants_registers() || !registers.succeeded() {
                    return Ok(checked(Sense::encode_registers(&registers, wrapped.extend)));
                }
            }
            (other, _) => panic!("unexpected {other:?}"),
        }
        Ok(Completion::default())
    }

    /// The tests want it only to drop its cache.
    fn disk(&self) -> Option<Arc<dyn Store>> {
        self.lock().cache_drops += 1;
        Some(Memory::new(Vec::new()))
    }

    fn location(&self) -> Option<String> {
        Some("/dev/renamed".into())
    }

    fn believed_bytes(&self) -> Option<u64> {
        None
    }

    fn has_twin(&self, _: &str) -> bool {
        self.lock().has_twin
    }

    fn announce_size(&mut self, _: bool) -> bool {
        self.lock().sizes_announced += 1;
        false
    }

    fn claim_again(&mut self, _: Absence, _: &dyn Fn() -> bool) -> Result<(), Option<String>> {
        let mut rig = self.lock();
        rig.model = rig.arrivals.pop_front().ok_or(None)?;
        rig.gone = false;
        Ok(())
    }

    fn disown(&mut self) {
        self.lock().gone = true;
    }
}
