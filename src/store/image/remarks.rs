//! What a run on an image does not reach, and what else it destroys.

use std::path::Path;

use super::chain::Survey;
use super::container::Container;
use super::layer::{Layer, listing};
use super::layout::Layout;
use super::qcow2::header::ZSTD;
use crate::finding::{ImageLimit, Limit};
use crate::store::device::claim::shown;
use crate::store::image::format::FileRole;
use crate::store::raw::Raw;
use crate::store::{Purpose, Store};

/// `backing` is what lies under `top`.
pub fn of_image(top: &Layer, backing: &Survey, purpose: Purpose) -> Vec<Limit> {
    let mut limits = Vec::new();
    for limit in top.files().flat_map(|file| file.limits(purpose)) {
        // A device with a header says that it was taken as raw bytes, which here it was not.
        let is_untrue = matches!(limit, Limit::Image(ImageLimit::ContainerTakenAsRaw { .. }));
        if !is_untrue && !limits.contains(&limit) {
            limits.push(limit);
        }
    }
    let own = match purpose {
        Purpose::Erase => of_erase(top, backing),
        Purpose::ReadBack => of_read_back(top, backing),
    };
    limits.into_iter().chain(own.into_iter().map(Limit::from)).collect()
}

fn of_erase(top: &Layer, backing: &Survey) -> Vec<ImageLimit> {
    let names = backing.names.iter().cloned();
    let mut limits: Vec<_> = names.map(ImageLimit::BackingFileNotErased).collect();
    limits.extend(backing.is_cut_short.then_some(ImageLimit::BackingChainUnknown));
    let snapshots = top.snapshots();
    limits.extend((!snapshots.is_empty()).then_some(ImageLimit::SnapshotsDestroyed(snapshots)));
    if matches!(&top.layout, Layout::Qcow2(header) if header.is_encrypted()) {
        limits.push(ImageLimit::EncryptionRemoved);
    }
    limits.extend(top.files().filter_map(hard_links));
    limits
}

fn of_read_back(top: &Layer, backing: &Survey) -> Vec<ImageLimit> {
    let unjudged = match &top.layout {
        Layout::Qcow2(header) => header.has(ZSTD).then_some(ImageLimit::ZstdSlack),
        _ => Some(ImageLimit::GuestViewOnly {
            format: top.format.to_string(),
            file_bytes: top.file_bytes(),
        }),
    };
    backing.names.iter().cloned().map(ImageLimit::BackingFileReadInPart).chain(unjudged).collect()
}

/// For a file at `path` that is taken as raw bytes, and that may look like a `container`.
pub fn of_raw_file(file: &Raw, path: &Path, container: Option<Container>) -> Vec<ImageLimit> {
    let format = container.and_then(|container| container.format);
    let layout = format.and_then(|format| Layout::read_without_qemu(file, path, format).ok()?);
    let others = layout.and_then(|layout| {
        let backing = layout.backing().map(|backing| shown(&backing.name));
        let names: Vec<_> = layout.data_names().into_iter().map(shown).chain(backing).collect();
        (!names.is_empty()).then_some(ImageLimit::OtherFilesLeft(names))
    });
    container.map(Container::limit).into_iter().chain(others).chain(hard_links(file)).collect()
}

fn hard_links(file: &Raw) -> Option<ImageLimit> {
    let count = listing(file, FileRole::Image).other_links;
    let file = shown(file.origin().location.as_ref());
    (count > 0).then_some(ImageLimit::HardLinks { file, count })
}
