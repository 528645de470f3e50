//! An export of someone else's NBD server.

mod connection;
mod transfer;
mod uri;

use std::io::{self, Write};
use std::ops::Range;

use parking_lot::Mutex;

use super::blocks::{self, FlushGuard, check_range, span};
use super::image::container::Container;
use super::overwrite::Overwrite;
use super::{
    Access, Blocks, Contents, Kind, Origin, OverwriteLog, Progress, Purpose, Store, Zeroing,
};
use crate::base::{Error, Result};
use crate::store::device::identity::derived_serial;
use connection::Connection;
use transfer::Transfers;
pub use uri::Uri;

const AT_ITS_WORD: &str = "The remote NBD server was taken at its word. Its caches, what it does \
    with overwritten data (container files, snapshots, compression) and its other clients cannot \
    be seen from here.";
const NO_FLUSH: &str = "The server offers no flush, so writes may not have reached its medium.";

pub struct Remote {
    /// Over one connection, because many servers take only one client.
    transfers: Mutex<Transfers>,
    origin: Origin,
    size: u64,
    writable: bool,
    can_flush: bool,
    flushes: FlushGuard,
    overwrite_log: OverwriteLog,
    container: Option<Container>,
}

impl Remote {
    pub fn open(uri: &Uri, access: Access) -> Result<Self> {
        let location = uri.to_string();
        let (connection, export) =
            Connection::open(uri).map_err(|error| cannot_connect(&location, &error))?;
        let refuse = |why, remedy| Err(Error::refused(format!("{location} is {why}"), remedy));
        if export.size == 0 || i64::try_from(export.size).is_err() {
            return refuse("empty, or of an impossible size", "check what the server exports");
        }
        if export.readonly && access.writes() {
            return refuse("a read-only export", "export it writable");
        }
        let mut remote = Self {
            transfers: Mutex::new(Transfers::new(connection, export.size)),
            origin: Origin {
                kind: Kind::Nbd,
                serial: derived_serial("NBD", &format!("{location} {}", export.size)),
                beneath: Vec::new(),
                location,
                image: None,
                medium: None,
                format: None,
                model: "NBD export".into(),
                wwn: None,
                files: Vec::new(),
                sector_size: 512,
                physical_sector_size: 512,
                rotational: export.rotational.then_some(true),
            },
            size: export.size,
            writable: access.writes(),
            can_flush: export.send_flush,
            flushes: FlushGuard::default(),
            overwrite_log: OverwriteLog::default(),
            container: None,
        };
        // An unreadable sector is for the read-back to report.
        remote.container = Container::recognise(&remote).unwrap_or_default();
        Ok(remote)
    }
}

fn cannot_connect(location: &str, error: &io::Error) -> Error {
    let (why, remedy) = match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => (
            "the server hung up".into(),
            "check the export's name with `nbdinfo --list`, and that the server needs no TLS",
        ),
        io::ErrorKind::WouldBlock => (
            "the server does not answer".into(),
            "check that it is an NBD server, and not busy with its one client",
        ),
        _ => (error.to_string(), "check the address, and that an NBD server listens there"),
    };
    Error::refused(format!("cannot connect to {location}: {why}"), remedy)
}

impl Blocks for Remote {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size)?;
        self.transfers.lock().read(buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, data), self.size)?;
        blocks::check_writable(self.writable)?;
        self.transfers.lock().write(data, offset)
    }

    /// Sends real zeros: a server may answer trim and write-zeroes by only unmapping.
    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        check_range(&range, self.size)?;
        if how.fast_only {
            return Err(io::ErrorKind::Unsupported.into());
        }
        blocks::write_plain_zeros(self, range)
    }

    fn flush(&self) -> io::Result<()> {
        self.flushes.run(|| match self.writable && self.can_flush {
            true => self.transfers.lock().connection.request(0, Write::flush),
            false => self.transfers.lock().connection.check(),
        })
    }
}

impl Store for Remote {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        check_range(&range, self.size)?;
        let (total, write) = (range.end - range.start, &|data: &[u8], at| self.write_at(data, at));
        Overwrite { contents, total, in_flight: 1, progress, write, log: &self.overwrite_log }
            .run_over(range)?;
        self.flush()
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    /// After a trim the protocol lets a range read as anything, which would undo the proof.
    fn reclaim(&self, _: Range<u64>) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "a remote export is never trimmed"))
    }

    fn limits(&self, _: Purpose) -> Vec<String> {
        let mut limits = vec![AT_ITS_WORD.to_owned()];
        limits.extend((self.writable && !self.can_flush).then(|| NO_FLUSH.to_owned()));
        limits.extend(self.container.map(Container::limit));
        limits
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.transfers.lock().connection.check()
    }
}
