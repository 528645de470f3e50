//! What a run on an image does not reach, and what else it destroys, as sentences.

use std::path::Path;

use super::chain::Survey;
use super::container::Container;
use super::layer::{Layer, listing};
use super::layout::Layout;
use super::qcow2::header::ZSTD;
use crate::base::units;
use crate::store::device::claim::shown;
use crate::store::image::format::FileRole;
use crate::store::raw::Raw;
use crate::store::{Purpose, Store};

const ENCRYPTED: &str = "The image is encrypted. It is erased without its key, and the empty \
    image that takes its place is not encrypted.";
const ZSTD_SLACK: &str = "Not judged: the rest of the last sector of each zstd-compressed \
    cluster, which can hold part of a cluster that was replaced.";
const CUT_SHORT: &str = "The last of those backing files could not be opened, so any under it are \
    unknown and are not erased either.";

/// `backing` is what lies under `top`.
pub fn of_image(top: &Layer, backing: &Survey, purpose: Purpose) -> Vec<String> {
    // A device with a header says that it was taken as raw bytes, which here it was not.
    let as_raw = Container::recognise(&*top.file).ok().flatten().map(Container::limit);
    let mut remarks = Vec::new();
    for limit in top.files().flat_map(|file| file.limits(purpose)).map(|it| it.to_string()) {
        if !remarks.contains(&limit) && as_raw.as_ref() != Some(&limit) {
            remarks.push(limit);
        }
    }
    match purpose {
        Purpose::Erase => remarks.extend(of_erase(top, backing)),
        Purpose::ReadBack => remarks.extend(of_read_back(top, backing)),
    }
    remarks
}

fn of_erase(top: &Layer, backing: &Survey) -> Vec<String> {
    let not_erased = |name| {
        format!(
            "The backing file {name} is not erased with this image: it is never written, and an \
             erased image no longer refers to it."
        )
    };
    let mut remarks: Vec<_> = backing.names.iter().map(not_erased).collect();
    remarks.extend(backing.is_cut_short.then(|| CUT_SHORT.into()));
    let snapshots = top.snapshots();
    remarks.extend((!snapshots.is_empty()).then(|| {
        format!("The erase also destroys the image's internal snapshots: {}.", snapshots.join(", "))
    }));
    if matches!(&top.layout, Layout::Qcow2(header) if header.is_encrypted()) {
        remarks.push(ENCRYPTED.into());
    }
    remarks.extend(top.files().filter_map(hard_links));
    remarks
}

fn of_read_back(top: &Layer, backing: &Survey) -> Vec<String> {
    let shows_through =
        |name| format!("The backing file {name} is read only where it shows through this image.");
    let mut remarks: Vec<_> = backing.names.iter().map(shows_through).collect();
    match &top.layout {
        Layout::Qcow2(header) => remarks.extend(header.has(ZSTD).then(|| ZSTD_SLACK.into())),
        _ => remarks.push(format!(
            "Only the guest's view is read, through QEMU. Not judged: whatever else the {} of the \
             {} container hold, such as tables, freed or replaced blocks and text. An erase \
             destroys and reads back all of it.",
            units::bytes(top.file_bytes()),
            top.format
        )),
    }
    remarks
}

/// For a file at `path` that is taken as raw bytes, and that may look like a `container`.
pub fn of_raw_file(file: &Raw, path: &Path, container: Option<Container>) -> Vec<String> {
    let format = container.and_then(|container| container.format);
    let layout = format.and_then(|format| Layout::read_without_qemu(file, path, format).ok()?);
    let others = layout.and_then(|layout| {
        let backing = layout.backing().map(|backing| shown(&backing.name));
        let names: Vec<_> = layout.data_names().into_iter().map(shown).chain(backing).collect();
        (!names.is_empty()).then(|| {
            format!(
                "Its header names other files, which this run leaves alone: {}.",
                names.join(", ")
            )
        })
    });
    container.map(Container::limit).into_iter().chain(others).chain(hard_links(file)).collect()
}

fn hard_links(file: &Raw) -> Option<String> {
    let name = shown(file.origin().location.as_ref());
    let links = match listing(file, FileRole::Image).other_links {
        0 => return None,
        1 => "1 other hard link".into(),
        count => format!("{count} other hard links"),
    };
    Some(format!("{name} has {links}, and an erase destroys the data under every name."))
}
