//! What a run on an image does not reach, and what else it destroys.

use std::io;
use std::path::Path;

use super::chain::Survey;
use super::container::Container;
use super::layer::{Layer, listing};
use super::layout::Layout;
use super::neighbours::{self, Whole};
use super::qcow2::header::ZSTD;
use super::qcow2::truncation::{self, Cut};
use crate::finding::{ImageLimit, Limit};
use crate::store::device::claim::shown;
use crate::store::image::format::{FileRole, Format};
use crate::store::raw::Raw;
use crate::store::{Blocks, Purpose, Store};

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
    // A file that cannot be read keeps the erase from passing anyway.
    let cut = top.file_cut_short().ok().flatten();
    limits.extend(cut.map(|file| ImageLimit::CutShort(shown(file.origin().location.as_ref()))));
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

/// For a qcow2 image whose file ends within a cluster of the guest's. One that cannot be read
/// keeps the read-back from passing anyway.
pub fn of_last_cluster(layer: &Layer) -> Option<ImageLimit> {
    let Layout::Qcow2(header) = &layer.layout else { return None };
    let data = layer.data.first().unwrap_or(&layer.file);
    if data.size().is_multiple_of(header.cluster_bytes()) {
        return None;
    }
    let Ok(Cut::InLastCluster(bytes)) = truncation::find(&layer.file, header, data) else {
        return None;
    };
    Some(ImageLimit::EndsWithinCluster { file: shown(data.origin().location.as_ref()), bytes })
}

/// What the files around each of the `layers` tell of other parts of the disk.
pub fn of_neighbours<'a>(layers: impl Iterator<Item = &'a Layer>) -> Vec<ImageLimit> {
    // The later snapshots of a backing file are the images above it, or another machine's.
    let of_disk =
        layers.zip(0..).filter(|(it, depth)| *depth == 0 || it.format == Format::Parallels);
    let limit =
        |(layer, _): (&Layer, u32)| match neighbours::whole_of(&layer.path, layer.format) {
            Ok(whole) => whole.map(|Whole { name: whole, other_parts, .. }| {
                ImageLimit::OtherParts { file: shown(&layer.path), whole, other_parts }
            }),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                Some(ImageLimit::DescriptorUnreadable(error.to_string()))
            }
            Err(error) => Some(ImageLimit::NeighboursUnknown(error.to_string())),
        };
    of_disk.filter_map(limit).collect()
}

/// For a file that is taken as raw bytes, and that may be part of a `whole`.
pub fn of_raw_part(whole: io::Result<Option<Whole>>) -> Option<ImageLimit> {
    whole.map_or_else(
        |error| Some(ImageLimit::NeighboursUnknown(error.to_string())),
        |whole| {
            whole.map(|it| ImageLimit::PartTakenAlone {
                whole: it.name,
                other_parts: it.other_parts,
            })
        },
    )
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
