use std::io::{self, Write};
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use crate::base::{Error, Result, durable, text};
use crate::cli::exit::Exit;
use crate::cli::terminal::output;
use crate::serve::control::{Client, KeyRequest};

const MAX_PASSPHRASE_BYTES: u64 = 8 << 10;

/// Write a LUKS header with which QEMU and cryptsetup read an encrypted disk
#[derive(clap::Args)]
#[command(after_help = "\
The export stays on record. The disk's next erase overwrites the file too, and cannot make its
backups unreadable. Other programs read unwritten space as noise, so the server fills that with
encrypted zeros, and the file is no longer thin.

Example:
  nullproof export-key --control ctl.sock vm-7f3a --header vm.luks --passphrase-file secret")]
pub struct Args {
    /// The server's control socket
    #[arg(long, value_name = "PATH")]
    control: PathBuf,
    /// The disk's name in the server
    name: String,
    /// The file to make
    #[arg(long, value_name = "FILE")]
    header: PathBuf,
    /// The header opens with this file's line, and with the whole file as cryptsetup reads it
    #[arg(long, value_name = "FILE")]
    passphrase_file: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let passphrases = passphrases(&self.passphrase_file).map_err(|error| {
            let cause = format!("cannot use {}: {error}", self.passphrase_file.display());
            Error::usage(cause, "put a passphrase in it")
        })?;
        let unwritable =
            |error: io::Error| format!("cannot write {}: {error}", self.header.display());
        // Before the key counts as exported.
        let staged = match self.header.symlink_metadata() {
            Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
            Err(_) => durable::stage(&self.header, &[], durable::PRIVATE),
        };
        let staged =
            staged.map_err(|error| Error::refused(unwritable(error), "name a new file"))?;
        let request =
            KeyRequest { passphrases: passphrases.iter().map(|it| hex::encode(&**it)).collect() };
        let reply = Client::new(&self.control, &self.name)?.export_key(&request)?;
        let store = || {
            staged.as_file().write_all(&hex::decode(&reply.header).map_err(io::Error::other)?)?;
            staged.as_file().sync_all()?;
            staged.persist_noclobber(&self.header)?;
            durable::sync_folder_of(&self.header)
        };
        store()
            .map_err(|error| Error::failed(unwritable(error), "make room, and export it again"))?;
        output::line(format!("{} opens {}.", self.header.display(), self.name));
        if let Some(why) = reply.why_unfilled {
            output::warning(format!(
                "other programs will read unwritten space as noise, since it could not be filled: \
                 {why}; export it again later, or copy the disk over NBD"
            ));
        }
        Ok(Exit::Passed)
    }
}

/// QEMU and cryptsetup count a file's last newline, which nobody types.
fn passphrases(file: &Path) -> io::Result<Vec<Zeroizing<Vec<u8>>>> {
    let whole = Zeroizing::new(durable::read_limited(file, MAX_PASSPHRASE_BYTES)?);
    if whole.trim_ascii().is_empty() {
        return Err(io::Error::other("it is empty"));
    }
    let text = text::decode(&whole).ok();
    let mut lines = text.iter().flat_map(|text| text.lines()).filter(|line| !line.is_empty());
    let line = lines.next().filter(|line| lines.next().is_none() && line.as_bytes() != *whole);
    let line = line.map(|line| Zeroizing::new(line.as_bytes().to_vec()));
    Ok([whole].into_iter().chain(line).collect())
}
