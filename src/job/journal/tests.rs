use std::ops::Range;

use super::*;
use crate::store::{Memory, Store};

struct Shelf(StateDir, tempfile::TempDir);

/// A target, as the journal is given it.
struct Target(Origin, Disk);

impl Target {
    fn disk(serial: &str, wwn: Option<&str>, place: &str) -> Self {
        let mut footprint = Footprint::of_serial(serial);
        (footprint.0[0].identity.wwn, footprint.0[0].identity.place) =
            (wwn.map(Into::into), place.into());
        let memory = Memory::new(Vec::new()).origin().clone();
        let origin = Origin { kind: Kind::Block, serial: serial.into(), footprint, ..memory };
        Self(origin.clone(), Disk::of_origin(&origin, 1 << 20))
    }

    fn part(&self, serial: &str, range: Range<u64>) -> Self {
        let mut part = Self::disk(serial, None, "");
        part.0.footprint.0.push(Region { range, ..self.0.footprint.0[0].clone() });
        part.0.beneath.push(self.0.serial.clone());
        part
    }
}

impl Shelf {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self(StateDir::locate(Some(folder.path().into())).unwrap(), folder)
    }

    fn load(&self, target: &Target) -> Journal {
        Journal::load(&self.0, &target.0, &target.1).unwrap()
    }

    fn fail(&self, target: &Target, suspect: Range<u64>) {
        let journal =
            Journal { quarantined: true, suspects: vec![suspect.into()], ..Journal::default() };
        journal.save(&self.0, &target.0, &target.1).unwrap();
    }

    fn pass(&self, target: &Target) {
        self.load(target).lift(&self.0, &target.0, &target.1, Lift::Passed).unwrap();
    }

    fn quarantined<const N: usize>(&self, targets: [&Target; N]) -> [bool; N] {
        targets.map(|target| is_quarantined(&self.0, &target.0, &target.1))
    }

    fn store_as_released(&self, target: &Target) {
        let journal = r#"{"schema": "nullproof.journal/1", "quarantined": true,
            "temporary_password": false, "suspects": [{"lba": 9, "sectors": 1}], "unfinished": null}"#;
        self.0.folder(FOLDER).unwrap();
        std::fs::write(self.0.file_for(FOLDER, &target.1), journal).unwrap();
    }
}

#[test]
fn a_pass_on_a_twin_frees_only_the_twin() {
    let (shelf, disk) = (Shelf::new(), Target::disk("0000", Some("naa.1"), "a"));
    let (twin, other) = (Target::disk("0000", None, "b"), Target::disk("0000", Some("naa.2"), "a"));
    shelf.fail(&disk, 5..6);
    assert_eq!(shelf.quarantined([&disk, &twin, &other]), [true, true, false]);
    shelf.pass(&twin);
    shelf.pass(&other);
    assert_eq!(shelf.quarantined([&disk, &twin, &other]), [true, false, false]);
    shelf.pass(&disk);
    assert_eq!(shelf.1.path().join(FOLDER).read_dir().unwrap().count(), 0);
}

#[test]
fn a_released_journal_binds_each_disk_of_its_serial_until_that_disk_passes() {
    let shelf = Shelf::new();
    let (one, two) =
        (Target::disk("0000", Some("naa.1"), ""), Target::disk("0000", Some("naa.2"), ""));
    shelf.store_as_released(&one);
    let part = two.part("P", 4096..8192);
    assert_eq!(shelf.load(&part).suspects, [Run::from(1..2)]);
    shelf.pass(&one);
    assert_eq!(shelf.quarantined([&one, &two, &part]), [false, true, true]);
    assert!(check_beneath(&shelf.0, &part.0).is_err());
    assert!(check_beneath(&shelf.0, &Target::disk("000", None, "").part("Q", 0..512).0).is_ok());
}

#[test]
fn a_quarantine_follows_shared_bytes_up_and_down() {
    let (shelf, disk) = (Shelf::new(), Target::disk("D", None, ""));
    let (first, second) = (disk.part("1", 1024..4096), disk.part("2", 4096..8192));
    shelf.fail(&first, 1..2);
    assert_eq!(shelf.quarantined([&disk, &first, &second]), [true, true, false]);
    assert_eq!(shelf.load(&disk).suspects, [Run::from(3..4)]);
    assert_eq!(
        check_beneath(&shelf.0, &disk.0).unwrap_err().obstacle(),
        Some(Obstacle::Quarantined)
    );
    shelf.pass(&disk);
    assert_eq!(shelf.quarantined([&disk, &first, &second]), [false; 3]);

    shelf.fail(&disk, 9..10);
    shelf.pass(&first);
    assert_eq!(shelf.quarantined([&disk, &first, &second]), [true, false, true]);
    assert_eq!(shelf.load(&second).suspects, [Run::from(1..2)]);
    shelf.fail(&disk, 9..10);
    assert_eq!(shelf.quarantined([&first]), [true]);
}

#[test]
fn a_released_journal_of_a_partition_binds_its_disk_until_that_passes() {
    let (shelf, mut disk) = (Shelf::new(), Target::disk("D", None, ""));
    let (first, second) = (disk.part("1", 1024..4096), disk.part("2", 4096..8192));
    disk.0.partitions = vec!["1".into(), "2".into()];
    shelf.store_as_released(&first);
    assert_eq!(shelf.quarantined([&disk, &first, &second]), [true, true, false]);
    shelf.pass(&disk);
    assert_eq!(shelf.quarantined([&disk, &first, &second]), [false; 3]);
}

#[test]
fn a_damaged_journal_of_a_part_binds_every_disk_until_that_passes() {
    let (shelf, disk, other) =
        (Shelf::new(), Target::disk("D", None, ""), Target::disk("E", None, ""));
    let damage = |target: &Target| {
        shelf.fail(target, 1..2);
        std::fs::write(Subject::new(&target.0, &target.1).path(&shelf.0), "{").unwrap();
    };
    damage(&Target::disk("F", None, ""));
    assert_eq!(shelf.quarantined([&disk, &other]), [false, false]);
    damage(&disk.part("LOOP-1", 1024..4096));
    assert_eq!(shelf.quarantined([&disk, &other]), [true, true]);
    shelf.pass(&other);
    assert_eq!(shelf.quarantined([&disk, &other]), [true, false]);
}

#[test]
fn journals_that_cannot_be_reached_are_an_error() {
    let (shelf, disk) = (Shelf::new(), Target::disk("D", None, ""));
    let folder = shelf.1.path().join(FOLDER);
    let is_refused = || Journal::load(&shelf.0, &disk.0, &disk.1).is_err();
    std::os::unix::fs::symlink("unmounted", &folder).unwrap();
    assert!(is_refused() && shelf.quarantined([&disk]) == [true]);
    std::fs::remove_file(&folder).unwrap();
    std::fs::create_dir_all(folder.join("E-0.json")).unwrap();
    assert!(is_refused() && check_beneath(&shelf.0, &disk.0).is_err());
    std::fs::remove_dir(folder.join("E-0.json")).unwrap();
    assert!(!is_refused());
}

#[test]
fn among_many_journals_every_change_is_seen_at_once() {
    let (shelf, disk) = (Shelf::new(), Target::disk("D", None, ""));
    (0..20).for_each(|number| shelf.fail(&Target::disk(&number.to_string(), None, ""), 0..1));
    let part = disk.part("1", 1024..4096);
    let (folder, aside) = (shelf.1.path().join(FOLDER), shelf.1.path().join("aside"));
    let file = Subject::new(&part.0, &part.1).path(&shelf.0);
    let is = |expected| assert_eq!(shelf.quarantined([&disk]), [expected]);
    is(false);
    shelf.fail(&part, 1..2);
    is(true);
    let bytes = std::fs::read(&file).unwrap();
    std::fs::write(&file, "").unwrap();
    is(false);
    std::fs::write(&file, bytes).unwrap();
    is(true);
    std::fs::rename(&folder, &aside).unwrap();
    is(false);
    std::fs::rename(&aside, &folder).unwrap();
    is(true);
    shelf.pass(&disk);
    is(false);
}
