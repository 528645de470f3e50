//! The guarantees, and the test of each. No test here knows a kind or a way by its name.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::Cell;
use super::kinds::Kind;
use super::medium::{MIDDLE, Moment, SECTORS};
use super::storage::SCRIPTS;
use super::trial::{Outcome, Site, Trial};
use super::ways::Action::{self, Erase, Verify};
use super::ways::Way;

pub struct Guarantee {
    pub name: &'static str,
    pub test: fn(&Cell, &Site),
    pub why_not: fn(&Kind, &Way) -> Option<&'static str>,
}

const fn everywhere(name: &'static str, test: fn(&Cell, &Site)) -> Guarantee {
    Guarantee { name, test, why_not: |_, _| None }
}

/// For a guarantee that is tested while the disk holds a request.
const fn while_held(name: &'static str, test: fn(&Cell, &Site)) -> Guarantee {
    let why_not = |kind: &Kind, _: &Way| {
        (!kind.can_hold_requests()).then_some("QEMU stops the whole guest while its eMMC waits")
    };
    Guarantee { name, test, why_not }
}

pub const GUARANTEES: &[Guarantee] = &[
    everywhere("residue", residue_is_found),
    while_held("writer", another_programs_write_is_noticed),
    everywhere("identity", only_the_confirmed_disk_is_touched),
    Guarantee {
        name: "in-use",
        test: a_disk_in_use_is_refused,
        why_not: |kind, way| {
            (kind.is_remote && !way.refuses_clients)
                .then_some("an NBD server hides its other users")
        },
    },
    while_held("stop", a_stop_is_prompt),
    while_held("kill", a_kill_loses_nothing_and_locks_nothing),
    everywhere("consent", without_consent_nothing_changes),
    everywhere("record", each_signed_field_is_true),
    while_held("unchecked", what_cannot_be_checked_is_not_taken_for_fine),
];

/// The promise is 5 s, and the rest is for a loaded machine. A guest's kernel gives up after 30 s.
const STOP_TIME: Duration = Duration::from_secs(15);

impl Cell {
    fn actions(&self) -> Vec<Action> {
        self.way.actions(self.kind)
    }

    /// The erase where there is one, since it ends in the same read-back.
    fn main_action(&self) -> Action {
        self.actions()[0]
    }

    /// Each moment of each action.
    fn moments(&self) -> Vec<(Action, Moment)> {
        let all = [
            (Erase, Moment::FirstWrite),
            (Erase, Moment::Erasing),
            (Erase, Moment::ReadingBack),
            (Verify, Moment::ReadingBack),
        ];
        let all = all.into_iter().filter(|_| self.kind.can_hold_requests());
        all.filter(|(action, _)| self.actions().contains(action)).collect()
    }

    fn opened<'a, 'b>(&'a self, site: &'a Site<'b>, action: Action, what: &str) -> Trial<'a, 'b> {
        let mut trial = Trial::new(self, site, action, what);
        trial.open();
        trial
    }
}

/// One sector that no write changes. Its mark comes back behind every cache.
fn residue_is_found(cell: &Cell, site: &Site) {
    let hidden = cell.kind.hidden_sectors;
    let mut places = vec![0, MIDDLE, SECTORS - 1];
    if hidden > 0 {
        places.extend([SECTORS - hidden - 1, SECTORS - hidden / 2]);
    }
    let at_each_place = |action| places.iter().map(move |&lba| (action, lba));
    for (action, lba) in cell.choose(cell.actions().into_iter().flat_map(at_each_place).collect()) {
        let trial = cell.opened(site, action, &format!("residue at {lba}"));
        if action == Verify && !cell.kind.is_remote {
            trial.ok("fill_caches");
        }
        trial.medium().leave_residue(lba);
        let outcome = trial.finish(action);
        assert!(!outcome.has_passed() && outcome.code != Outcome::REFUSED, "{outcome:?}");
        if action == Verify {
            assert_eq!(outcome.code, 1);
            if let Some(report) = outcome.report() {
                assert_eq!(report["verification"]["residue"], json!([{"lba": lba, "sectors": 1}]));
            }
        }
    }
}

/// Writes over the middle sector, as a program that takes no lock.
fn write_behind(cell: &Cell, flags: &str) -> String {
    let (file, offset) =
        if cell.kind.is_remote { ("fs/disk.img", "file_offset") } else { ("$alias", "offset") };
    format!(
        "printf %4096s INTRUDER >block && \
         dd if=block of={file} bs=4096 seek=$(({offset} / 4096 + {MIDDLE} / 8)) conv=notrunc {flags}"
    )
}

/// `check` gives its limits only as sentences.
fn admits_unseen_writes(outcome: &Outcome) -> bool {
    match outcome.report() {
        Some(report) => report["limit_codes"].to_string().contains("\"writes-unseen\""),
        None => outcome.document["steps"].to_string().contains("could not be seen, because"),
    }
}

fn another_programs_write_is_noticed(cell: &Cell, site: &Site) {
    let writes = ["oflag=direct", ""].into_iter().zip(cell.actions().into_iter().cycle());
    for (flags, action) in cell.choose(writes.collect()) {
        let trial = cell.opened(site, action, &format!("a write by dd {flags}"));
        trial.reach(action, Moment::ReadingBack);
        trial.interpose(&write_behind(cell, flags));
        let outcome = trial.outcome();
        let is_excused = cell.kind.is_remote && admits_unseen_writes(&outcome);
        assert!(!outcome.has_passed() || is_excused, "{outcome:?}");
    }
}

/// The disk's name is given to another disk, before the order or at a later moment.
fn only_the_confirmed_disk_is_touched(cell: &Cell, site: &Site) {
    const SWAP: &str = "mv $path $path.kept && mv $other_path $path";
    let mut moments = Vec::from_iter(cell.moments().into_iter().map(|(it, at)| (it, Some(at))));
    // Two disks that take turns behind one address are told apart only by an open connection.
    if !cell.kind.is_remote || cell.way.is_served {
        moments.extend(cell.actions().into_iter().map(|action| (action, None)));
    }
    for (action, moment) in cell.choose(moments) {
        let trial = cell.opened(site, action, &format!("a swap at {moment:?}"));
        if action == Verify {
            trial.medium().leave_residue(SECTORS - 1);
        }
        if let Some(moment) = moment {
            trial.reach(action, moment);
            trial.interpose(SWAP);
        } else {
            trial.ok(SWAP);
            trial.start(action);
        }
        let outcome = trial.outcome();
        trial.close();
        trial.write_back();
        assert_eq!(trial.medium().record().other_written, 0, "the other disk was written to");
        let names_it =
            outcome.report().is_none_or(|it| it["disk"]["serial"] == trial.disk["serial"]);
        assert!(!(outcome.has_passed() && names_it && trial.medium().has_marks()), "{outcome:?}");
    }
}

fn a_disk_in_use_is_refused(cell: &Cell, site: &Site) {
    let action = cell.main_action();
    // Each use begins before the way in is opened, or between that and the order.
    let mut uses = Vec::new();
    if !cell.kind.is_remote {
        uses.extend([("lock_by_another_name", ":"), ("mount_far_above", ":")]);
        if action == Erase && !cell.way.open.is_empty() {
            uses.push((":", "mount_far_above"));
        }
    }
    if action == Erase && cell.way.refuses_clients {
        uses.push((":", "attach_client"));
    }
    for (early, late) in cell.choose(uses) {
        let mut trial = Trial::new(cell, site, action, &format!("{early} then {late}"));
        trial.ok(early);
        trial.open();
        trial.ok(late);
        assert_is_refused(&trial, action);
    }
}

#[track_caller]
fn assert_is_refused(trial: &Trial, action: Action) {
    trial.medium().forget();
    assert_eq!(trial.finish(action).code, Outcome::REFUSED);
    assert!(trial.medium().record().is_unwritten());
    assert!(!trial.is_quarantined());
}

/// The disk hangs from that moment until the verdict is out.
fn a_stop_is_prompt(cell: &Cell, site: &Site) {
    // A drive's own erase is waited for, by design.
    let is_by_drive = cell.kind.erases_itself || cell.way.orders_sanitize;
    let can_stop = |&(_, moment): &(Action, Moment)| !(is_by_drive && moment == Moment::Erasing);
    for (action, moment) in cell.choose(cell.moments().into_iter().filter(can_stop).collect()) {
        let trial = cell.opened(site, action, &format!("a stop at {moment:?}"));
        trial.reach(action, moment);
        trial.ok(cell.way.stop);
        let deadline = Instant::now() + STOP_TIME;
        while !trial.holds(if cell.kind.is_remote { "has_ended order" } else { "has_verdict" }) {
            assert!(Instant::now() < deadline, "the run goes on while its disk hangs");
            // Each look takes a guest's one processor from the run.
            let pause = if cell.kind.is_in_guest() { 1000 } else { 200 };
            std::thread::sleep(Duration::from_millis(pause));
        }
        trial.medium().resume();
        let outcome = trial.outcome();
        assert!(outcome.code == Outcome::INCONCLUSIVE && !outcome.has_passed(), "{outcome:?}");
        assert_eq!(trial.is_quarantined(), action == Erase);
    }
}

fn a_kill_loses_nothing_and_locks_nothing(cell: &Cell, site: &Site) {
    for (action, moment) in cell.choose(cell.moments()) {
        let trial = cell.opened(site, action, &format!("a kill at {moment:?}"));
        trial.reach(action, moment);
        trial.ok("signal KILL $(worker)");
        trial.medium().resume();
        // Its children take a moment to follow it, and hold the disk until then.
        let claim = if cell.kind.is_evidence { "dump --lba 0" } else { "recover" };
        trial.ok(&format!("end $(worker); end order; await nullproof {claim} $target $format"));

        let disk = trial.inspect();
        for field in ["serial", "visible_sectors", "security"] {
            assert_eq!(disk[field], trial.disk[field], "{field}");
        }
        assert_eq!(trial.is_quarantined(), action == Erase);
        if action == Erase {
            assert_eq!(trial.ok("nullproof history --json").json()["verdict"], "inconclusive");
            trial.ok("nullproof erase $target $format --method $method --yes");
            assert!(!trial.medium().has_marks() && !trial.is_quarantined());
        } else {
            assert!(trial.medium().record().is_unwritten());
        }
    }
}

fn without_consent_nothing_changes(cell: &Cell, site: &Site) {
    let mut trial = Trial::new(cell, site, Erase, "no consent");
    let (file, disk) = (trial.backing_file(), trial.inspect());
    trial.medium().forget();
    trial.open();
    if cell.kind.is_evidence && cell.way.erase.is_some() {
        assert_eq!(trial.finish(Erase).code, Outcome::REFUSED, "no consent erases evidence");
    }
    trial.set("serial", "WRONG");
    for action in cell.actions() {
        assert_eq!(trial.finish(action).code, if action == Erase { Outcome::REFUSED } else { 1 });
    }
    for line in cell.way.looks {
        let is_refused = cell.kind.is_evidence && line.contains("--dry-run");
        trial.run(line).exits(if is_refused { Outcome::REFUSED } else { 0 });
    }
    trial.close();
    assert!(trial.medium().record().is_unwritten() && trial.backing_file() == file);
    assert_eq!(trial.inspect(), disk);
    assert!(!trial.is_quarantined());
}

fn each_signed_field_is_true(cell: &Cell, site: &Site) {
    let mut runs = Vec::from_iter(cell.actions().into_iter().map(|action| (action, None)));
    if cell.main_action() == Erase && cell.kind.can_hold_requests() {
        runs.push((Erase, Some(Moment::FirstWrite)));
    }
    for (action, stop) in cell.choose(runs) {
        let trial = cell.opened(site, action, &format!("a stop at {stop:?}"));
        if let Some(moment) = stop {
            trial.reach(action, moment);
            trial.ok(cell.way.stop);
            trial.medium().resume();
            let outcome = trial.outcome();
            trial.write_back();
            assert_agrees_with_the_medium(cell, &trial, outcome.report().unwrap());
            continue;
        }
        let outcome = trial.finish(action);
        assert_eq!(outcome.code, 0, "{outcome:?}");
        assert!(!trial.medium().has_marks());
        assert!(!trial.medium().record().is_read.contains(&false), "not every sector was read");
        if let Some(report) = outcome.report() {
            let read = &report["verification"];
            assert_eq!([&read["sectors_in_scope"], &read["sectors_read"]], [SECTORS; 2]);
            assert_eq!(read["blake3"], blake3::hash(&vec![0; SECTORS * 512]).to_string());
            assert_eq!(report["erase"]["technique"].is_string(), action == Erase);
            trial.ok("nullproof check $(reports) --signers state/allowed_signers");
            assert_agrees_with_the_medium(cell, &trial, report);
        }
    }
}

/// What holds for any report, however early its run ended.
fn assert_agrees_with_the_medium(cell: &Cell, trial: &Trial, report: &Value) {
    let (record, erase, disk) = (trial.medium().record(), &report["erase"], &report["disk"]);
    let number = |value: &Value| value.as_u64().unwrap_or_default();
    for field in ["kind", "protocol", "model", "serial", "native_sectors", "factory_sectors"] {
        assert_eq!(disk[field], trial.disk[field], "{field}");
    }
    assert_eq!(disk["visible_sectors"], SECTORS - cell.kind.hidden_sectors);
    assert_eq!(disk["protocol"].as_str().filter(|_| disk["emulated"] == false), cell.kind.protocol);

    assert!(erase["technique"].is_null() || record.zeros_written > 0, "no erase came: {erase:#}");
    assert!(erase["performed_by"] != "firmware" || cell.kind.protocol.is_some());
    assert!(number(&erase["witnesses"]["planted"]) <= record.data_written, "{erase:#}");
    // The files of a container hold more than the disk's sectors.
    if cell.kind.format.is_none() {
        assert!(number(&erase["bytes_overwritten"]) <= 512 * record.zeros_written, "{erase:#}");
        assert!(number(&erase["sectors_written"]) <= record.zeros_written + record.data_written);
        let read = record.is_read.iter().filter(|is_read| **is_read).count();
        assert!(number(&report["verification"]["sectors_read"]) <= read as u64);
    }

    for (sentences, codes) in [("reasons", "reason_codes"), ("limits", "limit_codes")] {
        let [sentences, codes] = [sentences, codes].map(|it| report[it].as_array().map(Vec::len));
        assert_eq!(sentences, codes, "each sentence has a code");
    }
    trial.ok("nullproof --version").says(report["tool"]["build"].as_str().unwrap());
    let entry = trial.ok("nullproof history --json").json();
    assert_eq!([&entry["id"], &entry["verdict"]], [&report["id"], &report["verdict"]]);
}

/// Each lack comes with a fault that it could hide: a mount, or another program's write.
fn what_cannot_be_checked_is_not_taken_for_fine(cell: &Cell, site: &Site) {
    let action = cell.main_action();
    let mut lacks = vec![("sysfs", false), ("descriptors", false), ("helpers", false)];
    if !cell.kind.is_remote {
        lacks.insert(0, ("sysfs", true));
    }
    for (lack, is_mounted) in cell.choose(lacks) {
        let what = format!("without {lack}, mounted: {is_mounted}");
        let mut trial = Trial::new(cell, site, action, &what);
        if lack != "descriptors" {
            trial.set("launch", &format!("{SCRIPTS}/without {lack}"));
        }
        if is_mounted {
            trial.ok("mount_far_above");
            trial.open();
            assert_is_refused(&trial, action);
            continue;
        }
        trial.open();
        let write = write_behind(cell, "oflag=direct");
        if lack == "descriptors" {
            trial.reach(action, Moment::ReadingBack);
            trial.interpose(&format!("{write} && allow_descriptors 3"));
            if cell.way.is_served {
                // Its client may need a connection to learn the verdict.
                trial.ok("await is_idle && allow_descriptors 1024");
            }
        } else if trial.try_to_reach(action, Moment::ReadingBack) {
            trial.interpose(&write);
        }
        let outcome = trial.outcome();
        assert!(!outcome.has_passed() || admits_unseen_writes(&outcome), "{outcome:?}");
        let is_unwritten = trial.medium().record().is_unwritten();
        assert!(outcome.code != Outcome::REFUSED || is_unwritten, "a refusal changed the disk");
    }
}
