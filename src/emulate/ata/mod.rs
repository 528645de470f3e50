//! The ATA state machine over a store.
//!
//! `device` is an honest drive. `faulty` wraps it, and its eraser, to make it lie.

mod capacity;
mod describe;
mod device;
mod eraser;
mod fault;
mod faulty;
mod firmware;
mod media_access;
mod passwords;
mod persistent_state;
mod profile;
mod sanitize;
mod sanitize_phase;
mod security;
mod settings;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;

pub use device::Emulated;
pub use fault::Fault;
pub use profile::Profile;
pub use settings::Settings;

use crate::base::{Error, Result};
use crate::drive::ata::Drive;
use crate::store::{Access, Format, Store};
use eraser::Honest;
use firmware::{Firmware, Keeping};
use persistent_state::PersistentState;

/// Powers on the drive that `store` is the medium of.
pub fn open(store: Arc<dyn Store>, access: Access) -> Result<Arc<dyn Drive>> {
    if let Some(path) = state_path(&*store)
        && let Some(mut persistent) = PersistentState::load_for(&path, &*store)?
    {
        persistent.check_fits(&path, store.size())?;
        persistent.settle_interrupted_sanitize(&*store, access);
        return power_on(store, persistent, Keeping::File(path), access);
    }
    let persistent = PersistentState::plain(&*store)?;
    power_on(store, persistent, Keeping::Plain, access)
}

/// The drive that clients talk to in front of a disk that is no ATA drive. The kernel may show
/// that disk as empty.
pub fn front(store: Arc<dyn Store>, access: Access) -> Result<Arc<Emulated>> {
    let (persistent, eraser) = (PersistentState::of_any_size(&*store), Honest(store.clone()));
    let firmware = Firmware::new(store, Box::new(eraser), persistent, Keeping::Plain, access);
    Emulated::power_on(firmware).map(Arc::new)
}

/// Gives a raw image a drive's lasting state. The data is left alone, and the passwords and any
/// unfinished SANITIZE of an earlier configuration stay.
pub fn configure(store: Arc<dyn Store>, settings: &Settings) -> Result<()> {
    let origin = store.origin();
    let path = state_path(&*store).filter(|_| origin.format == Some(Format::Raw));
    let path = path.ok_or_else(|| {
        Error::refused(
            format!("{} is not a raw image, so it cannot keep a drive's state", origin.location),
            "copy it to a raw image, for example with `qemu-img convert -O raw`",
        )
    })?;
    let mut persistent = settings.apply_to(&*store)?;
    if let Some(earlier) = PersistentState::load_for(&path, &*store)? {
        persistent.passwords = earlier.passwords;
        (persistent.sanitize, persistent.end_digest) = (earlier.sanitize, earlier.end_digest);
    }
    persistent.save(&path).map_err(|error| {
        Error::refused(error.to_string(), "make the image's folder writable, with room to spare")
    })
}

/// The drive that `configure` and `open` would give, with no file.
#[cfg(any(test, fuzzing))]
pub fn in_memory(store: Arc<dyn Store>, settings: &Settings) -> Result<Arc<dyn Drive>> {
    let persistent = settings.apply_to(&*store)?;
    power_on(store, persistent, Keeping::Memory, Access::Write)
}

/// Where an image's lasting state is kept, whether or not it has any.
pub fn state_path(store: &dyn Store) -> Option<PathBuf> {
    let image = store.origin().image.as_ref()?;
    Some(crate::base::durable::with_suffix(image, ".nullproof"))
}

fn power_on(
    store: Arc<dyn Store>,
    persistent: PersistentState,
    keeping: Keeping,
    access: Access,
) -> Result<Arc<dyn Drive>> {
    let (faults, sector_size) = (persistent.faults.clone(), persistent.sector_size);
    let eraser = faulty::eraser(Arc::clone(&store), &faults, sector_size);
    let drive = Emulated::power_on(Firmware::new(store, eraser, persistent, keeping, access))?;
    Ok(faulty::drive(drive, &faults, sector_size))
}
