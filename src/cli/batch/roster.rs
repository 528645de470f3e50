//! Which disks a command means, from its targets and its manifest.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};

use super::{Entry, Ledger};
use crate::base::{Error, Result};
use crate::cli::flags::{Formats, manifest, target};
use crate::cli::terminal::output;
use crate::drive::inventory;
use crate::job::manifest::{Candidate, Manifest, Row};
use crate::job::{JobKind, JobRequest};
use crate::store::{self, MediumId};

#[derive(clap::Args)]
pub struct RosterArgs {
    /// Images, block devices or NBD URIs
    #[arg(value_name = "TARGET", required_unless_present = "manifest")]
    pub targets: Vec<OsString>,
    #[command(flatten)]
    how: target::Args,
    #[command(flatten)]
    pub manifest: manifest::Args,
    /// Pass over the manifest's rows that match no disk
    #[arg(long, requires = "manifest")]
    skip_absent: bool,
}

impl RosterArgs {
    /// An entry for each disk. The `ledger` learns their names as soon as they are known.
    pub fn entries(
        &self,
        request: &JobRequest,
        kind: JobKind,
        ledger: &mut Ledger,
    ) -> Result<Vec<Entry>> {
        let entries = match self.manifest.read()? {
            None => self.plain_entries(&self.targets, request)?,
            Some(manifest) => {
                if self.targets.is_empty() {
                    ledger.expect(manifest.rows.iter().map(Row::label));
                }
                self.listed_entries(&manifest, request, kind)?
            }
        };
        let entries = fold_data_files(entries);
        ledger.expect_entries(&entries);
        Ok(entries)
    }

    fn plain_entries(&self, targets: &[OsString], request: &JobRequest) -> Result<Vec<Entry>> {
        let with_server = |entry| Entry { server: self.how.control.clone(), ..entry };
        Ok(entries(targets, &self.how.formats, request)?.into_iter().map(with_server).collect())
    }

    fn listed_entries(
        &self,
        manifest: &Manifest,
        request: &JobRequest,
        kind: JobKind,
    ) -> Result<Vec<Entry>> {
        let mut entries = self.plain_entries(&self.candidates(manifest)?, request)?;
        let by_serial = manifest.rows.iter().any(|row| row.serial.is_some());
        let serials: Vec<_> =
            entries.iter().map(|entry| by_serial.then(|| entry.ask_serial()).flatten()).collect();
        let candidates: Vec<_> = std::iter::zip(&entries, &serials)
            .map(|(entry, serial)| Candidate { target: &entry.target, serial: serial.as_deref() })
            .collect();
        let matching = manifest.match_with(&candidates);
        let unlisted: Vec<&OsStr> = std::iter::zip(&self.targets, &matching.rows)
            .filter_map(|(target, row)| row.is_none().then_some(target.as_os_str()))
            .collect();
        matching.check(&unlisted, self.skip_absent)?;
        matching.absent_warning().inspect(|warning| output::warning(warning));

        let mut listed: Vec<_> = std::iter::zip(entries.drain(..), matching.rows)
            .filter_map(|(entry, row)| Some((entry, row?)))
            .collect();
        if listed.is_empty() {
            let remedy = "connect one of its disks, or name images as targets";
            return Err(Error::refused("no row of the manifest matches a disk", remedy));
        }
        listed.sort_by_key(|(_, row)| row.line);
        listed.into_iter().map(|(mut entry, row)| entry.apply(row, kind).map(|()| entry)).collect()
    }

    /// The targets if any are given. Otherwise the manifest's, and for a row that has only a
    /// serial, this machine's disks.
    fn candidates(&self, manifest: &Manifest) -> Result<Vec<OsString>> {
        if !self.targets.is_empty() {
            return Ok(self.targets.clone());
        }
        let mut targets = manifest.targets();
        if self.how.control.is_some() {
            return Ok(targets);
        }
        targets.retain(|it| {
            MediumId::at(it.as_ref()).is_some() || store::remote_addresses(it).is_some()
        });
        if manifest.has_row_without_target() {
            let named: BTreeSet<_> = targets.iter().map(|it| MediumId::at(it.as_ref())).collect();
            let nodes = inventory::names().into_iter().map(|(node, ..)| node);
            targets.extend(nodes.filter(|it| !named.contains(&MediumId::at(it))).map(Into::into));
        }
        Ok(targets)
    }
}

/// An entry for each target, with its format.
pub fn entries(
    targets: &[OsString],
    formats: &Formats,
    request: &JobRequest,
) -> Result<Vec<Entry>> {
    formats.check(&targets.iter().map(OsString::as_os_str).collect::<Vec<_>>())?;
    let entry = |it: &OsString| Ok(Entry::new(it.clone(), formats.of(&[it])?, request.clone()));
    targets.iter().map(entry).collect()
}

/// Hands each target that is a data file of another target over to that one.
pub fn fold_data_files(mut entries: Vec<Entry>) -> Vec<Entry> {
    let mut index = 0;
    while entries.len() > 1 && index < entries.len() {
        let mut image = entries.remove(index);
        let own = MediumId::at(image.target.as_ref());
        let files = image.server.is_none().then(|| store::data_files(&image.target, image.format));
        let is_part = |other: &Entry| {
            let medium = MediumId::at(other.target.as_ref()).filter(|&it| Some(it) != own);
            other.data_files.is_empty() && files.iter().flatten().any(|&it| Some(it) == medium)
        };
        index -= entries[..index].iter().filter(|other| is_part(other)).count();
        image.data_files = entries.extract_if(.., |it| is_part(it)).map(|it| it.target).collect();
        entries.insert(index, image);
        index += 1;
    }
    entries
}
