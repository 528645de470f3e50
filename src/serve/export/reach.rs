//! Keeps the server's own files from its clients. An image's header can name any file.

use std::fs;
use std::path::{Path, PathBuf};

use super::Policy;
use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::job::StateDir;
use crate::store::{MediumId, Origin};

/// Refuses a disk that is made of, or shows, a file of the state folder, a key, or a FUSE file.
pub fn check(origin: &Origin, policy: &Policy) -> Result<()> {
    let real = |path: &Path| path.canonicalize().ok();
    let state = real(policy.reports.state.path());
    let secrets =
        Vec::from_iter(policy.secrets.iter().chain(&policy.key_dir).filter_map(|it| real(it)));
    // Some keep their images in the state folder.
    let holds_image = |state: &Path| origin.image.as_ref().is_some_and(|it| it.starts_with(state));
    let is_of_state = |path: &Path| {
        let Some(state) = &state else { return false };
        let Ok(within) = path.strip_prefix(state) else { return false };
        !holds_image(state) || within.iter().next().is_some_and(StateDir::owns_name)
    };
    let is_forbidden =
        |path: &Path| is_of_state(path) || secrets.iter().any(|secret| path.starts_with(secret));
    for file in &origin.files {
        let path = Path::new(&file.path);
        let under_another_name = || {
            let mut known = state.iter().chain(&secrets).flat_map(|place| files_at(place));
            known.any(|it| MediumId::at(&it) == MediumId::at(path) && is_forbidden(&it))
        };
        if is_forbidden(path) || file.other_links > 0 && under_another_name() {
            let (disk, path) = (printable(&origin.location), printable(&file.path));
            return Err(Error::refused(
                format!("{disk} would show clients {path}, which is the server's state, a key or a served disk"),
                "keep images and their backing files apart from those",
            )
            .because(Obstacle::Forbidden));
        }
    }
    Ok(())
}

/// `place`, and all that is in it.
fn files_at(place: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(place).into_iter().flatten().flatten();
    let within = entries.flat_map(|entry| match entry.file_type().is_ok_and(|it| it.is_dir()) {
        true => files_at(&entry.path()),
        false => vec![entry.path()],
    });
    within.chain([place.into()]).collect()
}
