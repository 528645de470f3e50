//! Which bytes of which media a target occupies. Claims, cache flushes, the same-disk test and
//! the quarantine all ask this one question.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::MediumId;

/// All of a medium, however much of it a limit hides.
pub const EVERYTHING: Range<u64> = 0..u64::MAX;

/// What tells one medium from another, in a form that outlasts a reboot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub serial: String,
    pub wwn: Option<String>,
    /// A digest of what else sets twins apart: the port that a disk is on, or the disk that a
    /// file is on. It changes when the medium moves.
    pub place: String,
    /// What an ATA drive says of itself, which a bridge may hide from the kernel.
    pub drive: Option<DriveName>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DriveName {
    pub model: String,
    pub serial: String,
    pub wwn: Option<String>,
}

/// Whether two identities name one medium, from no to yes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    Other,
    /// It has moved, or this is its twin.
    Maybe,
    Same,
}

impl Identity {
    pub fn likeness(&self, other: &Self) -> Likeness {
        let wwns_differ = self.wwn.as_ref().zip(other.wwn.as_ref()).is_some_and(|(a, b)| a != b);
        let by_place = if self.place == other.place { Likeness::Same } else { Likeness::Maybe };
        match (&self.drive, &other.drive) {
            (Some(own), Some(theirs)) if own != theirs => Likeness::Other,
            (Some(own), Some(_)) if own.wwn.is_some() => Likeness::Same,
            (Some(_), Some(_)) => by_place,
            _ if self.serial != other.serial || wwns_differ => Likeness::Other,
            _ => by_place,
        }
    }
}

/// The part of one medium that a target occupies.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Region {
    pub identity: Identity,
    /// The medium as the running kernel knows it.
    #[serde(skip)]
    pub medium: Option<MediumId>,
    pub range: Range<u64>,
    /// The target's own offset of the range's first byte. `None` if the target only lies
    /// somewhere within the range, as an array or a thin volume does.
    pub at: Option<u64>,
    /// All of the target is in this region.
    pub sole: bool,
    /// It is a data file of an image: all of it is the target's, though not at a known offset.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_data_file: bool,
}

impl Region {
    fn likeness(&self, other: &Self) -> Likeness {
        match self.medium.zip(other.medium) {
            Some((own, theirs)) if own == theirs => Likeness::Same,
            // Whatever their names. A disk with several paths has a region for each.
            Some((MediumId::Device(_), MediumId::Device(_))) => Likeness::Other,
            _ => self.identity.likeness(&other.identity),
        }
    }

    /// Whether every byte of the range is the target's.
    fn is_filled(&self) -> bool {
        self.at.is_some() || self.is_data_file
    }

    pub fn is_all_of_medium(&self) -> bool {
        self.is_filled() && self.range == EVERYTHING
    }

    /// Two targets that each lie somewhere within a pool are kept apart by that pool.
    fn meets(&self, other: &Self, least: Likeness) -> bool {
        self.likeness(other) >= least
            && self.range.start.max(other.range.start) < self.range.end.min(other.range.end)
            && (self.is_filled() || other.is_filled())
    }

    /// Whether every byte of `other` is a byte of the target that this region belongs to.
    fn covers(&self, other: &Self) -> bool {
        self.likeness(other) == Likeness::Same
            && self.is_filled()
            && self.range.start <= other.range.start
            && other.range.end <= self.range.end
    }
}

/// The target itself, then each medium beneath it, at any depth, then other paths to those.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint(pub Vec<Region>);

impl Footprint {
    /// A medium that lies on no other, and is known by its serial alone.
    pub fn of_serial(serial: &str) -> Self {
        let identity = Identity { serial: serial.into(), ..Identity::default() };
        Self(vec![Region {
            identity,
            medium: None,
            range: EVERYTHING,
            at: Some(0),
            sole: true,
            is_data_file: false,
        }])
    }

    pub fn own(&self) -> Option<&Region> {
        self.0.first()
    }

    pub fn lies_on(&self, medium: MediumId) -> bool {
        self.0.iter().any(|region| region.medium == Some(medium))
    }

    fn meetings<'a>(
        &'a self,
        other: &'a Self,
        least: Likeness,
    ) -> impl Iterator<Item = (&'a Region, &'a Region)> {
        let pairs = self.0.iter().flat_map(|own| other.0.iter().map(move |theirs| (own, theirs)));
        pairs.filter(move |(own, theirs)| own.meets(theirs, least))
    }

    /// Whether the two share bytes of media that are at `least` this much alike.
    pub fn overlaps(&self, other: &Self, least: Likeness) -> bool {
        self.meetings(other, least).next().is_some()
    }

    /// Whether the two are known to share bytes, and not only to lie in one pool or array.
    pub fn overlaps_exactly(&self, other: &Self) -> bool {
        self.meetings(other, Likeness::Same).any(|(own, theirs)| own.at.and(theirs.at).is_some())
    }

    pub fn covers(&self, other: &Self) -> bool {
        let is_covered = |theirs: &Region| self.0.iter().any(|own| own.covers(theirs));
        other.0.iter().filter(|it| it.sole).any(is_covered) && other.data_files().all(is_covered)
    }

    pub fn data_files(&self) -> impl Iterator<Item = &Region> {
        self.0.iter().filter(|region| region.is_data_file)
    }

    /// The ranges of this target that hold, or may hold, the `bytes` of `other`.
    pub fn locate(&self, other: &Self, bytes: &Range<u64>) -> Vec<Range<u64>> {
        let mut meetings: Vec<_> = self.meetings(other, Likeness::Maybe).collect();
        let is_exact = |(own, theirs): &(&Region, &Region)| own.at.and(theirs.at).is_some();
        if meetings.iter().any(is_exact) {
            meetings.retain(is_exact);
        }
        let found = meetings.into_iter().map(|(own, theirs)| {
            let length = theirs.range.end.saturating_sub(theirs.range.start);
            let on_medium = theirs.at.map_or(theirs.range.clone(), |at| {
                shifted(bytes, &(at..at.saturating_add(length)), theirs.range.start)
            });
            own.at.map_or(EVERYTHING, |at| shifted(&on_medium, &own.range, at))
        });
        found.filter(|range| !range.is_empty()).collect()
    }
}

/// The part of `range` inside `window`, moved so that the window starts at `to`.
pub(super) fn shifted(range: &Range<u64>, window: &Range<u64>, to: u64) -> Range<u64> {
    let moved = |at: u64| to.saturating_add(at.min(window.end).saturating_sub(window.start));
    moved(range.start)..moved(range.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disk(serial: &str, wwn: Option<&str>, place: &str) -> Identity {
        Identity {
            serial: serial.into(),
            wwn: wwn.map(Into::into),
            place: place.into(),
            drive: None,
        }
    }

    /// A target of its own name that lies on `range` of the disk "D".
    fn part(name: &str, range: Range<u64>, exact: bool) -> Footprint {
        let mut footprint = Footprint::of_serial(name);
        let at = exact.then_some(0);
        footprint.0.push(Region {
            identity: disk("D", None, ""),
            medium: None,
            range,
            at,
            sole: true,
            is_data_file: false,
        });
        footprint
    }

    #[test]
    fn a_serial_alone_does_not_make_two_disks_one() {
        let one = disk("0000", Some("naa.1"), "a");
        assert_eq!(one.likeness(&one), Likeness::Same);
        assert_eq!(one.likeness(&disk("0000", Some("naa.2"), "a")), Likeness::Other);
        assert_eq!(one.likeness(&disk("0000", None, "b")), Likeness::Maybe);
        let docked = |serial: &str| {
            let drive = DriveName { model: "M".into(), serial: serial.into(), wwn: None };
            Identity { drive: Some(drive), ..disk("BRIDGE", None, "port") }
        };
        assert_eq!(docked("A").likeness(&docked("B")), Likeness::Other);
    }

    #[test]
    fn only_shared_bytes_are_an_overlap() {
        let (whole, first) = (Footprint::of_serial("D"), part("1", 100..200, true));
        let overlap = |a: &Footprint, b: &Footprint| {
            assert_eq!(a.overlaps(b, Likeness::Same), b.overlaps(a, Likeness::Same));
            a.overlaps(b, Likeness::Same)
        };
        assert!(overlap(&whole, &first) && overlap(&first, &part("2", 199..300, true)));
        assert!(!overlap(&first, &part("2", 200..300, true)));
        assert!(overlap(&whole, &part("thin", 0..900, false)));
        assert!(!overlap(&part("thin", 0..900, false), &part("other", 0..900, false)));
        assert!(whole.covers(&first) && !first.covers(&whole));
    }

    #[test]
    fn bytes_are_located_in_both_directions() {
        let (whole, first) = (Footprint::of_serial("D"), part("1", 100..200, true));
        let once = |range| Vec::from([range]);
        assert_eq!(whole.locate(&first, &(10..20)), once(110..120));
        assert_eq!(first.locate(&whole, &(190..250)), once(90..100));
        assert_eq!(first.locate(&whole, &(0..100)), []);
        assert_eq!(whole.locate(&part("thin", 0..900, false), &(10..20)), once(0..900));
    }
}
