//! Storage of a computer that Linux shows no disk for.

use derive_more::Display;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use crate::base::text::printable;

/// Storage that may hold data, and that no run could name as a disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct UnseenStorage {
    /// What it is, such as `no-driver` or `no-namespace`. Later releases may add kinds.
    pub kind: String,
    /// Sentences that name it, and give the remedy.
    pub detail: String,
}

/// The kinds of [`UnseenStorage`]. A released variant keeps its name.
#[derive(Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum OutOfSight {
    #[display(
        "The storage controller {_0} has no driver, so none of its disks shows. Load its module, see \
         `dmesg` for a driver that gave up, or move the disks to another controller."
    )]
    NoDriver(String),
    #[display(
        "The storage controller {controller} is kept for virtual machines by {driver}, so none of \
         its disks shows. Give it back to its own driver."
    )]
    PassedThrough { controller: String, driver: String },
    #[display(
        "The controller {_0} is in RAID mode, and need not show every drive. Set it to AHCI, HBA or \
         JBOD mode in the firmware setup, or move the drives to a plain port."
    )]
    RaidMode(String),
    #[display(
        "The Intel controller {_0} is in RAID or VMD mode and has no driver, so none of its drives \
         shows. Run `modprobe vmd`, or turn VMD and RST off in the firmware setup."
    )]
    Vmd(String),
    #[display(
        "Intel RST hides {count} NVMe drive{} behind the controller {controller}. Set the SATA mode \
         to AHCI in the firmware setup.",
        if *count == 1 { "" } else { "s" }
    )]
    Remapped { controller: String, count: u64 },
    #[display(
        "The NVMe drive {name} ({label}) shows no namespace. Attach one with `nvme attach-ns`, after \
         `nvme create-ns` if `nvme list-ns --all` gives none, and erase that."
    )]
    NoNamespace { name: String, label: String },
    #[display(
        "Linux has found {_0}, and made no disk of it. It may be locked, or a member of a RAID \
         volume, or its driver may not be loaded. See `dmesg`."
    )]
    NoDisk(String),
    #[display("Whether any storage is out of sight is unknown: {_0}. Mount sysfs on /sys.")]
    Unknown(String),
}

impl From<OutOfSight> for UnseenStorage {
    fn from(found: OutOfSight) -> Self {
        Self { detail: printable(&found.to_string()), kind: <&str>::from(found).into() }
    }
}
