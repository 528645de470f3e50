//! What the user asks of an erase, and what a disk offers in return.

use std::time::Duration;

use super::ata::Order;
use super::{Method, Rule};
use crate::base::Result;
use crate::drive::Disk;
use crate::finding::Limit;
use crate::store::MediumId;
use crate::verify::Fill;
use crate::wire::ata::{Credential, Password};

/// What the user asks of an erase.
#[derive(Clone, Default)]
pub struct Request {
    pub method: Method,
    /// The password that the drive already has.
    pub credential: Option<Credential>,
    /// Leave in place a limit that could only be removed for good.
    pub keep_dco: bool,
    pub allow_bridge: bool,
    pub allow_fabrics: bool,
    /// The other disks that the user named for the same erase.
    pub named: Vec<MediumId>,
    /// A client's own erasing command, which replaces the method.
    pub order: Option<Order>,
}

/// What a read-back alone may do to reach every sector.
#[derive(Clone, Debug, Default)]
pub struct Unlock {
    /// Unlocks a locked drive.
    pub credential: Option<Credential>,
    /// Remove a limit even where that cannot be undone.
    pub restore_dco: bool,
}

impl Unlock {
    /// `password` is text, `NULL`, or `hex:` and 64 digits.
    pub fn parse(password: Option<&str>, master: bool, restore_dco: bool) -> Result<Self> {
        let password = password.map(Password::parse).transpose()?;
        Ok(Self {
            credential: password.map(|password| Credential { password, master }),
            restore_dco,
        })
    }
}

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
    /// The drive's own estimate.
    pub estimate: Option<Duration>,
    /// The drive has a password that stands in the way, and none was given.
    pub needs_password: bool,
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
            estimate: None,
            needs_password: false,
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

/// What an erase that worked leaves in each sector.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Leaves {
    /// The host writes these bytes, so nothing else will do.
    Exactly(Fill),
    /// One repeating pattern, which the witnesses' places show.
    AnyFill,
    /// The same, or random-looking contents that differ from what was there.
    FillOrRandom,
    /// Zeros over the keys, which are all of the scope. The ciphertext beyond stays.
    KeysGone,
}

impl Leaves {
    /// The only fill that can pass, if the erase has one.
    pub fn fill(&self) -> Option<Fill> {
        match self {
            Self::Exactly(fill) => Some(fill.clone()),
            Self::KeysGone => Some(Fill::zeros()),
            Self::AnyFill | Self::FillOrRandom => None,
        }
    }
}
