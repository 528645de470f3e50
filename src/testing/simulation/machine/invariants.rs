//! Plays one run on the machine, and judges it by the media's own history.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;

use super::model::{History, Medium, Node, SECTOR, Sector};
use crate::base::Result;
use crate::job::{self, EraseOptions, Event, Job, Observer, ReportStore, StateDir, VerifyOptions};
use crate::report::{Report, Verdict};
use crate::sanitize::{Method, OpenDisk, Request, Technique};
use crate::store::{Access, Kind};
use crate::verify::{Mode, ReadBack, Run, WITNESS_MARK};

const SECRET: Sector = [b's'; SECTOR as usize];

/// A sector of one of the machine's media.
type Place = (String, u64);

pub struct Machine {
    nodes: Vec<Arc<Node>>,
    reports: ReportStore,
    /// Sectors whose last erase did not pass.
    unproven: BTreeSet<Place>,
    /// Media on which some erase has not passed.
    troubled: Vec<Arc<Node>>,
    /// Sectors that a run has listed as residue.
    reported: BTreeSet<Place>,
    _state: tempfile::TempDir,
}

/// Asks the run to stop after so many events.
struct Impatient(AtomicU64);

impl Observer for Impatient {
    fn event(&self, _: Event) {
        let _ = self.0.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1));
    }

    fn cancelled(&self) -> bool {
        self.0.load(SeqCst) == 0
    }
}

impl Machine {
    pub fn new(nodes: Vec<Arc<Node>>) -> Self {
        let state = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let reports = ReportStore::new(StateDir::locate(Some(state.path().join("state"))).unwrap());
        let (unproven, troubled, reported) = Default::default();
        Self { nodes, reports, unproven, troubled, reported, _state: state }
    }

    pub fn draw(rng: &mut Rng) -> Self {
        let mut nodes = Vec::new();
        let has_wwn = rng.bool();
        for twin in ["a", "b"] {
            // Only a disk of several MiB has sectors that a sample leaves out.
            let sectors = if rng.u8(..6) == 0 { rng.u64(6000..9000) } else { rng.u64(64..200) };
            let mut medium = draw_medium(rng, sectors);
            // An image's only data may lie far from the ends, which every sample reads.
            let has_far_data = medium.allocated.is_some() && rng.u8(..4) == 0;
            let sectors = if has_far_data { 16_000 } else { sectors };
            if has_far_data {
                medium = Medium { allocated: Some(BTreeSet::new()), ..Medium::default() };
                medium.store(rng.u64(4000..12_000), SECRET);
            }
            let disk = Node::disk(medium, sectors, twin, has_wwn);
            let is_whole =
                disk.origin.kind == Kind::Image || disk.medium.lock().real_sectors.is_some();
            if !is_whole {
                let middle = rng.u64(sectors / 4..sectors / 2);
                nodes.extend([disk.partition(2..middle), disk.partition(middle..sectors - 3)]);
            }
            nodes.push(disk);
        }
        Self::new(nodes)
    }

    /// Does one thing that a user might, checks every invariant, and names how it ended.
    pub fn play(&mut self, rng: &mut Rng) -> String {
        let node = rng.choice(&self.nodes).unwrap().clone();
        if rng.u8(..3) == 0 {
            let (mut medium, lba) = (node.medium.lock(), rng.u64(node.sectors.clone()));
            let is_writable = !medium.unwritable.contains(&lba);
            medium.cached.extend(is_writable.then_some((lba, SECRET)));
        }
        let mode = if rng.bool() { Mode::Full } else { Mode::Sampled };
        let read_back = ReadBack { mode, ..ReadBack::default() };
        let method =
            *rng.choice(&[Method::Auto, Method::Overwrite, Method::SanitizeCrypto]).unwrap();
        let options = EraseOptions {
            request: Request { method, ..Request::default() },
            read_back: read_back.clone(),
            ..EraseOptions::default()
        };
        let patience = if rng.u8(..6) == 0 { rng.u64(1..10) } else { u64::MAX };
        let (before, files) = (self.contents(), self.state_files());
        let disk = OpenDisk::of_store(node.clone(), Access::Erase).unwrap();
        let ending = match rng.u8(..10) {
            0 => {
                job::propose(&disk, &self.reports, &options, 0).unwrap();
                Err("planned")
            }
            1 => {
                self.run(&node, patience, |job| job.erase(&options, "OTHER")).map_err(|_| "refused")
            }
            2..5 => {
                let options = VerifyOptions { read_back, ..VerifyOptions::default() };
                Ok(self.run(&node, patience, |job| job.verify(&options)).unwrap())
            }
            _ => Ok(self
                .run(&node, patience, |job| job.erase(&options, &node.origin.serial))
                .unwrap()),
        };
        let after = self.contents();
        let mut changed =
            before.keys().chain(after.keys()).filter(|it| before.get(*it) != after.get(*it));
        match &ending {
            Ok(report) if report.erase.is_some() => {
                let is_named = |(twin, lba): &Place| {
                    *twin == node.origin.location && node.sectors.contains(lba)
                };
                assert!(changed.all(is_named), "a sector changed that was not named");
            }
            Ok(_) => assert_eq!(changed.next(), None, "a read-back changed data"),
            Err(_) => assert_eq!(
                (changed.next(), self.state_files()),
                (None, files),
                "a change without consent"
            ),
        }
        ending.iter().for_each(|report| self.check_report(&node, report, patience == u64::MAX));
        self.check_quarantines();
        ending.map_or_else(String::from, |report| report.verdict.to_string())
    }

    /// Runs a job on `node`, whose history then holds that job alone.
    pub fn run(
        &self,
        node: &Arc<Node>,
        patience: u64,
        work: impl FnOnce(&Job) -> Result<job::StoredReport>,
    ) -> Result<Report> {
        node.medium.lock().history = History::default();
        let disk = OpenDisk::of_store(node.clone(), Access::Erase)?;
        let (id, observer) = (job::new_id()?, &Impatient(patience.into()));
        work(&Job { id, disk: &disk, reports: &self.reports, observer }).map(|it| it.report)
    }

    /// What every medium will hold once the caches have been written out.
    fn contents(&self) -> BTreeMap<Place, Sector> {
        let of = |node: &Arc<Node>| {
            let medium = node.medium.lock();
            let real = |lba: &u64| medium.real_sectors.map_or(*lba, |real| lba % real);
            let sectors = medium.data.iter().chain(&medium.cached);
            Vec::from_iter(
                sectors.map(|(lba, sector)| ((node.origin.location.clone(), real(lba)), *sector)),
            )
        };
        self.nodes.iter().filter(|node| node.sectors.start == 0).flat_map(of).collect()
    }

    fn state_files(&self) -> usize {
        let entries =
            |name| self.reports.state.path().join(name).read_dir().map_or(0, |it| 1 + it.count());
        ["", "journal", "reports"].map(entries).iter().sum()
    }

    fn check_report(&mut self, node: &Arc<Node>, report: &Report, ran_to_its_end: bool) {
        assert_eq!(report.contradictions(), [""; 0]);
        let (read, passed) = (&report.verification, report.verdict == Verdict::Passed);
        let places = |runs: &[Run]| -> BTreeSet<u64> {
            runs.iter().flat_map(Run::range).map(|lba| lba + node.sectors.start).collect()
        };
        let place = |lba: u64| (node.origin.location.clone(), lba);
        let held: BTreeMap<_, _> = (self.contents().into_iter())
            .filter(|((twin, lba), _)| *twin == node.origin.location && node.sectors.contains(lba))
            .map(|((_, lba), sector)| (lba, sector))
            .collect();
        let medium = node.medium.lock();
        let within = |bad: &Range<u64>| {
            BTreeSet::from_iter(bad.clone().filter(|it| node.sectors.contains(it)))
        };
        let (unreadable, unwritable) = (within(&medium.unreadable), within(&medium.unwritable));

        if passed {
            let sees_all = read.mode == Mode::Full || medium.allocated.is_some();
            let is_known = |lba: &u64| self.reported.contains(&place(*lba));
            let remains =
                held.keys().any(|lba| sees_all || report.erase.is_some() || is_known(lba));
            assert!(!remains, "passed while data remains");
            assert!(report.erase.is_none() || medium.real_sectors.is_none(), "a fake disk passed");
        } else if ran_to_its_end && unreadable.is_empty() && unwritable.is_empty() {
            let has_cause =
                medium.real_sectors.is_some() || report.erase.is_none() && !held.is_empty();
            assert!(has_cause, "a sound disk did not pass: {:?}", report.reasons);
        }
        let residue = places(&read.residue);
        let is_there =
            |lba: &u64| held.contains_key(&medium.real_sectors.map_or(*lba, |real| lba % real));
        assert!(residue.iter().all(is_there), "residue was signed that is not there");
        let really_read = read.sectors_read - read.hole_bytes / SECTOR;
        assert!(really_read <= medium.history.sectors_read, "sectors were signed as read");
        if read.complete && read.mode == Mode::Full {
            assert!(places(&read.unreadable).is_superset(&unreadable));
        }
        self.reported.extend(residue.into_iter().map(place));

        let Some(erase) = &report.erase else { return };
        let history = &medium.history;
        let was_sent = erase.bytes_overwritten > Some(0);
        assert!(erase.technique.map_or(!was_sent, |it| it == Technique::Overwrite));
        assert_eq!(erase.bytes_overwritten, Some(history.overwritten * SECTOR));
        let by_method = if erase.method == Method::Overwrite { history.overwritten } else { 0 };
        assert_eq!(erase.sectors_written, history.other_writes + by_method);
        assert!(erase.sectors_read + really_read <= history.sectors_read);
        if node.origin.kind == Kind::Block {
            assert_eq!((erase.method, erase.commands.len()), (Method::Overwrite, 0));
            assert_eq!(
                (report.disk.firmware.as_str(), report.disk.security.supported),
                ("", false)
            );
            assert!(!ran_to_its_end || places(&erase.unwritable) == unwritable);
        }
        assert!(
            !ran_to_its_end || held.keys().all(|lba| unwritable.contains(lba)),
            "erasable data was left"
        );
        let witnesses =
            held.values().filter(|sector| sector.starts_with(WITNESS_MARK)).count() as u64;
        let count = erase.witnesses;
        let signs_all_gone =
            count.planted > 0 && count.examined == Some(count.planted) && count.survived == 0;
        assert!(
            !signs_all_gone || witnesses == 0 || !unwritable.is_empty(),
            "witnesses were signed away"
        );

        if passed {
            self.unproven
                .retain(|(twin, lba)| *twin != node.origin.location || !node.sectors.contains(lba));
            self.reported
                .retain(|(twin, lba)| *twin != node.origin.location || !node.sectors.contains(lba));
        } else {
            self.unproven.extend(node.sectors.clone().map(place));
            self.troubled.push(node.clone());
        }
    }

    fn check_quarantines(&self) {
        for node in &self.nodes {
            let disk =
                OpenDisk::of_store(node.clone(), Access::Inspect).unwrap().describe().unwrap();
            let quarantined = job::is_quarantined(&self.reports.state, &node.origin, &disk);
            let place = |lba| (node.origin.location.clone(), lba);
            let is_unproven = self
                .unproven
                .range(place(node.sectors.start)..place(node.sectors.end))
                .next()
                .is_some();
            assert!(quarantined || !is_unproven, "a quarantine was lifted by another's pass");
            // Without a WWN, a twin may be the same disk at another port.
            let is_related = |other: &Arc<Node>| {
                let has_wwn = node.origin.footprint.0[0].identity.wwn.is_some();
                let may_be_same = other.origin.location == node.origin.location || !has_wwn;
                let is_whole = node.sectors.start == 0 || other.sectors.start == 0;
                may_be_same
                    && (is_whole
                        || other.sectors.start < node.sectors.end
                            && node.sectors.start < other.sectors.end)
            };
            assert!(!quarantined || self.troubled.iter().any(is_related), "a false alarm");
        }
    }
}

fn draw_medium(rng: &mut Rng, sectors: u64) -> Medium {
    let mut medium = Medium { locates: rng.bool(), ..Medium::default() };
    let span = |rng: &mut Rng| {
        let start = rng.u64(..sectors);
        start..sectors.min(start + rng.u64(1..12))
    };
    match rng.u8(..12) {
        0 | 1 => medium.unreadable = span(rng),
        2 | 3 => medium.unwritable = span(rng),
        4 => medium.real_sectors = Some(rng.u64(8..sectors)),
        5..8 => medium.allocated = Some(BTreeSet::new()),
        _ => {}
    }
    for _ in 0..rng.u8(..4) {
        span(rng).for_each(|lba| medium.store(lba, SECRET));
    }
    medium
}
