//! Reads reports, statements, notes, histories and journals, and keeps a few lines of each.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::event::Event;
use crate::base::text::folded;
use crate::base::{Error, Result, parallel};
use crate::job::report_store::{REPORTS, STATEMENTS};
use crate::job::{StateDir, unfinished};
use crate::report::account::SignedAccount;
use crate::report::render::{Contents, Evidence};
use crate::report::{
    Effort, History, Listing, Note, Occurrence, Recomputed, Signed, SignedFile, Signers, Source,
    recompute,
};

/// What the named places hold.
#[derive(Default)]
pub struct Gathered {
    pub(super) events: Vec<Event>,
    /// Why that may not be all.
    pub(super) problems: Vec<String>,
    /// What the reader should know of the inputs, as sentences.
    pub warnings: Vec<String>,
    /// The signed files by their BLAKE3, if they were to be kept.
    pub evidence: HashMap<String, Evidence>,
}

/// An event, and the files that tell of it.
type Found = Result<(Event, Option<Evidence>)>;
/// What an earlier account says of a drive, and the BLAKE3 of the record that it rests on.
type Hearsay = (Event, Option<String>);

struct Reader<'a> {
    signers: &'a Signers,
    now: Timestamp,
    /// A temporary file for the evidence, and its length.
    spool: Option<Mutex<(Arc<File>, u64)>>,
}

impl Gathered {
    /// Each of `named` is a file, a folder of them, or a state folder. The `outputs` are about to
    /// be replaced, and are not read.
    pub fn read(
        named: &[PathBuf],
        outputs: &[PathBuf],
        signers: &Signers,
        keeps_evidence: bool,
    ) -> Result<Self> {
        if let Some(path) = named.iter().find(|path| !path.exists()) {
            let remedy = "name reports, folders of them, or the state folders of benches";
            return Err(Error::usage(format!("{path:?} does not exist"), remedy));
        }
        let (benches, mut places): (Vec<_>, Vec<_>) =
            named.iter().cloned().partition(|path| Self::is_state_folder(path));
        let mut gathered = Self::default();
        gathered
            .warnings
            .extend(places.iter().filter_map(|it| Self::lacks_its_bench(it, &benches)));
        let within =
            benches.iter().flat_map(|bench| [REPORTS, STATEMENTS].map(|it| bench.join(it)));
        places.extend(within.filter(|folder| folder.symlink_metadata().is_ok()));
        let mut listing = Listing::allowing_empty_folders(&places)?;
        outputs.iter().for_each(|output| listing.forget(output, &[]));

        let spool = keeps_evidence.then(tempfile::tempfile).transpose().map_err(no_room)?;
        let spool = spool.map(|file| Mutex::new((Arc::new(file), 0)));
        let reader = Reader { signers, now: Timestamp::now(), spool };
        let (mut index_of, mut hearsay) = (HashMap::new(), Vec::new());
        for (all, heard) in parallel::map(&listing.files, |path| reader.read(path)) {
            all.into_iter().for_each(|found| gathered.add(found, &mut index_of));
            hearsay.extend(heard);
        }
        let passed_over = listing.passed_over(&index_of.keys().cloned().collect());
        gathered.problems.extend(passed_over.runs.iter().map(|it| sentence(it)));
        for (number, bench) in benches.into_iter().enumerate() {
            gathered.add_bench(number, bench, &index_of)?;
        }
        for note in listing.notes.iter().map(|path| Note::read(path)) {
            gathered.add(note.map(|note| (Event::of_run(&note.run), None)), &mut index_of);
        }
        gathered.add_hearsay(hearsay, &index_of);
        gathered.drop_repeats();
        Ok(gathered)
    }

    /// A warning, if `folder` is the reports of a state folder that is not among `benches`.
    fn lacks_its_bench(folder: &Path, benches: &[PathBuf]) -> Option<String> {
        let folder = folder.canonicalize().ok().filter(|it| it.ends_with(REPORTS))?;
        let bench = folder.parent().filter(|it| Self::is_state_folder(it))?;
        let is_named = benches.iter().any(|it| it.canonicalize().is_ok_and(|it| it == bench));
        (!is_named).then(|| {
            format!(
                "The refusals and unfinished erases of {bench:?} were not read. Name that folder."
            )
        })
    }

    /// Adds what only an earlier account tells of.
    fn add_hearsay(&mut self, mut hearsay: Vec<Hearsay>, index_of: &HashMap<String, usize>) {
        hearsay.retain(|(_, record)| !record.as_ref().is_some_and(|it| index_of.contains_key(it)));
        if hearsay.is_empty() {
            return;
        }
        let key = |event: &Event| (folded(&event.serial), event.moment.as_second());
        let open = self.events.iter().filter(|event| !event.closes());
        let known: HashSet<_> = open.map(key).collect();
        let events = hearsay.into_iter().map(|(event, _)| event);
        self.events.extend(events.filter(|event| !known.contains(&key(event))));
    }

    pub fn is_state_folder(path: &Path) -> bool {
        let signs = ["history.jsonl", "history.head", "signing_key"];
        // One that cannot be looked into must not pass for an empty one.
        signs.iter().any(|name| path.is_dir() && path.join(name).try_exists().unwrap_or(true))
    }

    /// `index_of` finds the event of each signed file by its BLAKE3.
    fn add(&mut self, found: Found, index_of: &mut HashMap<String, usize>) {
        let (event, evidence) = match found {
            Ok(found) => found,
            Err(error) => return self.problems.push(sentence(error.cause())),
        };
        if let Some(digest) = event.citation.as_ref().map(|it| it.blake3.clone()) {
            // Anyone can sign the same bytes again, so the copy to keep is one that is trusted.
            let is_trusted = |event: &Event| event.citation.as_ref().is_some_and(|it| it.trusted);
            let index = *index_of.entry(digest.clone()).or_insert(self.events.len());
            match self.events.get_mut(index) {
                None => self.events.push(event),
                Some(first) if is_trusted(&event) && !is_trusted(first) => *first = event,
                Some(_) => return,
            }
            self.evidence.extend(evidence.map(|files| (digest, files)));
        } else {
            self.events.push(event);
        }
    }

    fn add_bench(
        &mut self,
        number: usize,
        folder: PathBuf,
        index_of: &HashMap<String, usize>,
    ) -> Result<()> {
        let has_reports = folder.join(REPORTS).read_dir().is_ok_and(|mut it| it.next().is_some());
        let audit = History::of_state(&folder).audit_chain(has_reports).map_err(|error| {
            let cause = format!("cannot read the history in {}: {error}", folder.display());
            Error::refused(cause, "run as the user who made it, or copy the folder")
        })?;
        if let Some(problem) = audit.problems.first() {
            self.problems.push(format!("The history in {folder:?} was changed: {problem}."));
        }
        for entry in audit.entries.iter().filter(|it| it.run.event != Some(Occurrence::Release)) {
            // A statement is set against runs by its time alone.
            let chain = Some((number, entry.number))
                .filter(|_| entry.run.event != Some(Occurrence::StatedDestroyed));
            match index_of.get(&entry.run.report_blake3) {
                Some(&index) => self.events[index].chain = chain,
                None => self.events.push(Event { chain, ..Event::of_run(&entry.run) }),
            }
        }
        for report in unfinished(&StateDir::locate(Some(folder))?, &audit.entries)? {
            let chain = Some((number, u64::MAX));
            self.events.push(Event { chain, ..Event::of_unfinished(&report) });
        }
        Ok(())
    }

    /// A run may have a report, an entry, a journal and a note. The first of those says the most.
    fn drop_repeats(&mut self) {
        let mut seen = HashSet::new();
        self.events.sort_by_key(|event| (event.citation.is_none(), event.chain.is_none()));
        // A second entry of one run corrects the first. A journal comes after any entry.
        let is_entry = |event: &Event| event.chain.is_some_and(|(_, number)| number < u64::MAX);
        self.events
            .retain(|it| seen.insert(it.id.clone()) || it.citation.is_some() || is_entry(it));
    }
}

impl Reader<'_> {
    fn read(&self, path: &Path) -> (Vec<Found>, Vec<Hearsay>) {
        let Source { reports, statements, notes, account, .. } = Source::read(path);
        let reports = reports.into_iter().map(|signed| {
            let signed = signed?;
            let event = Event::of_report(&signed, self.doubt(&signed).or_else(|| fault(&signed)));
            Ok((event, self.keep(&signed, signed.token.as_deref())?))
        });
        let statements = statements.iter().map(|signed| {
            let event = Event::of_statement(signed, self.doubt(&signed.file));
            Ok((event, self.keep(&signed.file, None)?))
        });
        let notes = notes.iter().map(|note| Ok((Event::of_run(&note.run), None)));
        let hearsay = account.iter().flat_map(|SignedAccount { account, .. }| {
            account.drives.iter().enumerate().filter_map(move |(number, drive)| {
                Some((Event::of_account(account, number, drive)?, drive.decided_by.clone()))
            })
        });
        (reports.chain(statements).chain(notes).collect(), hearsay.collect())
    }

    fn doubt(&self, file: &SignedFile) -> Option<String> {
        let distrust = self.signers.vouch_for(file, self.now).err();
        distrust.map(|_| format!("its signer {} is not trusted", file.fingerprint()))
    }

    fn keep(&self, signed: &SignedFile, token: Option<&[u8]>) -> Result<Option<Evidence>> {
        let Some(mut spool) = self.spool.as_ref().map(Mutex::lock) else { return Ok(None) };
        let (file, end) = &mut *spool;
        let mut add = |bytes: &[u8]| {
            file.write_all_at(bytes, *end).map_err(no_room)?;
            let offset = std::mem::replace(end, *end + bytes.len() as u64);
            Ok(Contents::Spooled { file: file.clone(), offset, length: bytes.len() })
        };
        let (document, signature) = (add(signed.bytes())?, add(signed.signature().as_bytes())?);
        Ok(Some(Evidence { document, signature, token: token.map(add).transpose()? }))
    }
}

/// Why `check` would call the report untrue.
fn fault(signed: &Signed) -> Option<String> {
    let contradiction = signed.report.contradictions().first().map(|&it| it.to_owned());
    contradiction.or_else(|| match recompute(&signed.report, Effort::Quick) {
        Recomputed::Differs(fault) => Some(fault),
        _ => None,
    })
}

fn sentence(cause: &str) -> String {
    format!("Not counted: {cause}.")
}

fn no_room(error: io::Error) -> Error {
    let cause = format!("cannot keep the evidence in a temporary file: {error}");
    Error::refused(cause, "free some space, or name another folder with TMPDIR")
}
