//! The erase that a disk offers in answer to a request.

use std::time::Duration;

use super::{DiskKey, Leaves, Method, Rule};
use crate::drive::Disk;
use crate::finding::Limit;
use crate::store::MediumId;

/// The erase that a disk will get.
#[derive(Clone, Debug)]
pub struct Offer {
    /// Never `auto`.
    pub method: Method,
    pub leaves: Leaves,
    /// The other disks that the erasing command destroys. Each must be erased in the same run.
    pub reaches: Vec<MediumId>,
    /// The host does the writing, and can stop at any point.
    pub cancellable: bool,
    /// A client of the server sent the erasing command.
    pub intercepted: bool,
    /// The most that the erase covers, hidden areas included.
    pub bytes: u64,
    /// A hidden area is to stay shut, so the run cannot pass.
    pub keeps_hidden: bool,
    /// The drive's own estimate.
    pub estimate: Option<Duration>,
    /// The drive has a password that stands in the way, and none was given.
    pub needs_password: bool,
    /// The key that it destroys.
    pub key: Option<DiskKey>,
    /// That alone makes the old data unreadable, wherever its blocks lie.
    pub rests_on_key: bool,
    /// For the plan: what comes before the witnesses.
    pub preparation: Vec<String>,
    /// For the plan: what destroys the data.
    pub destruction: String,
    /// What this method cannot show, for the plan and the report.
    pub limits: Vec<Limit>,
    /// What the user should know before confirming, for the plan alone.
    pub warnings: Vec<String>,
}

impl Offer {
    /// An erase by a drive's firmware that needs no preparation, and reaches no other disk.
    pub fn new(method: Method, disk: &Disk, bytes: u64, destruction: String) -> Self {
        Self {
            method,
            leaves: Rule::of(method, disk).leaves,
            reaches: Vec::new(),
            cancellable: false,
            intercepted: false,
            bytes,
            keeps_hidden: false,
            estimate: None,
            needs_password: false,
            key: None,
            rests_on_key: false,
            preparation: Vec::new(),
            destruction,
            limits: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Zeros over `bytes`, written by the host.
    pub fn overwrite(disk: &Disk, bytes: u64) -> Self {
        let destruction = "Destroy all data by writing zeros from the host".into();
        Self { cancellable: true, ..Self::new(Method::Overwrite, disk, bytes, destruction) }
    }

    /// How many bytes at the start are in scope, if that is not the whole disk.
    pub fn first_bytes(&self) -> Option<u64> {
        (self.leaves == Leaves::KeysGone).then_some(self.bytes)
    }
}

/// What a PSID revert destroys besides the disk itself. It always covers the whole drive.
#[derive(Clone, Default)]
pub struct Reach {
    /// The drive's other disks, with their names. Each must be erased in the same run.
    pub disks: Vec<(MediumId, String)>,
    /// What the user should know before confirming.
    pub warnings: Vec<String>,
}
