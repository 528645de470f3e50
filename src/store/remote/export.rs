//! A remote export as a target.

use std::fs::File;
use std::io;
use std::ops::Range;

use super::handshake::cannot_connect;
use super::{Client, Uri};
use crate::base::{Error, Result};
use crate::finding::{ImageLimit, Limit, StorageLimit};
use crate::store::blocks;
use crate::store::device::identity::derived_serial;
use crate::store::image::container::Container;
use crate::store::{
    Access, Blocks, Contents, DiskFile, Kind, Leftovers, Origin, OverwriteLog, Progress, Purpose,
    Store, WriteCount, Zeroing,
};
use crate::wire::nbd::option::flag;

pub struct Remote {
    client: Client,
    writable: bool,
    origin: Origin,
    overwrite_log: OverwriteLog,
    as_raw: Option<ImageLimit>,
}

impl Remote {
    pub fn open(uri: &Uri, access: Access) -> Result<Self> {
        let location = uri.to_string();
        let client = Client::connect_to_remote(uri, access);
        let client = client.map_err(|error| cannot_connect(&location, &error))?;
        let export = client.description().clone();
        let refuse = |why, remedy| Err(Error::refused(format!("{location} is {why}"), remedy));
        if export.size == 0 || i64::try_from(export.size).is_err() {
            return refuse("empty, or of an impossible size", "check what the server exports");
        }
        if client.is_read_only() && access.writes() {
            return refuse("a read-only export", "export it writable");
        }
        let serial = derived_serial("NBD", &format!("{} {}", uri.without_tls(), export.size));
        let mut remote = Self {
            writable: access.writes(),
            origin: Origin {
                rotational: export.has(flag::ROTATIONAL).then_some(true),
                is_protected: client.is_read_only(),
                ..Origin::elsewhere(Kind::Nbd, location, "NBD export", serial)
            },
            client,
            overwrite_log: OverwriteLog::default(),
            as_raw: None,
        };
        remote.as_raw = Container::limit_of(&remote);
        Ok(remote)
    }
}

/// It shows no extents, so a read-back never trusts the map by which the erase skipped holes.
impl Blocks for Remote {
    fn size(&self) -> u64 {
        self.client.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.client.read_at(buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.client.read_back(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.client.write_at(data, offset)
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.client.write_zeroes(range, how)
    }

    fn flush(&self) -> io::Result<()> {
        self.client.flush()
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
        self.client.overwrite(range, contents, progress, &self.overwrite_log)
    }

    fn stop_waiting(&self) {
        self.client.stop_waiting();
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    /// After a trim the protocol lets a range read as anything, which would undo the proof.
    fn reclaim(&self, _: Range<u64>) -> io::Result<()> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "a remote export is never trimmed"))
    }

    fn limits(&self, purpose: Purpose) -> Vec<Limit> {
        let mut limits = vec![StorageLimit::RemoteServer];
        let export = self.client.description();
        limits.extend((purpose == Purpose::Erase).then_some(match export.allocation {
            Some(_) => StorageLimit::RemoteHolesSkipped,
            None => StorageLimit::RemoteWithoutMap,
        }));
        limits.extend([StorageLimit::RemoteSizeAsOpened, StorageLimit::RemoteOneConnection]);
        if self.writable && !export.has(flag::FLUSH) {
            limits.push(StorageLimit::RemoteWithoutFlush);
        }
        let as_raw = self.as_raw.clone().map(Limit::from);
        limits.into_iter().map(Limit::from).chain(as_raw).collect()
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.client.check()?;
        match self.client.present_size()?.filter(|now| *now != self.size()) {
            Some(now) => Err(blocks::resized(self.size(), now)),
            None => Ok(()),
        }
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.flush()
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        Ok(())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn is_in_memory(&self) -> bool {
        false
    }

    fn uses_page_cache(&self) -> bool {
        false
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        let why = "an NBD server does not tell of its other clients";
        Ok(WriteCount::Unobservable(StorageLimit::WritesUnseen(why).into()))
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
