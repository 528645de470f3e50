//! The bodies of requests, shared by the server and its client.

use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::{Error, Result};
use crate::job::JobRequest;
use crate::store::Format;
use crate::wire::ata::{Command, TaskFile, Transfer};

/// Room for the data of a raw command in hexadecimal.
pub(super) const MAX_BODY: usize = 1 << 20;
const SEE_DOCS: &str = "see docs/reference/control.md for the fields";
/// The most data that one raw command moves.
const MAX_ATA_DATA: usize = 256 << 10;

/// Parses a JSON object; an empty body counts as one. Names may have `-` for `_`, as flags do.
pub(super) fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    let invalid = |error| Error::usage(format!("the request is not valid: {error}"), SEE_DOCS);
    let body = if body.trim_ascii().is_empty() { b"{}" } else { body };
    let object: serde_json::Map<_, _> = serde_json::from_slice(body).map_err(invalid)?;
    let count = object.len();
    let renamed = object.into_iter().map(|(name, value)| (name.replace('-', "_"), value));
    let object: serde_json::Map<_, _> = renamed.collect();
    if object.len() < count {
        return Err(Error::usage("the request has a field under both of its spellings", SEE_DOCS));
    }
    serde_json::from_value(object.into()).map_err(invalid)
}

pub(super) fn parse_job(body: &[u8]) -> Result<JobRequest> {
    let request: JobRequest = parse(body)?;
    match request.unknown.keys().next() {
        Some(name) => {
            Err(Error::usage(format!("the request has an unknown field {name:?}"), SEE_DOCS))
        }
        None => Ok(request),
    }
}

/// A disk to serve.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct AddRequest {
    /// An image, a block device or an NBD URI. A relative path starts at the server's folder.
    pub target: String,
    #[serde(default)]
    pub format: Option<Format>,
    #[serde(default)]
    pub read_only: bool,
    /// Make the image first, with this many bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// With `size`: make it encrypted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub encrypt: bool,
    /// Serve it over NBD on this socket alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub socket: Option<PathBuf>,
    /// Refuse it unless its last erase passed and a read-back agrees.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub require_erased: bool,
}

/// What is to open the header of an exported key.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct KeyRequest {
    /// One to eight, each in hexadecimal.
    pub passphrases: Vec<String>,
}

/// An exported key.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct KeyReply {
    /// A detached LUKS1 header, in hexadecimal.
    pub header: String,
    /// Why other programs read the disk's unwritten space as noise, if they do.
    pub why_unfilled: Option<String>,
}

/// How to stop serving a disk.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct RemoveRequest {
    /// Cut attached clients off.
    pub detach: bool,
}

impl RemoveRequest {
    /// Some programs cannot send a body with DELETE, so `?detach=true` does too.
    pub(super) fn parse(body: &[u8], query: Option<&str>) -> Result<Self> {
        let request: Self = parse(body)?;
        match query.unwrap_or_default() {
            "" | "detach=false" | "detach=0" => Ok(request),
            "detach" | "detach=true" | "detach=1" => Ok(Self { detach: true }),
            other => Err(Error::usage(format!("the query {other:?} is not understood"), SEE_DOCS)),
        }
    }
}

/// A raw ATA command.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
pub struct AtaRequest {
    command: u8,
    feature: u16,
    count: u16,
    lba: u64,
    device: u8,
    /// In hexadecimal.
    data: Option<String>,
}

impl AtaRequest {
    pub fn new(command: &Command, data_out: &[u8]) -> Self {
        let TaskFile { command, feature, count, lba, device } = command.encode();
        Self { command, feature, count, lba, device, data: Some(hex::encode(data_out)) }
    }

    /// The command, its transfer, and a buffer of that size holding any data for the drive.
    pub(super) fn decode(&self, sector_size: u32) -> Result<(Command, Transfer, Vec<u8>)> {
        let Self { command, feature, count, lba, device, .. } = *self;
        let command = Command::decode(TaskFile { command, feature, count, lba, device });
        let transfer = command.transfer(sector_size);
        let invalid = |cause: String| Err(Error::usage(cause, SEE_DOCS));
        // Masking an address down to its width would quietly aim at another sector.
        if !matches!(command, Command::Unknown(_)) && lba > command.width().max_lba() {
            return invalid(format!("lba {lba} is too large for {}", command.name()));
        }
        if transfer.bytes() > MAX_ATA_DATA {
            return invalid(format!("a raw command moves at most {MAX_ATA_DATA} bytes"));
        }
        match (transfer, hex::decode(self.data.as_deref().unwrap_or_default())) {
            (_, Err(_)) => invalid("data is not hexadecimal".into()),
            (Transfer::ToDrive(bytes), Ok(data)) if data.len() == bytes => {
                Ok((command, transfer, data))
            }
            (Transfer::ToDrive(bytes), Ok(data)) => invalid(format!(
                "{} takes {bytes} bytes of data, not {}",
                command.name(),
                data.len()
            )),
            (_, Ok(_)) => Ok((command, transfer, vec![0; transfer.bytes()])),
        }
    }
}

/// The drive's answer to a raw command.
#[derive(Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct AtaReply {
    pub status: u8,
    pub error: u8,
    pub count: u16,
    pub lba: u64,
    /// In hexadecimal; empty unless the drive sent data.
    pub data: String,
    pub job: Option<String>,
}
