//! The lines and keys of a VMDK descriptor, in a file of its own or inside a sparse one.

use encoding_rs::{Encoding, UTF_8};
use serde::{Deserialize, Serialize};

use super::backing::{Backing, BackingFormat};
use super::format::Format;

pub const NO_CONTENT_ID: u32 = u32::MAX;
const ENCODING: &str = "encoding";
const ADAPTER: &str = "ddb.adapterType";
const ADAPTERS: [&str; 6] = ["ide", "buslogic", "lsilogic", "lsisas1068", "pvscsi", "legacyESX"];
const PARENT_UUID: &str = "ddb.uuid.parent";
const NO_UUID: &str = "00000000-0000-0000-0000-000000000000";

/// Whether a value is of the kind that its key calls for.
type Fits = fn(&str) -> bool;

/// The keys that an erase keeps. A note stores their values in this order, so add at the end.
const KEPT: [(&str, Fits); 20] = [
    (ENCODING, |label| encoding(label).is_some()),
    (ADAPTER, |name| ADAPTERS.iter().any(|known| known.eq_ignore_ascii_case(name))),
    ("ddb.virtualHWVersion", is_number),
    ("ddb.geometry.cylinders", is_number),
    ("ddb.geometry.heads", is_number),
    ("ddb.geometry.sectors", is_number),
    ("ddb.geometry.biosCylinders", is_number),
    ("ddb.geometry.biosHeads", is_number),
    ("ddb.geometry.biosSectors", is_number),
    ("ddb.toolsVersion", is_number),
    ("ddb.toolsInstallType", is_number),
    ("ddb.thinProvisioned", is_number),
    ("ddb.deletable", |word| ["true", "false"].contains(&word)),
    ("ddb.uuid", is_uuid),
    ("ddb.uuid.image", is_uuid),
    ("ddb.uuid.modification", is_uuid),
    (PARENT_UUID, is_uuid),
    ("ddb.uuid.parentmodification", is_uuid),
    ("ddb.logicalSectorSize", is_number),
    ("ddb.physicalSectorSize", is_number),
];

fn is_number(text: &str) -> bool {
    text.len() <= 10 && text.parse::<u32>().is_ok()
}

/// VMware writes one as pairs of digits with spaces between them.
fn is_uuid(text: &str) -> bool {
    let digits = text.replace([' ', '-'], "");
    text.len() <= 47 && digits.len() == 32 && digits.bytes().all(|it| it.is_ascii_hexdigit())
}

fn encoding(label: &str) -> Option<&'static Encoding> {
    Encoding::for_label(label.as_bytes()).filter(|it| it.is_ascii_compatible() && label.len() <= 20)
}

pub struct Text {
    text: String,
    /// Its letters are UTF-8, whatever it declares.
    is_utf8: bool,
}

impl Text {
    /// What cannot be decoded becomes [`char::REPLACEMENT_CHARACTER`].
    pub fn decode(bytes: &[u8]) -> Self {
        let bytes = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
        let is_utf8 = !bytes.is_ascii() && str::from_utf8(bytes).is_ok();
        let plain = Self { text: String::from_utf8_lossy(bytes).into(), is_utf8 };
        match plain.encoding().and_then(encoding).filter(|_| !is_utf8) {
            Some(declared) => Self { text: declared.decode(bytes).0.into(), is_utf8 },
            None => plain,
        }
    }

    /// VMware's other files put a dot before the key.
    pub fn encoding(&self) -> Option<&str> {
        self.value(ENCODING).or(self.value(".encoding"))
    }

    fn lines(&self) -> impl Iterator<Item = &str> {
        self.text.split('\n').map(str::trim).filter(|line| !line.starts_with('#'))
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = self.lines().filter_map(|line| line.split_once('='));
        pairs.map(|(key, value)| (key.trim(), value.trim().trim_matches('"')))
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        self.pairs().find(|pair| pair.0.eq_ignore_ascii_case(key)).map(|pair| pair.1)
    }

    /// Those that may name a file. Every other line with a quotation mark sets a key.
    pub fn extent_lines(&self) -> impl Iterator<Item = &str> {
        self.lines().filter(|line| {
            matches!(line.split_whitespace().next(), Some("RW" | "RDONLY" | "NOACCESS"))
                || line.chars().find(|mark| matches!(mark, '"' | '=')) == Some('"')
        })
    }

    /// Its own, and the one that its parent must still have.
    pub fn content_ids(&self) -> [u32; 2] {
        let id = |key| self.value(key).and_then(|digits| u32::from_str_radix(digits, 16).ok());
        ["CID", "parentCID"].map(|key| id(key).unwrap_or(NO_CONTENT_ID))
    }

    /// QEMU sees a parent only by its file name. VirtualBox gives only a UUID.
    pub fn parent(&self) -> Option<Backing> {
        if let Some(name) = self.value("parentFileNameHint").filter(|name| !name.is_empty()) {
            return Some(Backing {
                name: name.into(),
                format: BackingFormat::Stated(Format::Vmdk),
            });
        }
        let is_set = |uuid: &&str| uuid.contains(|it: char| it != '0' && it.is_ascii_hexdigit());
        match (self.value(PARENT_UUID).filter(is_set), self.content_ids()) {
            (Some(uuid), _) => Some(Backing::by_id("UUID", uuid)),
            (None, [_, NO_CONTENT_ID]) => None,
            (None, [_, id]) => Some(Backing::by_id("content ID", format!("{id:08x}"))),
        }
    }

    pub fn settings(&self) -> Settings {
        let kept = |(key, fits): &(&str, Fits)| match self.value(key).filter(|value| fits(value)) {
            Some(_) if key.starts_with(PARENT_UUID) => NO_UUID,
            Some(_) if *key == ENCODING && self.is_utf8 => UTF_8.name(),
            value => value.unwrap_or_default(),
        };
        Settings(Vec::from_iter(KEPT.iter().map(kept)).join(","))
    }
}

/// The values of the keys that an erase keeps, with commas between them.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Settings(String);

impl Settings {
    /// They are checked again, since they may come from a note.
    fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        let pairs = KEPT.iter().zip(self.0.split(','));
        pairs.filter(|((_, fits), value)| fits(value)).map(|((key, _), value)| (*key, value))
    }

    /// A whole descriptor, from its first lines and those of its `extents`.
    pub fn around(&self, start: &str, extents: &str) -> Vec<u8> {
        let label = self.pairs().find(|pair| pair.0 == ENCODING).map(|pair| pair.1);
        let declared = label.and_then(encoding).unwrap_or(UTF_8);
        let (extents, label) = match declared.encode(extents) {
            (encoded, _, false) => (encoded, label),
            _ => (extents.as_bytes().into(), Some(UTF_8.name())),
        };
        let label = label.map(|label| format!("{ENCODING}=\"{label}\"\n")).unwrap_or_default();
        let head = format!("# Disk DescriptorFile\nversion=1\n{label}{start}\n");
        let data_base = self.pairs().filter(|pair| pair.0 != ENCODING);
        let data_base = String::from_iter(data_base.map(|(key, it)| format!("{key} = \"{it}\"\n")));
        let tail = format!("\n# The Disk Data Base\n#DDB\n\n{data_base}");
        [head.as_bytes(), b"# Extent description\n", &extents, tail.as_bytes()].concat()
    }
}
