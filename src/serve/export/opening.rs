//! Opens a disk for a server, and gives it its place among the others.

use std::path::Path;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::added::{AddedDisk, Shape, key_of, retired};
use super::names::Tenancy;
use super::overlap::Whereabouts;
use super::registry::Served;
use super::set::{MAX_DISKS, OwnSocket};
use super::{DiskSpec, Export, Exports, Policy, reach};
use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::job::ReportStore;
use crate::sanitize::{self, OpenDisk};
use crate::serve::errors::stopping;
use crate::serve::socket;
use crate::store::{Access, Format, Store, encrypted};

impl Exports {
    pub(super) fn under_policy(&self, disk: &DiskSpec) -> DiskSpec {
        DiskSpec { read_only: disk.read_only || self.policy.read_only, ..disk.clone() }
    }

    /// Opens a disk that shares no bytes with another. No client reaches it yet.
    pub(super) fn open_one(&self, spec: &DiskSpec, number: u32) -> Result<Served> {
        let disk = &self.under_policy(spec);
        // Before connecting, because a server that takes one client would keep us waiting.
        let whereabouts = Whereabouts::of(disk);
        self.check_apart(&whereabouts)?;
        // The lock that stands in the way may be our own.
        let explain = |error| self.check_apart(&Whereabouts::inspect(disk)).err().unwrap_or(error);
        let open = self.open_disk(disk, access_for(disk)).map_err(explain)?;
        let whereabouts = whereabouts.with_origin(open.origin());
        self.check_apart(&whereabouts)?;
        self.serve(open, spec, number, whereabouts)
    }

    fn serve(
        &self,
        open: OpenDisk,
        spec: &DiskSpec,
        number: u32,
        at: Whereabouts,
    ) -> Result<Served> {
        let policy = Policy {
            read_only: self.under_policy(spec).read_only,
            own_socket: spec.socket.clone(),
            reports: ReportStore {
                served_as: Some(spec.name.clone()),
                ..self.policy.reports.clone()
            },
            ..self.policy.clone()
        };
        let export =
            Export::new(&spec.name, number, open, policy, self.jobs.clone(), self.this.clone())?;
        Ok(Served { export, spec: spec.clone(), whereabouts: at, socket: None })
    }

    /// Serves one drive that is open already, as `disk`.
    #[cfg(any(test, fuzzing))]
    #[allow(clippy::unwrap_used)]
    pub fn of(
        drive: Arc<dyn crate::drive::ata::Drive>,
        read_only: bool,
        state: &Path,
    ) -> Arc<Self> {
        let reports = ReportStore::new(crate::job::StateDir::locate(Some(state.into())).unwrap());
        let all =
            Self::new(Policy { read_only, ..Policy::plain(reports) }, Default::default(), None);
        let spec = DiskSpec { name: "disk".into(), ..DiskSpec::default() };
        let number = *all.default.get_or_init(|| all.take_number());
        all.insert(
            all.serve(OpenDisk::of_ata(drive), &spec, number, Whereabouts::default()).unwrap(),
        );
        all
    }

    /// An encrypted image is never served as raw bytes, and only with a key from our own folder.
    pub(super) fn open_disk(&self, disk: &DiskSpec, access: Access) -> Result<OpenDisk> {
        let path = Path::new(&disk.target);
        let decrypt = |is_stated| {
            let image = encrypted::open(path, Some(self.key_dir()?), is_stated, access)?;
            let is_a_copy = image.key_record().image_serial != image.origin().serial;
            if is_a_copy && disk.format == Some(Format::Raw) {
                let cause = format!("{} is a copy of an encrypted disk", image.origin().location);
                let remedy = "leave out --format to restore it, or erase it without the server";
                return Err(Error::refused(cause, remedy).because(Obstacle::Unsupported));
            }
            OpenDisk::of_store(Arc::new(image), access)
        };
        let open = match disk.format {
            None | Some(Format::Raw) if encrypted::is_labelled(path) => decrypt(false),
            Some(Format::Encrypted) => decrypt(true),
            format => sanitize::open(&disk.target, format, access),
        }?;
        reach::check(open.origin(), &self.policy).map(|()| open)
    }

    pub(super) fn key_dir(&self) -> Result<&Path> {
        self.policy.key_dir.as_deref().ok_or_else(|| {
            let cause = "an encrypted disk needs a folder for its key, and the server has none";
            Error::refused(cause, "start the server with --key-dir").because(Obstacle::KeyMissing)
        })
    }

    /// The checks that came before opening the disk, again, and its socket. Hold `added`.
    pub(super) fn make_room(&self, mut served: Served) -> Result<Served> {
        self.check_room_for(&served.spec.name)?;
        self.check_apart(&served.whereabouts)?;
        if let Some(path) = &served.spec.socket {
            if self.policy.sockets.iter().any(|own| key_of(own) == key_of(path)) {
                let cause = format!("{} is a socket of the whole server", path.display());
                return Err(Error::refused(cause, "choose another").because(Obstacle::Taken));
            }
            let (listener, file) = socket::bind(path, &self.policy.socket_access)?;
            let (open, closed) = oneshot::channel();
            // Until the disk is among the others, its socket leads to none.
            let _ =
                self.new_sockets.send(OwnSocket { listener, disk: served.export.number, closed });
            served.socket = Some((file, open));
        }
        Ok(served)
    }

    pub(super) fn check_apart(&self, new: &Whereabouts) -> Result<()> {
        self.served.read().check_apart(new)
    }

    pub(super) fn check_room_for(&self, name: &str) -> Result<()> {
        if self.is_stopping() {
            Err(stopping())
        } else if let Some(other) = self.find(name) {
            let cause = format!("the name {name} is taken by {}", other.origin.location);
            let remedy = "choose another name, or remove that disk first";
            Err(Error::refused(cause, remedy).because(Obstacle::Taken))
        } else if self.served.read().all().len() >= MAX_DISKS {
            let cause = format!("the server has its limit of {MAX_DISKS} disks");
            let remedy = "remove one, or start another server";
            Err(Error::refused(cause, remedy).because(Obstacle::NoRoom))
        } else {
            Ok(())
        }
    }

    pub(super) fn insert(&self, new: Served) {
        tracing::info!("serving {} as {}", new.export.origin.location, new.export.name);
        self.missing.lock().remove(&new.export.name);
        self.served.write().insert(new);
    }
}

pub(super) fn access_for(disk: &DiskSpec) -> Access {
    if disk.read_only { Access::Read } else { Access::Write }
}

impl Export {
    pub(super) fn tenancy(&self, is_of_command_line: bool) -> Result<Tenancy> {
        Ok(Tenancy::new(
            &self.name,
            self.policy.read_only,
            is_of_command_line,
            self.open()?.origin(),
        ))
    }

    /// Makes an encrypted image that was restored or moved the one that its key belongs to.
    pub(super) fn adopt_key(&self) -> Result<()> {
        let open = self.open()?;
        let image = open.encrypted().filter(|_| !self.policy.read_only);
        image.map_or(Ok(()), |image| image.adopt_key()).map_err(|error| {
            let cause = format!("cannot record that {} has its key: {error}", self.origin.location);
            Error::refused(cause, "make its folder and the key folder writable")
        })
    }

    /// Refuses an encrypted image whose key belongs to a file in another place.
    pub(super) fn check_key_is_its_own(&self) -> Result<()> {
        let (open, own) = (self.open()?, &self.origin);
        let record = open.encrypted().map(|image| image.key_record());
        match record.filter(|it| it.image_serial != own.serial && it.image != own.location) {
            Some(other) => Err(retired(&format!("it has the key of {}", printable(&other.image)))),
            None => Ok(()),
        }
    }

    /// What the list of added disks keeps of it. The paths of `spec` are absolute.
    pub(super) fn as_added(&self, spec: &DiskSpec) -> Result<AddedDisk> {
        let open = self.open()?;
        Ok(AddedDisk {
            name: self.name.clone(),
            target: spec.target.to_string_lossy().into_owned(),
            format: self.origin.format,
            read_only: spec.read_only,
            serial: self.disk().serial,
            socket: spec.socket.clone(),
            shape: Some(Shape::of(&open)),
            retired: None,
        })
    }
}
