//! The files that have yet to arrive: copies in `outbox/NAME/`, and their record `outbox/NAME.json`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::server::{self, Address, Server};
use crate::base::{self, Error, Result, durable};
use crate::job::StateDir;
use crate::report::{json_files_in, web};

const SCHEMA: &str = "nullproof.upload/1";
const FOLDER: &str = "outbox";
const MAX_RECORD_BYTES: u64 = 1 << 20;

/// Each file's name on the server, and its contents.
type Files = Vec<(String, Vec<u8>)>;

#[derive(Serialize, Deserialize)]
struct Record {
    schema: String,
    url: String,
    token_file: Option<PathBuf>,
    /// In the order of sending.
    files: Vec<String>,
}

/// Files that are sent together.
pub struct Parcel {
    server: Server,
    files: Arc<Files>,
    /// Its record, or why the state folder could not take it.
    kept: io::Result<PathBuf>,
}

impl Parcel {
    /// Puts the files into the outbox, so that no kill or failure from now on loses them.
    pub fn pack(state: &StateDir, server: &Server, files: Files) -> Self {
        let kept = keep(state, server, &files);
        Self { server: server.clone(), files: files.into(), kept }
    }

    /// Says whether it has arrived, and warns if not. Unless `go_on`, it hardly waits.
    pub fn send(self, go_on: &dyn Fn() -> bool) -> bool {
        let Err(error) = self.deliver(go_on) else { return true };
        let (name, address) = (self.files.last().map_or("", |it| &it.0), &self.server.address);
        let fate = match &self.kept {
            Ok(_) => "it waits for `nullproof upload`".into(),
            Err(why) => format!("nor can it wait in the state folder: {why}"),
        };
        tracing::warn!("cannot upload {name} to {address}: {error}; {fate}");
        false
    }

    fn deliver(&self, go_on: &dyn Fn() -> bool) -> io::Result<()> {
        let (server, files) = (self.server.clone(), self.files.clone());
        web::unless_stopped(go_on, move || {
            files.iter().try_for_each(|(name, contents)| server.put(name, contents))
        })?;
        if let Ok(record) = &self.kept {
            // If the record stays, the files are only sent once more.
            let _ = durable::remove(record).and_then(|()| fs::remove_dir_all(copies_of(record)));
        }
        Ok(())
    }
}

fn keep(state: &StateDir, server: &Server, files: &Files) -> io::Result<PathBuf> {
    let (time, unique) = (base::now().replace(['-', ':'], ""), base::random_bytes::<8>()?);
    let path = state.folder(FOLDER)?.join(format!("{time}-{}.json", hex::encode(unique)));
    let record = Record {
        schema: SCHEMA.into(),
        url: server.address.to_string(),
        token_file: server.token_file.clone().filter(|it| it.to_str().is_some()),
        files: files.iter().map(|(name, _)| name.clone()).collect(),
    };
    let copies = copies_of(&path);
    let copy = |(name, contents): &(String, Vec<u8>)| {
        durable::replace(&copies.join(name), contents, durable::SHARED)
    };
    let kept = fs::create_dir(&copies)
        .and_then(|()| files.iter().try_for_each(copy))
        .and_then(|()| durable::save(&path, &record));
    kept.map(|()| path).inspect_err(|_| _ = fs::remove_dir_all(&copies))
}

fn copies_of(record: &Path) -> PathBuf {
    record.with_extension("")
}

/// Sends all that waits, oldest first, and tells `sent` the address of each file that arrives.
/// An address or a token file that is given takes the place of the recorded one.
pub fn send_waiting(
    state: &StateDir,
    address: Option<&Address>,
    token_file: Option<&Path>,
    sent: impl Fn(String),
) -> Result<()> {
    let folder = state.path().join(FOLDER);
    let records = json_files_in(&folder).map_err(|error| {
        let cause = format!("cannot read {}: {error}", folder.display());
        Error::refused(cause, "run as the user who made it, or give another --state-dir")
    })?;
    let (mut away, mut troubles) = (BTreeMap::<String, String>::new(), Vec::new());
    for path in records {
        let parcel = match unpack(&path, address, token_file) {
            Ok(Some(parcel)) => parcel,
            Ok(None) => continue,
            Err(error) => {
                troubles.push(format!("{}: {error}", path.display()));
                continue;
            }
        };
        let url = parcel.server.address.to_string();
        if let Some(trouble) = away.get(&url) {
            troubles.push(trouble.clone());
        } else if let Err(error) = parcel.deliver(&|| true) {
            let trouble = format!("{url}: {error}");
            away.extend(server::may_pass(&error).then(|| (url, trouble.clone())));
            troubles.push(trouble);
        } else {
            parcel.files.iter().for_each(|(name, _)| sent(format!("{url}/{name}")));
        }
    }
    let count = troubles.len();
    troubles.sort();
    troubles.dedup();
    let waiting = if count == 1 { "upload still waits" } else { "uploads still wait" };
    match count {
        0 => Ok(()),
        _ => Err(Error::failed(
            format!("{count} {waiting} in {}: {}", folder.display(), troubles.join("; ")),
            "try again later, or give --upload-url and --upload-token-file",
        )),
    }
}

/// `None` if another program has sent it meanwhile.
fn unpack(
    path: &Path,
    address: Option<&Address>,
    token_file: Option<&Path>,
) -> io::Result<Option<Parcel>> {
    let Some(record) = durable::load::<Record>(path, SCHEMA, MAX_RECORD_BYTES)? else {
        return Ok(None);
    };
    let address =
        address.cloned().map_or_else(|| record.url.parse(), Ok).map_err(io::Error::other)?;
    // A token goes only to the server that it was given for.
    let own_token = record.token_file.as_deref().filter(|_| address.to_string() == record.url);
    let server = Server::new(address, token_file.or(own_token))
        .map_err(|error| io::Error::other(error.cause().to_owned()))?;
    let read = |name: String| match name.contains('/') {
        true => Err(io::Error::other("it names a file outside its folder")),
        false => fs::read(copies_of(path).join(&name)).map(|contents| (name, contents)),
    };
    let files = record.files.into_iter().map(read).collect::<io::Result<Files>>()?;
    Ok(Some(Parcel { server, files: files.into(), kept: Ok(path.into()) }))
}
