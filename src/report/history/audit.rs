//! Reads the history and looks for signs that it was changed.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::entry::{Entry, Head, Summary};
use super::log::{History, MAX_LINE};
use crate::base::durable::{check_absent, is_damage};
use crate::base::parallel;
use crate::report::Signed;

/// Bounds the summaries that wait in memory.
const REPORTS_AT_ONCE: usize = 4096;

#[derive(Default)]
pub struct Audit {
    pub entries: Vec<Entry>,
    /// Empty if the history is whole.
    pub problems: Vec<String>,
    /// The log as it was read, if there was one.
    read_to: Option<Stamp>,
}

#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    file: (u64, u64),
    length: u64,
    changed: (i64, i64),
}

impl Stamp {
    fn of(log: &File) -> io::Result<Self> {
        let it = log.metadata()?;
        let (file, changed) = ((it.dev(), it.ino()), (it.ctime(), it.ctime_nsec()));
        Ok(Self { file, length: it.len(), changed })
    }
}

impl History {
    /// Reads every entry, and compares the chain with itself, the head and the stored `reports`.
    pub fn audit(&self, reports: &Path) -> io::Result<Audit> {
        // Listed first: a report that is filed meanwhile would seem to lack its entry.
        let reports = json_files_in(reports)?;
        let mut audit = self.audit_chain(!reports.is_empty())?;
        audit.compare_reports(&reports);
        Ok(audit)
    }

    /// The same, for a caller that reads the reports itself.
    pub fn audit_chain(&self, has_reports: bool) -> io::Result<Audit> {
        let mut audit = Audit::default();
        // Read first, since the head is never ahead of the log.
        let head = self.read_head();
        match File::open(&self.log) {
            Ok(log) => {
                log.lock_shared()?;
                audit.follow_chain(&log)?;
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => check_absent(&self.log)?,
            Err(error) => return Err(error),
        }
        match head {
            Ok(Some(head)) => audit.compare_head(&head),
            // A kill can leave the first entry without a head, and a new one may be there by now.
            Ok(None) if !has_reports => {}
            Ok(None) => audit.problems.push(format!("{:?} was removed", self.head)),
            Err(error) if is_damage(&error) => {
                audit.problems.push(format!("{:?} is damaged: {error}", self.head));
            }
            Err(error) => return Err(error),
        }
        Ok(audit)
    }

    /// Reads the entries that were added since `audit` was made. `false` if the log has changed
    /// in any other way, or there was none, so that it needs a new audit.
    pub fn catch_up(&self, audit: &mut Audit) -> io::Result<bool> {
        let Some(then) = audit.read_to else { return Ok(false) };
        let head = self.read_head();
        let mut log = match File::open(&self.log) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            log => log?,
        };
        log.lock_shared()?;
        let now = Stamp::of(&log)?;
        if now != then && (now.file != then.file || now.length <= then.length) {
            return Ok(false);
        }
        log.seek(SeekFrom::Start(then.length))?;
        audit.follow_chain(&log)?;
        let Ok(Some(head)) = head else { return Ok(false) };
        audit.compare_head(&head);
        Ok(audit.problems.is_empty())
    }
}

impl Audit {
    /// Goes on from the last entry that it has. Hold the lock on `log`.
    fn follow_chain(&mut self, log: &File) -> io::Result<()> {
        self.read_to = Some(Stamp::of(log)?);
        let mut end = self.entries.last().map_or_else(Head::before_the_first, Head::at);
        let (mut log, mut bytes) = (BufReader::new(log), Vec::new());
        for line_number in 1u64.. {
            bytes.clear();
            log.by_ref().take(MAX_LINE).read_until(b'\n', &mut bytes)?;
            let line = bytes.trim_ascii_end();
            let Some(entry) = Entry::parse(line) else {
                // What a kill leaves, or the end. If more was lost, the head shows it.
                if !bytes.ends_with(b"\n") && log.fill_buf()?.is_empty() {
                    break;
                }
                self.problems.push(format!("line {line_number} is no entry"));
                continue;
            };
            if !entry.seals(line) {
                self.problems.push(format!("entry {} was edited", entry.number));
            }
            if entry.number.checked_sub(1) != Some(end.number) || entry.previous != end.hash {
                self.problems.push(format!(
                    "what came before entry {} was removed, moved or rewritten",
                    entry.number
                ));
            }
            end = Head::at(&entry);
            self.entries.push(entry);
        }
        Ok(())
    }

    fn compare_head(&mut self, head: &Head) {
        if !self.entries.iter().rev().any(|entry| entry.hash == head.hash) {
            self.problems
                .push(format!("the last entry, {}, was removed or rewritten", head.number));
        }
    }

    fn compare_reports(&mut self, reports: &[PathBuf]) {
        if reports.is_empty() {
            return;
        }
        let index_of: HashMap<_, _> =
            self.entries.iter().map(|entry| entry.run.report_blake3.clone()).zip(0..).collect();
        for some in reports.chunks(REPORTS_AT_ONCE) {
            // Checking the signatures is most of the work.
            let summaries = parallel::map(some, |it| Signed::read(it).map(|it| Summary::of(&it)));
            for (path, summary) in some.iter().zip(summaries) {
                match summary {
                    Ok(run) => {
                        let index: Option<&usize> = index_of.get(&run.report_blake3);
                        if !index.is_some_and(|&index| absorb(&mut self.entries[index], run)) {
                            self.problems.push(format!("no entry matches the report {path:?}"));
                        }
                    }
                    Err(error) => self.problems.push(error.cause().into()),
                }
            }
        }
    }
}

/// Whether `entry` says what its report does. An older entry takes the details that it lacks.
fn absorb(entry: &mut Entry, mut of_report: Summary) -> bool {
    let lacking = of_report.details.take_if(|_| entry.run.details.is_none());
    // Reports had this digest before entries did.
    if let Some((ours, theirs)) = entry.run.details.as_mut().zip(of_report.details.as_ref()) {
        ours.sha256 = ours.sha256.take().or_else(|| theirs.sha256.clone());
    }
    let agrees = entry.run == of_report;
    entry.details_from_report = lacking.filter(|_| agrees).map(Box::new);
    agrees
}

/// The JSON files in `folder`, if there is one.
pub fn json_files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = match std::fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            check_absent(folder).map(|()| Vec::new())?
        }
        listing => listing?.map(|file| Ok(file?.path())).collect::<io::Result<_>>()?,
    };
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
    paths.sort();
    Ok(paths)
}
