//! What the user asks of an erase, and allows a read-back.

use super::ata::Order;
use super::{Method, Passes};
use crate::base::Result;
use crate::store::MediumId;
use crate::wire::ata::{Credential, Password};
use crate::wire::opal::Psid;

/// What the user asks of an erase.
#[derive(Clone, Default)]
pub struct Request {
    pub method: Method,
    /// These two make the method `overwrite`.
    pub passes: Option<Passes>,
    pub resume: bool,
    /// The password that the drive already has.
    pub credential: Option<Credential>,
    /// Reverts an Opal drive first. The erase is then planned as if the drive were not locked.
    pub psid: Option<Psid>,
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
