//! What tells apart two drives that have one serial.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::text::folded;
use crate::drive::Disk;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Marks {
    pub wwn: Option<String>,
    /// How the drive was asked. Another way may show another model and size for the same drive.
    seen_as: String,
    pub model: String,
    /// The whole capacity; `None` if some of it may be hidden.
    bytes: Option<u64>,
}

impl Marks {
    pub fn of(disk: &Disk) -> Self {
        let Disk { kind, protocol, format, profile, sector_size, .. } = disk;
        let way = serde_json::json!([kind, protocol, format, profile, sector_size]);
        let sectors =
            disk.factory_sectors.or(disk.takes_no_commands().then_some(disk.visible_sectors));
        let words = way.as_array().into_iter().flatten().filter(|it| !it.is_null());
        Self {
            wwn: disk.wwn.clone(),
            seen_as: words.map(ToString::to_string).collect::<Vec<_>>().join(" ").replace('"', ""),
            model: disk.model.clone(),
            bytes: sectors.map(|sectors| sectors.saturating_mul(disk.sector_size.into())),
        }
    }

    pub fn of_wwn(wwn: Option<String>) -> Self {
        Self { wwn, ..Self::default() }
    }

    /// Whether these are surely the marks of two drives.
    pub fn differ_from(&self, other: &Self) -> bool {
        let sizes_differ = self.bytes.zip(other.bytes).is_some_and(|(one, other)| one != other);
        differ(&self.wwn, &other.wwn)
            || self.seen_as == other.seen_as && (self.model != other.model || sizes_differ)
    }
}

/// Whether both are stated, and are not the same name.
pub fn differ(one: &Option<String>, other: &Option<String>) -> bool {
    let pair = stated(one).zip(stated(other));
    pair.is_some_and(|(one, other)| one != other && folded(one) != folded(other))
}

/// The text of a field, unless that is blank.
pub fn stated(field: &Option<String>) -> Option<&str> {
    field.as_deref().filter(|text| !text.trim().is_empty())
}

/// The different names among those that are stated, as a list for people. `None` unless there are
/// several.
pub fn several<'a>(names: impl Iterator<Item = &'a Option<String>>) -> Option<String> {
    const NAMED: usize = 5;
    let distinct: BTreeMap<_, _> = names.filter_map(stated).map(|it| (folded(it), it)).collect();
    let named: Vec<_> = distinct.values().take(NAMED).map(|name| format!("\"{name}\"")).collect();
    let more = if distinct.len() > NAMED { " and more" } else { "" };
    (distinct.len() > 1).then(|| named.join(", ") + more)
}
