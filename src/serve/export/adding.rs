//! `add` and `create`: another disk for a running server.

use std::path::Path;
use std::sync::Arc;

use super::added::AddedDisk;
use super::names::ServedBefore;
use super::opening::access_for;
use super::overlap::Whereabouts;
use super::registry::Served;
use super::served_disk::Owner;
use super::socket_owner::SocketOwner;
use super::{DiskSpec, Export, Exports, name};
use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::job::{self, VerifyOptions};
use crate::report::Verdict;
use crate::store::remote::absolute_target;
use crate::store::{self, Access, FileRole, Format, Kind, MediumId, encrypted};
use crate::verify::{Mode, ReadBack};

impl Exports {
    /// Serves another disk, now and after a restart. `false` if just that disk is served already.
    pub fn add(&self, disk: DiskSpec, require_erased: bool) -> Result<(Arc<Export>, bool)> {
        let disk = checked(disk)?;
        if let Some((export, spec)) = self.served_as(&disk) {
            return self.add_again(&export, &spec, require_erased).map(|()| (export, false));
        }
        self.check_room_for(&disk.name)?;
        let served = self.open_one(&disk, self.take_number())?;
        let export = served.export.clone();
        self.check_shows_no_tenant(&export)?;
        if require_erased {
            // Its job may hold on to it a moment longer, and it is to be free at once.
            check_erased(&export).inspect_err(|_| drop(export.close(false)))?;
        }
        let (mut added, state) = (self.added.lock(), &self.policy.reports.state);
        let served = self.make_room(served)?;
        // First, so that no kill leaves an earlier name with the bytes.
        export.tenancy(false)?.record(state)?;
        self.note_name_given(&disk)?;
        disk.socket.iter().try_for_each(|path| SocketOwner::of(state, path).set(&export))?;
        export.adopt_key()?;
        added.set(&disk.name, Some(export.as_added(&disk)?))?;
        self.insert(served);
        Ok((export, true))
    }

    /// Makes an empty image of `size` bytes, and adds it.
    pub fn create(&self, disk: DiskSpec, size: u64, encrypt: bool) -> Result<Arc<Export>> {
        let (disk, format) =
            (checked(disk)?, if encrypt { Format::Encrypted } else { Format::Raw });
        let is_remote = store::remote_addresses(&disk.target).is_some();
        if is_remote || disk.format.is_some_and(|asked| ![format, Format::Raw].contains(&asked)) {
            let cause = "only a raw or an encrypted image file can be created";
            return Err(Error::usage(cause, "make any other with its own tools, and add it"));
        }
        if self.under_policy(&disk).read_only {
            let refusal = Error::refused("a new disk cannot be read-only", "add one that exists");
            return Err(refusal.because(Obstacle::ReadOnly));
        }
        self.check_room_for(&disk.name)?;
        let key_dir = encrypt.then(|| self.key_dir()).transpose()?;
        let image = encrypted::create(disk.target.as_ref(), size, key_dir)?;
        let (export, _) = self.add(DiskSpec { format: Some(format), ..disk }, false)?;
        image.keep();
        Ok(export)
    }

    /// A name of the command line does not return once it has stood for anything else.
    fn note_name_given(&self, disk: &DiskSpec) -> Result<()> {
        let named = self.named.get().and_then(|all| all.iter().find(|it| it.name == disk.name));
        let Some(named) = named else { return Ok(()) };
        let is_same = absolute_target(&named.target).is_ok_and(|target| *target == disk.target);
        let state = &self.policy.reports.state;
        ServedBefore::of(state, named).note_given_away(state, !is_same || disk.socket.is_some())
    }

    /// The disk that is served just as `asked`, and how it was asked for then.
    fn served_as(&self, asked: &DiskSpec) -> Option<(Arc<Export>, DiskSpec)> {
        let served = self.served.read();
        let Served { export, spec, .. } = served.named(&asked.name)?;
        let has_format = |format| {
            let now = export.origin.format;
            now == Some(format) || (now, format) == (Some(Format::Encrypted), Format::Raw)
        };
        let is_same = absolute_target(&spec.target).is_ok_and(|target| *target == asked.target)
            && (spec.read_only, &spec.socket) == (asked.read_only, &asked.socket)
            && asked.format.is_none_or(has_format);
        let spec = DiskSpec { format: export.origin.format, ..asked.clone() };
        (is_same && !export.facts.lock().closed).then(|| (export.clone(), spec))
    }

    /// Takes up a larger size, and lets a name that was cut off return at the next start.
    fn add_again(&self, export: &Arc<Export>, spec: &DiskSpec, require_erased: bool) -> Result<()> {
        let target = Path::new(&spec.target);
        if export.origin.medium.is_some_and(|medium| Some(medium) != MediumId::at(target)) {
            return Err(changed(spec, "no longer leads to the disk that is served"));
        }
        if export.open()?.store().check_unchanged().is_err() {
            self.grow(export, &self.under_policy(spec))?;
        }
        if require_erased {
            check_erased(export)?;
        }
        let mut added = self.added.lock();
        if added.find(&spec.name).is_none() || export.facts.lock().closed {
            return Ok(());
        }
        added.set(&spec.name, Some(export.as_added(spec)?))
    }

    fn grow(&self, export: &Export, disk: &DiskSpec) -> Result<()> {
        let now = self.open_disk(disk, Access::Inspect)?;
        let (size, then) = (now.store().size(), export.open()?.store().size());
        let is_same = now.origin().medium == export.origin.medium
            && (now.origin().medium.is_none() || now.origin().serial == export.origin.serial);
        if !is_same || size <= then {
            return Err(changed(disk, "has changed, and not only by growing"));
        }
        let whereabouts = Whereabouts::of(disk).with_origin(now.origin());
        drop(now);
        self.check_apart(&whereabouts)?;
        let open_again = || {
            let open = self.open_disk(disk, access_for(disk))?;
            let is_same = open.origin().medium == export.origin.medium;
            is_same.then_some(open).ok_or_else(|| changed(disk, "was replaced meanwhile"))
        };
        if let Err(error) = export.reopen(open_again) {
            if export.is_removed() {
                let _ = self.let_go(export);
                self.note_missing(&disk.name, error.clone());
            }
            return Err(error);
        }
        tracing::info!("{} has grown to {size} bytes", disk.name);
        let (_added, mut served) = (self.added.lock(), self.served.write());
        let old = served.remove(export.number);
        old.into_iter()
            .for_each(|old| served.insert(Served { whereabouts: whereabouts.clone(), ..old }));
        drop(served);
        export.tenancy(false)?.record(&self.policy.reports.state)
    }

    /// The locks keep an image from showing a disk that is served for writing, but not one that is
    /// only absent for now.
    pub(super) fn check_shows_no_tenant(&self, export: &Export) -> Result<()> {
        if export.origin.files.iter().all(|file| file.role == FileRole::Image) {
            return Ok(());
        }
        let added = self.added.lock();
        let mut writers = added.all().iter().filter(|it| !it.read_only && it.retired.is_none());
        let is_shown = |disk: &&AddedDisk| {
            disk.name != export.name && export.origin.beneath.contains(&disk.serial)
        };
        let Some(other) = writers.find(is_shown) else { return Ok(()) };
        Err(Error::refused(
            format!(
                "{} would show {}, which is added as {}",
                export.name, other.target, other.name
            ),
            "remove that name first",
        )
        .because(Obstacle::Forbidden))
    }
}

/// With a valid name, and absolute paths.
fn checked(disk: DiskSpec) -> Result<DiskSpec> {
    name::check(&disk.name)?;
    let socket = disk.socket.as_deref().map(std::path::absolute).transpose().map_err(|error| {
        Error::usage(format!("cannot use that socket: {error}"), "give its absolute path")
    })?;
    Ok(DiskSpec { target: absolute_target(&disk.target)?.into(), socket, ..disk })
}

fn changed(disk: &DiskSpec, how: &str) -> Error {
    let cause = format!("{} {how}", printable(&disk.target.to_string_lossy()));
    Error::refused(cause, format!("remove {}, then add the disk under a fresh name", disk.name))
        .because(Obstacle::Changed)
}

/// By the record, and then by a read-back that goes on record too.
fn check_erased(export: &Arc<Export>) -> Result<()> {
    let policy = export.policy();
    let fill = job::fill_of_last_erase(&policy.reports.state, &export.origin, &export.disk())?;
    let expect = (!fill.is_zeros()).then(|| fill.into());
    // Only a sample of an image takes in all that has been written since.
    let mode = if export.origin.kind == Kind::Image { policy.read_back.mode } else { Mode::Full };
    let read_back = ReadBack { mode, expect, fail_fast: true, ..policy.read_back.clone() };
    let options = VerifyOptions { read_back, ..VerifyOptions::default() };
    let job = export.start_verify(options, policy.reports.clone(), None)?;
    let report = &job.wait().as_ref().map_err(Error::clone)?.report;
    if report.verdict == Verdict::Passed {
        return Ok(());
    }
    let reason = report.reasons.first().map_or("", |it| it.trim_end_matches('.'));
    let cause = format!(
        "{} is not as its erase left it: read-back {} ended as {}. {reason}",
        export.origin.location, report.id, report.verdict
    );
    Err(Error::refused(cause, "erase it again").because(Obstacle::NotErased))
}
