//! The first step of every erase: refuse whatever is known to fail, and say what would happen.

use std::path::Path;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::journal::Journal;
use super::methods::{self, Choice};
use super::resume::OverwriteCheckpoint;
use super::{Conditions, ReportStore, StateDir, state};
use crate::base::{Error, Obstacle, Result, text, units};
use crate::drive::Disk;
use crate::finding::{Doubt, Findings, Limit, Part, Unreached};
use crate::sanitize::{
    Category, Erasure, Leaves, Method, Offer, OpenDisk, Performer, Request, Rule, Session,
    Technique,
};
use crate::store::{FileRole, Kind, MediumId, Origin, Purpose, check_unused};
use crate::verify::{Expectation, Fingerprints, Mode, ReadBack, Run};

/// The most that is fingerprinted before an erase, unless the read-back is full.
pub(super) const FINGERPRINTED_SAMPLE: u64 = 16 * units::GIB;

#[derive(Clone, Default)]
pub struct EraseOptions {
    pub request: Request,
    pub read_back: ReadBack,
    pub reclaim: bool,
    pub conditions: Conditions,
    /// Devices that are built on the disk now, and will not be when the erase begins.
    pub to_be_stopped: Vec<MediumId>,
}

impl EraseOptions {
    pub(super) fn settled(&self) -> Result<Self> {
        if self.read_back.expect == Some(Expectation::Random) {
            let cause =
                "--expect random is for `verify`; an erase finds out by itself what it leaves";
            return Err(Error::usage(cause, "leave it out"));
        }
        let mut read_back = self.read_back.clone();
        // Anything may have been written in the gap.
        if self.request.resume {
            read_back.mode = Mode::Full;
        }
        Ok(Self { read_back: read_back.settled()?, ..self.clone() })
    }
}

/// What an erase would do, for the user to confirm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Proposal {
    pub disk: Disk,
    pub method: Method,
    pub performed_by: Performer,
    pub technique: Technique,
    /// What a pass would earn; `null` if none, or if a hidden area that is kept rules out a pass.
    #[serde(default)]
    pub category: Option<Category>,
    /// The parts of the disk that the erase would not reach.
    #[serde(default)]
    pub unreached: Vec<Unreached>,
    pub mode: Mode,
    pub steps: Vec<String>,
    /// What the run cannot show. It ends with the warnings.
    pub limits: Vec<String>,
    /// What the user should know before confirming.
    pub warnings: Vec<String>,
    /// The drive has a password that is neither given nor known to be the temporary one.
    pub needs_password: bool,
    /// If a PSID revert comes first: the drive's other disks, which it reaches too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub psid_revert: Option<Vec<String>>,
    /// The room that the run needs in the state folder.
    pub state_bytes: u64,
}

/// Plans an erase without changing anything, in the state folder either. Other disks of the same
/// batch have been `promised` this many bytes there.
pub fn propose(
    open: &OpenDisk,
    reports: &ReportStore,
    options: &EraseOptions,
    promised: u64,
) -> Result<Proposal> {
    let options = &options.settled()?;
    let mut erasure = plan(open, reports, options)?;
    let journal = Journal::load(&reports.state, open.origin(), erasure.found())?;
    let resumed = resume(open, reports, options, &mut erasure, &journal)?;
    let (disk, offer) = (erasure.found(), erasure.offer());
    let state_bytes = fingerprint_bytes(&erasure, &options.read_back, &journal.suspects);
    let free = state::free_bytes(&reports.state.for_fingerprints())
        .map_err(|e| reports.state.unusable(e))?;
    if state_bytes > 0 && free < promised.saturating_add(state_bytes + state::REPORT_ROOM) {
        return Err(no_room(reports, state_bytes));
    }
    let mode = options.read_back.mode.for_size(offer.bytes);
    let mut findings = erase_limits(open, &erasure, &journal);
    findings.limits.extend(resumed.as_ref().map(OverwriteCheckpoint::limit));
    let disk = Disk { unreached: findings.unreached(), ..disk.clone() };
    let is_warning = |limit: &&Limit| {
        matches!(
            limit.part(),
            Some(Part::OldBlocks | Part::OtherParts | Part::Key | Part::LockedArea)
        ) || matches!(limit, Limit::ClockBeforeBuild { .. })
    };
    let (kept, limits): (Vec<_>, _) = findings.limits.iter().partition(is_warning);
    let mut warnings: Vec<_> =
        kept.iter().map(ToString::to_string).chain(offer.warnings.clone()).collect();
    if resumed.is_none() {
        let unused = OverwriteCheckpoint::find(&reports.state, open, &erasure, journal.quarantined);
        warnings.extend(unused.ok().map(|it| it.hint()));
    }
    Ok(Proposal {
        category: earned(offer, &disk),
        unreached: disk.unreached.clone(),
        disk,
        method: offer.method,
        performed_by: erasure.rule().performer,
        technique: erasure.rule().technique,
        mode,
        steps: steps(offer, mode, options, erasure.takes_witnesses()),
        limits: limits.iter().map(ToString::to_string).chain(warnings.clone()).collect(),
        warnings,
        needs_password: offer.needs_password && !journal.temporary_password,
        psid_revert: erasure.revert().map(|revert| revert.other_disks()),
        state_bytes,
    })
}

/// Settles the method, and refuses an erase that is known to fail.
pub(super) fn plan<'a>(
    open: &'a OpenDisk,
    reports: &ReportStore,
    options: &EraseOptions,
) -> Result<Erasure<'a>> {
    check_unused(open.origin(), &options.to_be_stopped)?;
    let erasure = open.plan(&options.request)?.with_revert(&options.request)?;
    options.conditions.check(&reports.state, open.origin(), &erasure)?;
    reports.check(open.origin())?;
    Journal::check_writable(&reports.state)?;
    check_spares_state(open.origin(), &reports.state)?;
    let offer = erasure.offer();
    if let Some((written, named)) = offer.leaves.fill().zip(options.read_back.fill())
        && written != *named
        && !offer.intercepted
    {
        let (written, named) = (written.describe(), named.describe());
        let cause = format!("this erase writes {written}, so it cannot leave {named}");
        return Err(Error::refused(cause, "leave out --expect"));
    }
    if offer.method == Method::Overwrite && open.origin().is_zoned() {
        return Err(Error::refused(
            "this disk takes writes only in the order of its zones, which an overwrite cannot keep",
            "use a firmware method if the drive has one, or another tool and then `nullproof verify`",
        )
        .because(Obstacle::Unsupported));
    }
    if options.reclaim && erasure.found().kind != Kind::Image {
        return Err(Error::refused(
            "--reclaim frees the blocks of an image file, and this is none",
            "leave it out",
        ));
    }
    if let Some(required) = options.conditions.category {
        let journal = Journal::load(&reports.state, open.origin(), erasure.found())?;
        let disk = with_unreached(open, &erasure, &journal);
        let planned = (offer.method, earned(offer, &disk));
        if planned.1 < Some(required) {
            drop(erasure);
            let unbound = Request { passes: None, resume: false, ..options.request.clone() };
            let choices = choices_under(open, &unbound, &journal);
            return Err(methods::falls_short(&disk, planned, required, &choices));
        }
    }
    Ok(erasure)
}

/// With `--resume`, makes `erasure` go on from the disk's checkpoint, and gives that.
pub(super) fn resume(
    open: &OpenDisk,
    reports: &ReportStore,
    options: &EraseOptions,
    erasure: &mut Erasure,
    journal: &Journal,
) -> Result<Option<OverwriteCheckpoint>> {
    if !options.request.resume {
        return Ok(None);
    }
    let earlier = OverwriteCheckpoint::find(&reports.state, open, erasure, journal.quarantined)?;
    erasure.write_passes(earlier.rest());
    Ok(Some(earlier))
}

/// The ways in which the disk can be erased, whichever of them the `options` name.
pub fn choices(
    open: &OpenDisk,
    reports: &ReportStore,
    options: &EraseOptions,
) -> Result<Vec<Choice>> {
    let journal = Journal::load(&reports.state, open.origin(), &open.describe()?)?;
    let fresh = Request { method: Method::Auto, resume: false, ..options.request.clone() };
    let mut choices = choices_under(open, &fresh, &journal);
    let can_resume = journal.quarantined
        && open.plan(&Request { resume: true, ..fresh }).is_ok_and(|erasure| {
            OverwriteCheckpoint::find(&reports.state, open, &erasure, true).is_ok()
        });
    let overwrite = choices.iter().find(|it| can_resume && it.method == Method::Overwrite);
    choices.extend(overwrite.map(|it| Choice { resumes: true, ..it.clone() }));
    Ok(choices)
}

fn choices_under(open: &OpenDisk, request: &Request, journal: &Journal) -> Vec<Choice> {
    methods::choices(open, request, |it| earned(it.offer(), &with_unreached(open, it, journal)))
}

fn with_unreached(open: &OpenDisk, erasure: &Erasure, journal: &Journal) -> Disk {
    Disk { unreached: erase_limits(open, erasure, journal).unreached(), ..erasure.found().clone() }
}

fn earned(offer: &Offer, disk: &Disk) -> Option<Category> {
    Rule::earned(offer.method, disk).filter(|_| !offer.keeps_hidden)
}

/// An image's header could name the signing key or a report as a file of the disk.
fn check_spares_state(origin: &Origin, state: &StateDir) -> Result<()> {
    let Ok(folder) = state.path().canonicalize() else { return Ok(()) };
    // Then the images themselves are kept there.
    if origin.image.as_ref().is_some_and(|image| image.starts_with(&folder)) {
        return Ok(());
    }
    let mut data = origin.files.iter().filter(|file| file.role == FileRole::Data);
    let Some(file) = data.find(|file| Path::new(&file.path).starts_with(&folder)) else {
        return Ok(());
    };
    let (image, file) = (text::printable(&origin.location), text::printable(&file.path));
    Err(Error::refused(
        format!("{image} names {file}, in nullproof's state folder, as a file for its data"),
        "erase each file that should go with --format raw",
    ))
}

/// The room for the fingerprints that judge this erase; 0 if it needs none.
pub(super) fn fingerprint_bytes(erasure: &Erasure, read_back: &ReadBack, suspects: &[Run]) -> u64 {
    let (offer, size) = (erasure.offer(), u64::from(erasure.found().sector_size));
    let suspected = suspects.iter().fold(0, |sum: u64, run| sum.saturating_add(run.sectors));
    let sectors = match read_back.mode.for_size(offer.bytes) {
        _ if !needs_fingerprints(offer, read_back) => 0,
        Mode::Full => u64::MAX,
        _ => suspected.saturating_add(2 * FINGERPRINTED_SAMPLE / size),
    };
    Fingerprints::spool_bytes(sectors.min(offer.bytes.div_ceil(size)))
}

pub(super) fn needs_fingerprints(offer: &Offer, read_back: &ReadBack) -> bool {
    offer.leaves == Leaves::FillOrRandom && read_back.fill().is_none()
}

pub(super) fn no_room(reports: &ReportStore, needed: u64) -> Error {
    let (needed, folder) = (units::bytes(needed), reports.state.for_fingerprints());
    Error::refused(
        format!("judging this method needs {needed} of fingerprints in {}", folder.display()),
        format!(
            "free that much, erase fewer disks at once, name another folder in {}, use --mode \
             sampled, or name the fill with --expect",
            super::StateDir::FINGERPRINT_VARIABLE
        ),
    )
    .because(Obstacle::NoRoom)
}

/// What the erase cannot show, whatever its result.
pub(super) fn erase_limits(open: &OpenDisk, erasure: &Erasure, earlier: &Journal) -> Findings {
    let mut of_store = open.store().limits(Purpose::Erase);
    if erasure.offer().rests_on_key {
        of_store.retain(|limit| !limit.is_of_overwriting());
    }
    let own = [erasure.limits(), open.limits(), of_store, erasure.session().limits()];
    let mut findings = Findings::of_limits(own.concat());
    // An overwrite ends the sharing of extents, for one, and leaves no other sign of it.
    let is_new = |sentence: &&String| !own.iter().flatten().any(|it| it.to_string() == **sentence);
    for sentence in earlier.old_blocks.iter().filter(is_new) {
        findings.limit(Limit::EarlierOldBlocks(sentence.clone()));
    }
    findings.limits.extend(Limit::of_clock(Timestamp::now()));
    findings
}

/// What a read-back alone cannot show. It does not pass without all that a guest would see.
pub(super) fn read_limits(open: &OpenDisk, session: &dyn Session) -> Findings {
    let limits = [open.limits(), open.store().limits(Purpose::ReadBack), session.limits()].concat();
    let unread = limits.iter().filter(|limit| limit.part().is_some_and(Part::is_in_view));
    let unread = unread.map(|limit| Doubt::PartUnread(limit.to_string()));
    Findings { doubts: unread.chain(open.doubt()).collect(), ..Findings::of_limits(limits) }
}

fn steps(offer: &Offer, mode: Mode, options: &EraseOptions, takes_witnesses: bool) -> Vec<String> {
    let mut steps = offer.preparation.clone();
    if needs_fingerprints(offer, &options.read_back) {
        steps.push("Fingerprint sectors, in case the erase leaves random contents".into());
    }
    steps.extend(takes_witnesses.then(|| "Plant witness sectors".into()));
    steps.push(offer.destruction.clone());
    steps.push(match mode {
        _ if offer.leaves == Leaves::KeysGone => "Read back the headers and key slots".into(),
        Mode::Full => "Read back every sector".into(),
        _ => format!("Read back a {}% sample", options.read_back.coverage.percent()),
    });
    if options.reclaim {
        steps.push("Free the image's blocks, if it passed".into());
    }
    steps
}
