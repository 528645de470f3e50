//! An open disk: one medium, and the erase methods that it offers.

use std::any::Any;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::ata::Ata;
use super::barrier::Barrier;
use super::guest::GuestOrder;
use super::host::Host;
use super::mmc::Mmc;
use super::nvme::Nvme;
use super::scsi::Scsi;
use super::{
    Erasure, Medium, Method, PassWriter, Recovery, Request, Session, Undo, Unlock, disk_key, luks,
};
use crate::base::{Error, Obstacle, Result};
use crate::drive::Disk;
use crate::drive::ata::{Drive, passthrough};
use crate::drive::nvme::{self, Opened};
use crate::drive::{mmc, scsi};
use crate::emulate::ata::{self as emulate, Emulated};
use crate::finding::{DeviceLimit, Doubt, KeyLimit, Limit, StorageLimit};
use crate::store::device::claim::shown;
use crate::store::device::remarks;
use crate::store::device::thin::DeviceOverwrite;
use crate::store::encrypted::Encrypted;
use crate::store::{self, Access, Format, Kind, MediumId, Origin, Store};

#[derive(Clone)]
pub struct OpenDisk {
    pub medium: Arc<dyn Medium>,
    barriers: Vec<Barrier>,
    /// It was opened with [`Access::Evidence`].
    pub is_evidence: bool,
    /// A digest of what its mapfile leaves out, if it was opened with one.
    pub mapfile: Option<String>,
    /// What clients reach: the medium's own ATA drive, or else the front.
    pub ata: Arc<dyn Drive>,
    /// Answers clients' ATA commands for a medium that takes none. It never describes the disk.
    pub front: Option<Arc<Emulated>>,
}

impl OpenDisk {
    pub fn of_ata(drive: Arc<dyn Drive>) -> Self {
        let (medium, barriers) = (Arc::new(Ata(drive.clone())), Vec::new());
        Self { medium, barriers, is_evidence: false, mapfile: None, ata: drive, front: None }
    }

    /// An image is an ATA disk. Any other store is overwritten by the host.
    pub fn of_store(store: Arc<dyn Store>, access: Access) -> Result<Self> {
        match store.origin().kind {
            Kind::Image => emulate::open(store, access).map(Self::of_ata),
            _ => Self::behind_front(Host(store.clone()), store, access),
        }
    }

    pub fn of_nvme(device: nvme::Device, access: Access) -> Result<Self> {
        let node = device.node.clone();
        Self::behind_front(Nvme(device), node, access)
    }

    pub fn of_scsi(drive: scsi::Drive, node: Arc<dyn Store>, access: Access) -> Result<Self> {
        Self::behind_front(Scsi(drive), node, access)
    }

    /// Clients read and write through `node`.
    fn behind_front(
        medium: impl Medium + 'static,
        node: Arc<dyn Store>,
        access: Access,
    ) -> Result<Self> {
        let front = emulate::front(node, access)?;
        let (medium, barriers) = (Arc::new(medium), Vec::new());
        Ok(Self {
            medium,
            barriers,
            is_evidence: false,
            mapfile: None,
            ata: front.clone(),
            front: Some(front),
        })
    }

    pub(super) fn with(mut self, barrier: impl Into<Option<Barrier>>) -> Self {
        self.barriers.splice(..0, barrier.into());
        self
    }

    pub fn store(&self) -> &dyn Store {
        self.medium.store()
    }

    pub fn origin(&self) -> &Origin {
        self.store().origin()
    }

    pub fn describe(&self) -> Result<Disk> {
        self.medium.describe()
    }

    /// `None` for any other disk.
    pub fn encrypted(&self) -> Option<&Encrypted> {
        (self.store() as &dyn Any).downcast_ref()
    }

    /// What a block device says of itself, for `drive::inventory::list`. It changes nothing.
    pub fn describe_device(node: &Path) -> Result<Disk> {
        open(node.as_os_str(), Some(Format::Raw), Access::Inspect)?.describe()
    }

    /// See [`Medium::session`].
    pub fn session(&self, unlock: &Unlock) -> Result<Box<dyn Session + '_>> {
        if self.is_evidence && (unlock.credential.is_some() || unlock.restore_dco) {
            return Err(Error::usage(
                "--evidence changes nothing in the drive, so it takes no password and removes no limit",
                "leave out either --evidence, or the password and --restore-dco",
            ));
        }
        self.medium.session(unlock)
    }

    /// What the way in which it is attached, and was opened, adds to the limits of any run.
    pub fn limits(&self) -> Vec<Limit> {
        let origin = self.origin();
        let is_protected = origin.is_protected;
        let mut limits =
            Vec::from_iter(self.is_evidence.then_some(Limit::Evidence { is_protected }));
        if let Some(disk) = origin.sysfs().map(|device| device.disk()) {
            let of_area = mmc::card_of(&disk).map(|card| DeviceLimit::OneArea(shown(&card.node())));
            let of_names = remarks::of_names(&disk, origin.kind == Kind::Ata);
            let found = [of_names, remarks::of_zones(&disk), of_area];
            limits.extend(found.into_iter().flatten().map(Limit::from));
        }
        limits
    }

    /// A write blocker that lets no question through may stand before a drive that hides sectors.
    pub fn doubt(&self) -> Option<Doubt> {
        let why = match self.barriers.last().filter(|_| self.is_evidence)? {
            Barrier::NoPassThrough(why) => why.cause(),
            _ => return None,
        };
        Some(Doubt::HiddenCapacityUnknown(why.into()))
    }

    /// Settles the method, and refuses an erase that is known to fail. It changes nothing.
    pub fn plan(&self, request: &Request) -> Result<Erasure<'_>> {
        if request.passes.is_some() || request.resume {
            return self.plan_passes(request);
        }
        if let Some((order, front)) = request.order.as_ref().zip(self.front.as_deref()) {
            // A client asked for its command and no more, so hidden capacity stays.
            let overwrite =
                Request { method: Method::Overwrite, keep_dco: true, ..Request::default() };
            let (mut offer, eraser) = self.medium.eraser(&overwrite)?;
            let guest = GuestOrder::new(front, order, &mut offer)?;
            return Ok(Erasure::new((offer, eraser), self.store(), Some(guest)));
        }
        match (self.encrypted(), request.method) {
            (Some(image), Method::Auto | Method::DiskKey) if request.order.is_none() => {
                let eraser = disk_key::eraser(&*self.medium, image, request)?;
                return Ok(Erasure::new(eraser, self.store(), None));
            }
            (None, Method::DiskKey) => {
                let cause = "disk-key is for a disk that `nullproof create --encrypt` made";
                let refusal = Error::refused(cause, "leave out --method and --format");
                return Err(refusal.because(Obstacle::Unsupported));
            }
            _ => {}
        }
        self.barriers.iter().try_for_each(|barrier| barrier.check(request.method))?;
        let (mut offer, eraser) = match request.method {
            Method::LuksKeys => luks::eraser(&*self.medium)?,
            _ => self.medium.eraser(request)?,
        };
        let has_key = self.origin().image.as_deref().is_some_and(store::encrypted::is_labelled);
        offer.limits.extend(has_key.then(|| KeyLimit::KeyKept.into()));
        // Whatever command an image's drive gets, the host overwrites its files.
        if self.origin().kind == Kind::Image && offer.first_bytes().is_none() {
            offer.warnings.extend(DeviceOverwrite::plan(self.store())?.warnings);
        }
        Ok(Erasure::new((offer, eraser), self.store(), None))
    }

    fn plan_passes(&self, request: &Request) -> Result<Erasure<'_>> {
        let unsupported =
            |cause: String, remedy| Error::refused(cause, remedy).because(Obstacle::Unsupported);
        let Request { method, passes, resume, .. } = request;
        if !matches!(method, Method::Auto | Method::Overwrite) {
            let flag = if *resume { "--resume" } else { "--passes" };
            let cause = format!("{flag} is for an overwrite by the host, and not for {method}");
            return Err(Error::usage(cause, format!("leave out the method, or {flag}")));
        }
        let overwrite =
            Request { method: Method::Overwrite, passes: None, resume: false, ..request.clone() };
        let mut erasure = self.plan(&overwrite)?;
        if passes.as_ref().is_some_and(|it| it.list().len() > 1) {
            if !self.origin().is_plain_bytes() {
                return Err(unsupported(
                    "passes over this image's disk would miss the rest of its files".into(),
                    "leave out --passes, or erase each of its files with --format raw",
                ));
            }
            if erasure.offer().limits.contains(&StorageLimit::ThinVolume.into()) {
                let cause = "a pattern would fill this thin volume's pool".into();
                return Err(unsupported(cause, "leave out --passes"));
            }
        }
        erasure.write_passes(PassWriter::new(passes.clone()));
        Ok(erasure)
    }

    /// See [`Medium::recover`].
    pub fn recover(&self, undo: &Undo) -> Result<Recovery> {
        match self.barriers.last() {
            Some(Barrier::NoPassThrough(why)) if undo.temporary_password => Err(why.clone()),
            Some(Barrier::NoPassThrough(why)) => {
                Ok(vec![format!("The drive's password could not be checked: {}.", why.cause())])
            }
            _ => self.medium.recover(undo),
        }
    }
}

/// Opens an image, a block device or an NBD URI, and locks it as `access` demands.
pub fn open(target: &OsStr, format: Option<Format>, access: Access) -> Result<OpenDisk> {
    open_among(target, format, access, &[])
}

/// [`open`], where the user has also `named` these files, in which an image may keep its data.
pub fn open_among(
    target: &OsStr,
    format: Option<Format>,
    access: Access,
    named: &[MediumId],
) -> Result<OpenDisk> {
    let store = store::open_among(target, format, access, named)?;
    let disk = match nvme::open(&store, access)? {
        Opened::Namespace(device) => OpenDisk::of_nvme(*device, access)?,
        Opened::Forbidden(all_paths) => {
            if access == Access::Erase {
                let location = &store.origin().location;
                tracing::warn!("without CAP_SYS_ADMIN, {location} can only be overwritten");
            }
            OpenDisk::behind_front(Host(all_paths), store, access)?.with(Barrier::NoPrivilege)
        }
        Opened::NotNvme => {
            let on_usb = Barrier::if_on_usb(store.origin());
            open_other(store, access)?.with(on_usb)
        }
    };
    Ok(OpenDisk { is_evidence: access == Access::Evidence, ..disk })
}

/// Opens a copy that GNU ddrescue made. Only its bytes count, so no drive is asked for more.
pub fn open_rescued(
    target: &OsStr,
    format: Option<Format>,
    access: Access,
    mapfile: &Path,
) -> Result<OpenDisk> {
    let copy = store::open(target, format, access)?;
    let (rescued, digest) = store::evidence::with_mapfile(copy, mapfile)?;
    let disk = OpenDisk::of_store(rescued, access)?;
    Ok(OpenDisk { is_evidence: access == Access::Evidence, mapfile: Some(digest), ..disk })
}

fn open_other(store: Arc<dyn Store>, access: Access) -> Result<OpenDisk> {
    if let Some(card) = mmc::open(&store, access)? {
        return OpenDisk::behind_front(Mmc(card), store, access);
    }
    match passthrough::open(&store, access) {
        Ok(Some(drive)) => Ok(OpenDisk::of_ata(drive)),
        Ok(None) => match scsi::open(&store, access)? {
            Some(drive) => OpenDisk::of_scsi(drive, store, access),
            None if access == Access::Inspect => OpenDisk::of_store(store, access),
            None => scsi::check_started(&*store).and_then(|()| OpenDisk::of_store(store, access)),
        },
        Err(why) if why.obstacle() == Some(Obstacle::Bridge) => {
            Ok(OpenDisk::of_store(store, access)?.with(Barrier::NoPassThrough(why)))
        }
        Err(refusal) => Err(refusal),
    }
}
