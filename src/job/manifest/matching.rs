//! Pairs rows with disks, one to one.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::remarks::Remarks;
use super::rows::{Manifest, Row};
use crate::base::{Error, Result};
use crate::store::MediumId;

/// A disk that a row may mean.
pub struct Candidate<'a> {
    pub target: &'a OsStr,
    /// `None` if the disk could not be asked.
    pub serial: Option<&'a str>,
}

pub struct Matching<'a> {
    /// The row of each candidate. One that is part of a conflict has none.
    pub rows: Vec<Option<&'a Row>>,
    /// A phrase for each row that matches no disk.
    pub absent: Vec<String>,
    /// A phrase for each row or disk that matches several, or contradicts its match.
    pub conflicts: Vec<String>,
}

/// A target under any of its names.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place<'a> {
    Medium(MediumId),
    Name(&'a OsStr),
}

impl<'a> Place<'a> {
    fn of(target: &'a OsStr) -> Self {
        MediumId::at(Path::new(target)).map_or(Self::Name(target), Self::Medium)
    }
}

/// The candidates, by each thing that a row can say of them.
#[derive(Default)]
struct Index<'a> {
    by_place: BTreeMap<Place<'a>, Vec<usize>>,
    by_serial: BTreeMap<String, Vec<usize>>,
    /// Only for a hint: a serial that lost its leading zeros is no match.
    without_zeros: BTreeMap<&'a str, usize>,
}

impl<'a> Index<'a> {
    fn of(disks: &[Candidate<'a>]) -> Self {
        let mut index = Self::default();
        for (number, disk) in disks.iter().enumerate() {
            index.by_place.entry(Place::of(disk.target)).or_default().push(number);
            if let Some(serial) = disk.serial {
                index.by_serial.entry(comparable(serial)).or_default().push(number);
                index.without_zeros.insert(serial.trim_start_matches('0'), number);
            }
        }
        index
    }

    fn find(&self, row: &'a Row) -> &[usize] {
        let found = match (&row.target, &row.serial) {
            (Some(target), _) => self.by_place.get(&Place::of(target)),
            (None, serial) => self.by_serial.get(&comparable(serial.as_deref().unwrap_or(""))),
        };
        found.map_or(&[], Vec::as_slice)
    }
}

fn comparable(serial: &str) -> String {
    serial.trim().to_ascii_uppercase()
}

impl Manifest {
    /// The targets that the rows name, each once.
    pub fn targets(&self) -> Vec<OsString> {
        let mut places = BTreeSet::new();
        let named = self.rows.iter().filter_map(|row| row.target.as_deref());
        named.filter(|target| places.insert(Place::of(target))).map(OsString::from).collect()
    }

    /// Such a row's disk has to be looked for.
    pub fn has_row_without_target(&self) -> bool {
        self.rows.iter().any(|row| row.target.is_none())
    }

    pub fn match_with<'a>(&'a self, disks: &[Candidate]) -> Matching<'a> {
        let index = Index::of(disks);
        let name = |disk: usize| disks[disk].target.display();
        let mut matching =
            Matching { rows: vec![None; disks.len()], absent: Vec::new(), conflicts: Vec::new() };
        let mut disputed = BTreeSet::<usize>::new();
        for row in &self.rows {
            let (found, line, label) = (index.find(row), row.line, row.label());
            let conflict = match *found {
                [] => {
                    let like = index.without_zeros.get(label.trim_start_matches('0'));
                    let hint = like.map(|&disk| {
                        format!(", though {} has that serial with other leading zeros", name(disk))
                    });
                    let hint = hint.unwrap_or_default();
                    matching.absent.push(format!("line {line} ({label}) matches no disk{hint}"));
                    continue;
                }
                [one, other, ..] => {
                    format!("line {line} ({label}) matches both {} and {}", name(one), name(other))
                }
                [disk] => match (matching.rows[disk].replace(row), &row.serial, disks[disk].serial)
                {
                    (Some(first), ..) => {
                        format!("lines {} and {line} both match {}", first.line, name(disk))
                    }
                    (_, Some(given), Some(real)) if comparable(given) != comparable(real) => {
                        format!("line {line} gives {label} the serial {given}, but it has {real}")
                    }
                    _ => continue,
                },
            };
            matching.conflicts.push(conflict);
            disputed.extend(found);
        }
        for disk in disputed {
            matching.rows[disk] = None;
        }
        matching
    }
}

impl Matching<'_> {
    /// Refuses unless all is clear. `unlisted` are disks that must have a row, and have none.
    pub fn check(&self, unlisted: &[&OsStr], skip_absent: bool) -> Result<()> {
        let mut problems: Remarks = self.conflicts.iter().cloned().collect();
        let mut remedy = String::from("give each disk one row, and each row one disk");
        if self.conflicts.is_empty() {
            unlisted
                .iter()
                .for_each(|disk| problems.push(format!("{} has no row", disk.display())));
        }
        if !skip_absent && !self.absent.is_empty() {
            self.absent.iter().for_each(|row| problems.push(row.clone()));
            remedy.push_str("; --skip-absent passes over rows whose disks are not here");
        }
        if problems.count == 0 {
            return Ok(());
        }
        let cause = format!("the manifest does not fit the disks: {problems}");
        Err(Error::refused(cause, remedy))
    }

    /// Names the rows that match no disk, if there are any.
    pub fn absent_warning(&self) -> Option<String> {
        let absent: Remarks = self.absent.iter().cloned().collect();
        (absent.count > 0).then(|| format!("In the manifest, {absent}."))
    }
}
