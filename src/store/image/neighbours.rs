//! Finds out from the files around it that a file is only one part of a disk.
//!
//! Nothing here goes by the bytes of a raw file, which may be a tenant's.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use roxmltree::{Document, Node};
use rustix::fs::{Mode, OFlags};

use super::backing::beside;
use super::format::Format;
use super::vmdk_descriptor::Descriptor;
use super::vmdk_text::Text;
use crate::base::text::printable;
use crate::base::units::MIB;
use crate::base::{Error, Result};
use crate::store::device::MediumId;
use crate::store::device::claim::shown;
use crate::store::evidence::split;

const MAX_DESCRIPTOR_BYTES: u64 = 4 * MIB;
const MAX_NAMED: usize = 10;
const PARALLELS_DESCRIPTOR: &str = "DiskDescriptor.xml";
const SPARSE_BUNDLE: &str = "an Apple sparse bundle";

/// The disk that a file is part of.
pub struct Whole {
    /// Completes "one part of …".
    pub name: String,
    pub other_parts: String,
    /// How to read all of it. Only a raw file is refused, so only that needs one.
    remedy: String,
}

impl Whole {
    /// `None` if there are no `others`.
    fn of(name: impl Into<String>, others: Vec<String>, remedy: impl Into<String>) -> Option<Self> {
        let mut other_parts = others.get(..others.len().clamp(1, MAX_NAMED))?.join(", ");
        if others.len() > MAX_NAMED {
            other_parts += &format!(" and {} more", others.len() - MAX_NAMED);
        }
        Some(Self { name: name.into(), other_parts, remedy: remedy.into() })
    }

    pub fn refusal(&self, target: &str) -> Error {
        let Self { name, other_parts, remedy } = self;
        Error::refused(
            format!("{target} looks like one part of {name}, with {other_parts}"),
            format!("{remedy}; to erase or read this file by itself, pass --format raw"),
        )
    }
}

type Finder = fn(&Path) -> io::Result<Option<Whole>>;

/// For a file at `path` that is taken as `format`. An error means that it cannot be told: with
/// `InvalidData`, because a file that lists parts cannot be read.
pub fn whole_of(path: &Path, format: Format) -> io::Result<Option<Whole>> {
    let finders: &[Finder] = match format {
        Format::Raw => &[flat_extent, parallels_part, band, split_vhd, segment],
        Format::Parallels => &[parallels_part, virtualbox_snapshots, cut_image],
        Format::Vmdk => &[virtualbox_snapshots, vmware_snapshots, cut_image],
        Format::Vhd => &[virtualbox_snapshots],
        _ => &[virtualbox_snapshots, cut_image],
    };
    let mut places = vec![path.to_owned()];
    if path.is_symlink() {
        places.extend(fs::canonicalize(path));
    }
    let found = places.iter().flat_map(|place| finders.iter().map(move |find| find(place)));
    let (found, failed): (Vec<_>, _) =
        found.filter_map(io::Result::transpose).partition(io::Result::is_ok);
    found.into_iter().chain(failed).next().transpose()
}

/// Refuses a folder that is a disk to its own program.
pub fn check_no_bundle(path: &Path) -> Result<()> {
    let (what, remedy) = if path.join(PARALLELS_DESCRIPTOR).is_file() {
        ("a Parallels disk", "name the .hds files in it, with --format parallels")
    } else if path.join("Info.plist").is_file() && path.join("bands").is_dir() {
        (SPARSE_BUNDLE, "convert it with hdiutil, or erase each of its bands with --format raw")
    } else {
        return Ok(());
    };
    Err(Error::refused(format!("{} is a directory that holds {what}", shown(path)), remedy))
}

fn small_file(path: &Path) -> io::Result<Option<Vec<u8>>> {
    start_of(path, MAX_DESCRIPTOR_BYTES).map_err(|error| unreadable(path, &error))
}

fn unreadable(list: &Path, why: &dyn std::error::Error) -> io::Error {
    let text = format!("{}: {}", shown(list), printable(&why.to_string()));
    io::Error::new(io::ErrorKind::InvalidData, text)
}

/// `None` if there is no such file. It never waits for a FIFO, and reads no device.
fn start_of(path: &Path, length: u64) -> io::Result<Option<Vec<u8>>> {
    if !path.is_file() {
        return Ok(None);
    }
    let file = rustix::fs::open(path, OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
    let mut bytes = Vec::new();
    File::from(file).take(length).read_to_end(&mut bytes).map(|_| Some(bytes))
}

fn is_same(one: &Path, other: &Path) -> bool {
    MediumId::at(one).is_some_and(|medium| Some(medium) == MediumId::at(other))
}

/// Whether a list in `folder` means the file at `path` by `name`. A machine that was moved, or came
/// from Windows, still has its old paths, in any case of letters.
fn is_listed_as(folder: &Path, name: &str, path: &Path) -> bool {
    let listed = folder.join(name.replace('\\', "/"));
    let last = |path: &Path| path.file_name().map(|it| it.to_string_lossy().to_lowercase());
    is_same(&listed, path) || !listed.exists() && last(&listed) == last(path)
}

/// Without the `._` files in which macOS keeps another file's attributes.
fn with_extension(folder: &Path, extension: &str) -> io::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case(extension)));
    paths.retain(|path| {
        !path.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"._"))
    });
    Ok(paths)
}

fn segment(path: &Path) -> io::Result<Option<Whole>> {
    let Some(set) = split::evident_segments(path)? else { return Ok(None) };
    let others = set.paths.iter().filter(|it| it.file_name() != path.file_name());
    let missing = set.missing.iter().map(|it| format!("{} (missing)", shown(it)));
    let others = others.map(|it| shown(it)).chain(missing).collect();
    let first = shown(set.paths.first().map_or(path, PathBuf::as_path));
    let remedy = format!("to read all of it, name {first} with --format split");
    Ok(Whole::of("a split raw image", others, remedy))
}

/// An image that was cut up reads as zeros past its first segment. Whole images that are only
/// numbered start alike, or are a machine's disks `disk.0` and `disk.1`.
fn cut_image(path: &Path) -> io::Result<Option<Whole>> {
    let is_a_machines = path.extension().is_some_and(|it| it.len() == 1);
    let set = split::evident_segments(path)?.filter(|_| !is_a_machines);
    let Some([first, later @ ..]) = set.as_ref().map(|set| &set.paths[..]) else { return Ok(None) };
    let (Some(second), true) = (later.first(), is_same(first, path)) else { return Ok(None) };
    let is_cut = start_of(first, 4)? != start_of(second, 4)?;
    let later = later.iter().map(|it| shown(it)).collect();
    Ok(Whole::of("an image that was cut into segments", later, "").filter(|_| is_cut))
}

/// `NAME-flat.vmdk` or `NAME-f001.vmdk`, if it is not all that its descriptor lists, or that disk
/// has snapshots. The descriptor is `NAME.vmdk`, unless it was renamed.
fn flat_extent(path: &Path) -> io::Result<Option<Whole>> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let Some((stem, _)) = name.strip_suffix(".vmdk").and_then(|it| it.rsplit_once('-')) else {
        return Ok(None);
    };
    let other_extents = |place: &Path| {
        let Some(Ok(descriptor)) = small_file(place)?.map(|text| Descriptor::parse(&text)) else {
            return io::Result::Ok(None);
        };
        let extents = descriptor.extents.iter().map(|line| beside(path, line.name.as_ref()));
        let (own, others): (Vec<_>, Vec<_>) = extents.partition(|extent| is_same(extent, path));
        Ok((!own.is_empty()).then(|| (place.to_owned(), others)))
    };
    let mut found = other_extents(&beside(path, format!("{stem}.vmdk").as_ref()))?;
    if found.is_none() {
        let is_small =
            |it: &&PathBuf| it.metadata().is_ok_and(|it| it.len() < MAX_DESCRIPTOR_BYTES);
        let all = with_extension(&beside(path, ".".as_ref()), "vmdk")?;
        let small = all.iter().filter(is_small).filter(|it| !is_same(it, path));
        found = small.filter_map(|it| other_extents(it).transpose()).next().transpose()?;
    }
    let Some((place, others)) = found else { return Ok(None) };
    let remedy = format!("name {} with --format vmdk", shown(&place));
    let whole = match Whole::of("a VMDK disk", others.iter().map(|it| shown(it)).collect(), "") {
        None => vmware_snapshots(&place)?.or(virtualbox_snapshots(&place)?),
        whole => whole,
    };
    Ok(whole.map(|whole| Whole { remedy, ..whole }))
}

/// Virtual PC goes on in `NAME.v01` where the host's files cannot be long enough.
fn split_vhd(path: &Path) -> io::Result<Option<Whole>> {
    let parts = ["vhd", "v01", "v02"].map(|extension| path.with_extension(extension));
    let is_part = path
        .extension()
        .and_then(|it| it.to_str()?.strip_prefix('v'))
        .is_some_and(|it| it == "hd" || it.len() == 2 && it.parse::<u8>().is_ok());
    let others = parts.iter().filter(|it| *it != path && it.is_file()).map(|it| shown(it));
    let whole = Whole::of("a split VHD", others.collect(), "join its files with cat first");
    Ok(whole.filter(|_| is_part && parts[1].is_file()))
}

/// A sparse bundle is a folder that keeps its disk in `bands/0`, `bands/1` and so on.
fn band(path: &Path) -> io::Result<Option<Whole>> {
    let bands = fs::canonicalize(beside(path, ".".as_ref()))?;
    let is_band = bands.ends_with("bands") && bands.with_file_name("Info.plist").is_file();
    let others = vec![format!("the other files in {}", shown(&bands))];
    let remedy = "to read all of it, convert it to a raw image with hdiutil";
    Ok(Whole::of(SPARSE_BUNDLE, others, remedy).filter(|_| is_band))
}

/// Gives what `read` makes of the XML file at `path`, if there is one.
fn from_xml<T>(path: &Path, read: impl Fn(Node) -> Option<T>) -> io::Result<Option<T>> {
    let Some(bytes) = small_file(path)? else { return Ok(None) };
    let text = String::from_utf8_lossy(&bytes);
    let document = Document::parse(&text).map_err(|error| unreadable(path, &error))?;
    Ok(read(document.root()))
}

fn tags<'a, 'b>(under: Node<'a, 'b>, name: &'static str) -> impl Iterator<Item = Node<'a, 'b>> {
    under.descendants().filter(move |node| node.tag_name().name() == name)
}

/// The descriptor of a bundle lists one file for each snapshot of each stretch of the disk
/// (QEMU's docs/interop/prl-xml).
fn parallels_part(path: &Path) -> io::Result<Option<Whole>> {
    let [place, in_lower_case] = [PARALLELS_DESCRIPTOR, &PARALLELS_DESCRIPTOR.to_lowercase()]
        .map(|name| beside(path, name.as_ref()));
    let place = if in_lower_case.is_file() && !place.is_file() { in_lower_case } else { place };
    from_xml(&place, |root| {
        let texts = |name| tags(root, name).filter_map(|node| Some(node.text()?.trim()));
        let folder = beside(path, ".".as_ref());
        let (own, others): (Vec<_>, Vec<_>) =
            texts("File").partition(|file| is_listed_as(&folder, file, path));
        let is_nil = |id: &str| !id.contains(|it: char| it != '0' && it.is_ascii_hexdigit());
        let parents = texts("ParentGUID").filter(|id| !is_nil(id) && others.is_empty());
        let parents = parents.map(|id| format!("the parent {}", printable(id)));
        let others = others.iter().map(|file| printable(file)).chain(parents).collect();
        let name = format!("the Parallels disk that {} describes", shown(&place));
        let remedy = "to read all of it, merge it into one file with prl_disk_tool";
        Whole::of(name, others, remedy).filter(|_| !own.is_empty())
    })
}

/// A machine's settings nest each differencing image within its parent. Those of its snapshots lie
/// one folder further down.
fn virtualbox_snapshots(path: &Path) -> io::Result<Option<Whole>> {
    let folder = fs::canonicalize(beside(path, ".".as_ref()))?;
    let machine = folder.parent().filter(|_| folder.ends_with("Snapshots")).unwrap_or(&folder);
    for settings in with_extension(machine, "vbox")? {
        let found = from_xml(&settings, |root| {
            let location = |disk: Node| Some(disk.attribute("location")?.replace('\\', "/"));
            let is_own = |it: String| is_listed_as(machine, &it, path);
            let own = tags(root, "HardDisk").find(|disk| location(*disk).is_some_and(is_own))?;
            let later = tags(own, "HardDisk").skip(1).filter_map(location);
            let name = format!("a disk with snapshots that {} lists", shown(&settings));
            Whole::of(name, later.map(|it| printable(&it)).collect(), "")
        })?;
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}

/// A `.vmsd` file names each disk that a snapshot has frozen, and not where later writes go.
fn vmware_snapshots(path: &Path) -> io::Result<Option<Whole>> {
    let folder = beside(path, ".".as_ref());
    for list in with_extension(&folder, "vmsd")? {
        let text = Text::decode(&small_file(&list)?.unwrap_or_default());
        let mut frozen = text.pairs().filter(|(key, _)| key.to_lowercase().ends_with(".filename"));
        if frozen.any(|(_, name)| is_listed_as(&folder, &unescaped(name), path)) {
            let name = format!("a disk with snapshots that {} lists", shown(&list));
            return Ok(Whole::of(name, vec!["the delta disks that were made after it".into()], ""));
        }
    }
    Ok(None)
}

/// VMware writes a character that has a meaning in its files as `|` and two hexadecimal digits.
fn unescaped(value: &str) -> String {
    let mut pieces = value.split('|');
    let start = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(start, |text, piece| {
        match piece.split_at_checked(2).map(|(code, rest)| (u8::from_str_radix(code, 16), rest)) {
            Some((Ok(code), rest)) => format!("{text}{}{rest}", char::from(code)),
            _ => format!("{text}|{piece}"),
        }
    })
}
