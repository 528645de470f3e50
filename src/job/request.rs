//! What a user asks of one job, by flags or over the control channel.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Not;
use std::path::{Path, PathBuf};

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Conditions, Destination, EraseOptions, ReportStore, VerifyOptions};
use crate::base::{Error, Result, text};
use crate::report::Certificate;
use crate::sanitize::{Category, Method, Passes, Request, Unlock};
use crate::verify::ReadBack;
use crate::wire::opal::Psid;

/// Anything slower is a size whose unit was forgotten.
const LEAST_RATE: u64 = 1024;

/// The options of `erase` and `verify`, under the names of their flags.
#[derive(Clone, Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
pub struct JobRequest {
    /// The disk's serial.
    pub confirm: Option<String>,
    pub dry_run: bool,
    /// With `dry_run`: if the erase would be refused, enter that in the history.
    #[serde(skip_serializing_if = "Not::not")]
    pub record_refusal: bool,
    pub detach: bool,
    pub method: Method,
    /// Overwrite several times. A last pass of zeros is added if it is missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub passes: Option<Passes>,
    /// Refuse a disk whose erase would not earn at least this category.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require: Option<Category>,
    /// The password that the drive has: text, `NULL`, or `hex:` and 64 digits.
    pub password: Option<String>,
    pub master: bool,
    /// The PSID on an Opal drive's label, with which the drive is reverted first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub psid: Option<String>,
    pub reclaim: bool,
    pub keep_dco: bool,
    pub allow_bridge: bool,
    pub allow_fabrics: bool,
    /// Pass over the disk if the state folder has begun an erase of it before.
    #[serde(skip_serializing_if = "Not::not")]
    pub once: bool,
    /// Folders of reports that count for `once`. Only the command line can name them.
    #[serde(skip)]
    pub earlier_reports: Vec<PathBuf>,
    /// Stop idle volumes and arrays that lie wholly on the targets. A served disk has none.
    #[serde(skip)]
    pub deactivate: bool,
    /// Refuse a disk that tells no serial of its own.
    #[serde(skip_serializing_if = "Not::not")]
    pub require_serials: bool,
    /// The other served disks of the same erase, for a command that destroys several at once.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub with: Vec<String>,
    /// The most bytes a second that the host reads or writes.
    pub rate: Option<u64>,
    /// Stop serving the disk once its erase has ended, whatever the verdict.
    #[serde(skip_serializing_if = "Not::not")]
    pub remove: bool,
    pub restore_dco: bool,
    pub resume: bool,
    /// Where the server writes a copy of the report.
    pub report: Option<PathBuf>,
    #[serde(flatten)]
    pub read_back: ReadBack,
    #[serde(flatten)]
    pub certificate: Certificate,
    /// A misspelt `dry_run` must not start an erase.
    #[serde(flatten, skip_serializing)]
    #[cfg_attr(test, schemars(skip))]
    pub unknown: BTreeMap<String, IgnoredAny>,
}

impl JobRequest {
    pub fn set_password(&mut self, bytes: &[u8]) {
        self.password = Some(format!("hex:{}", hex::encode(bytes)));
    }

    pub fn erase_options(&self) -> Result<EraseOptions> {
        self.check_values()?;
        if self.resume && self.psid.is_some() {
            let cause = "a PSID revert may undo what an interrupted overwrite has written";
            return Err(Error::usage(cause, "leave out --resume, to erase from the start"));
        }
        let contradicts = self.restore_dco && self.keep_dco;
        refuse_foreign(
            "erase",
            [("restore_dco", contradicts), ("erased_by", self.certificate.erased_by.is_some())],
        )?;
        let Self { method, reclaim, keep_dco, allow_bridge, allow_fabrics, .. } = *self;
        let (credential, named) = (self.unlock()?.credential, Vec::new());
        let request = Request {
            method,
            passes: self.passes.clone(),
            resume: self.resume,
            credential,
            psid: self.psid.as_deref().map(Psid::parse).transpose()?,
            keep_dco,
            allow_bridge,
            allow_fabrics,
            named,
            order: None,
        };
        Ok(EraseOptions {
            request,
            reclaim,
            read_back: self.read_back.clone(),
            conditions: Conditions {
                once: self.once,
                earlier_reports: self.earlier_reports.clone(),
                own_serial: self.require_serials,
                category: self.require,
            },
            to_be_stopped: Vec::new(),
        })
    }

    pub fn verify_options(&self) -> Result<VerifyOptions> {
        self.check_values()?;
        let method = self.method != Method::Auto;
        refuse_foreign(
            "verify",
            [
                ("dry_run", self.dry_run),
                ("reclaim", self.reclaim),
                ("keep_dco", self.keep_dco),
                ("method", method),
                ("once", self.once),
                ("passes", self.passes.is_some()),
                ("psid", self.psid.is_some()),
                ("remove", self.remove),
                ("require", self.require.is_some()),
                ("require_serials", self.require_serials),
                ("with", !self.with.is_empty()),
            ],
        )?;
        Ok(VerifyOptions {
            unlock: self.unlock()?,
            resume: self.resume,
            resumable: true,
            read_back: self.read_back.clone(),
        })
    }

    /// The server's own filing, with what this request adds.
    pub fn reports(&self, server: &ReportStore) -> Result<ReportStore> {
        let destination =
            self.report.clone().map_or_else(|| server.destination.clone(), Destination::File);
        let certificate = self.certificate.clone().over(&server.certificate)?;
        Ok(ReportStore { destination, certificate, ..server.clone() })
    }

    /// What the types of the fields let through, and no way in may.
    fn check_values(&self) -> Result<()> {
        if let Some(Err(cause)) = self.rate.map(check_rate) {
            return Err(Error::usage(cause, "give more bytes a second, or no rate for no limit"));
        }
        if self.report.as_ref().is_some_and(|path| path.as_os_str().is_empty()) {
            return Err(Error::usage("the report's path is empty", "name a file, or leave it out"));
        }
        Ok(())
    }

    fn unlock(&self) -> Result<Unlock> {
        Unlock::parse(self.password.as_deref(), self.master, self.restore_dco)
    }
}

pub fn check_rate(rate: u64) -> Result<u64, &'static str> {
    if rate < LEAST_RATE { Err("the rate is under 1 KiB a second") } else { Ok(rate) }
}

/// The one line of a password file, which is read as hdparm reads its argument.
pub fn read_password(path: &Path) -> Result<Zeroizing<String>> {
    let line = text::read_secret(path).map_err(|error| {
        Error::usage(
            format!("cannot use the password file {}: {error}", path.display()),
            "put the password on one line; write NULL for an empty one, or hex: and 64 digits for \
             any bytes",
        )
    })?;
    Unlock::parse(Some(&line), false, false).map(|_| line)
}

/// The PSID in a file, as [`JobRequest::psid`] takes it.
pub fn read_psid(path: &Path) -> Result<String> {
    const REMEDY: &str = "put the code marked PSID on the drive's label into a file, and name that";
    let unusable = |cause: &str| {
        // An error reaches logs and events, so it must not repeat a PSID that was given as a name.
        let is_psid = |name: &OsStr| Psid::parse(&name.to_string_lossy()).is_ok();
        let name = match path.iter().any(is_psid) {
            true => "whose name looks like a PSID".into(),
            false => path.display().to_string(),
        };
        Error::usage(format!("cannot use the PSID file {name}: {cause}"), REMEDY)
    };
    let text = text::read_user_file(path).map_err(|error| unusable(&error.to_string()))?;
    Psid::parse(&text).map(|psid| psid.reveal().into()).map_err(|error| unusable(error.cause()))
}

/// A field that the action would ignore shows that the sender expects something else to happen.
fn refuse_foreign<const N: usize>(action: &str, fields: [(&str, bool); N]) -> Result<()> {
    let foreign = fields.into_iter().find(|(_, given)| *given);
    foreign.map_or(Ok(()), |(name, _)| {
        Err(Error::usage(
            format!("{action} takes no {name}"),
            "see docs/reference/control.md for the fields",
        ))
    })
}
