//! The disk that a socket's path was last given to, by any server of one state folder.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Export;
use super::added::{cannot_record, key_of, retired};
use super::names::{FOLDER, unreadable};
use crate::base::{Result, durable};
use crate::job::StateDir;

const SCHEMA: &str = "nullproof.socket/1";

#[derive(Serialize, Deserialize)]
struct Stored {
    schema: String,
    name: String,
    serial: String,
}

pub struct SocketOwner<'a> {
    state: &'a StateDir,
    file: PathBuf,
}

impl<'a> SocketOwner<'a> {
    pub fn of(state: &'a StateDir, socket: &Path) -> Self {
        Self { state, file: state.path().join(FOLDER).join(format!("{}.socket", key_of(socket).1)) }
    }

    pub fn set(&self, export: &Export) -> Result<()> {
        let (name, serial) = (export.name.clone(), export.origin.serial.clone());
        let stored = Stored { schema: SCHEMA.into(), name, serial };
        let saved = self.state.folder(FOLDER).and_then(|_| durable::save(&self.file, &stored));
        saved.map_err(|error| cannot_record(&self.file, &error))
    }

    pub fn check_is(&self, export: &Export) -> Result<()> {
        let stored = durable::load::<Stored>(&self.file, SCHEMA, 1 << 16);
        match stored.map_err(|error| unreadable(&self.file, &error))? {
            Some(last) if (&last.name, &last.serial) != (&export.name, &export.origin.serial) => {
                Err(retired(&format!("its socket has since been given to {}", last.name)))
            }
            _ => Ok(()),
        }
    }
}
