//! Which disks are there, and what each says of itself. Both can hang, so threads do this.

use std::ffi::OsString;
use std::path::Path;

use crate::base::{Error, Obstacle, Result};
use crate::drive::{Disk, inventory};
use crate::job::batch::{Entry, Handle, Item};
use crate::job::{Choice, Proposal, ReportStore, left_open};
use crate::store::device::stack;
use crate::store::{self, Access, MediumId, Sysfs};

/// A name, and what tells the disk that has it from the next one to get it.
#[derive(Clone, PartialEq, Eq)]
pub struct Sighting {
    pub target: OsString,
    medium: Option<MediumId>,
    /// The kernel's sequence number, or before Linux 5.15 the size.
    generation: Option<String>,
}

impl Sighting {
    pub fn of(target: OsString) -> Self {
        let medium = MediumId::at(Path::new(&target));
        let generation = match medium {
            Some(MediumId::Device(number)) => {
                let device = Sysfs::of(number);
                device.disk().text("diskseq").or_else(|| device.text("size"))
            }
            _ => None,
        };
        Self { target, medium, generation }
    }
}

pub struct Look {
    pub serial: Option<String>,
    pub disk: Option<Disk>,
    /// What an erase of this disk alone would do, or why it would be refused.
    pub plan: Result<Proposal>,
    pub choices: Vec<Choice>,
    /// A word and a sentence on an earlier erase that never ended or was refused.
    pub left_open: Option<(&'static str, String)>,
}

fn has_stack(path: &Path) -> bool {
    let Some(MediumId::Device(number)) = MediumId::at(path) else { return false };
    stack::above(&Sysfs::of(number)).is_ok_and(|stack| !stack.is_empty())
}

/// Asks a disk without claiming it.
pub fn look(entry: &Entry, reports: &ReportStore) -> Look {
    let path = Path::new(&entry.target);
    let holder = store::holder_of(path);
    let opened = inventory::keep_runs_out(path).and_then(|guard| {
        let item = Item::open(entry, Access::Inspect, reports)?;
        Ok((item.handle.disk()?, item, guard))
    });
    let (disk, item, _guard) = match opened {
        Ok(opened) => opened,
        Err(error) => {
            let (serial, choices) = (entry.ask_serial(), Vec::new());
            return Look { serial, disk: None, plan: Err(error), choices, left_open: None };
        }
    };
    let holder = holder.filter(|_| !item.stops_devices());
    let choices = holder.is_none().then(|| item.choices().ok()).flatten().unwrap_or_default();
    let plan = match holder {
        None => item.propose(0),
        Some(state) => {
            let cause = format!("{} is {state}", item.name);
            let remedy = match has_stack(path) {
                true => "press d to have the idle volumes and arrays on it stopped for its erase",
                false => "free it, then press r",
            };
            Err(Error::refused(cause, remedy).because(Obstacle::InUse))
        }
    };
    let left_open = match &item.handle {
        Handle::Direct(open) => left_open(&reports.state, open.origin(), &disk),
        Handle::Served(..) => None,
    };
    Look { serial: Some(disk.serial.clone()), disk: Some(disk), plan, choices, left_open }
}
