//! Journals and checkpoints, as a damaged state folder may hold them.
#![allow(clippy::unwrap_used)]

use std::path::PathBuf;

use tempfile::TempDir;

use super::harness::{Harness, scratch};
use crate::drive::Disk;
use crate::job::checkpoint::Checkpoint;
use crate::job::journal::Journal;
use crate::job::{StateDir, is_quarantined};
use crate::report::{Report, example};
use crate::store::{Memory, Store};
use crate::verify::{Expected, Geometry, Mode, Plan, ReadBack, Seed, scan};

pub const JOURNAL: Harness = Harness { run: journal, seeds: journals };
pub const CHECKPOINT: Harness = Harness { run: checkpoint, seeds: checkpoints };

/// Two pieces, so that a read-back can stop between them.
const DISK_BYTES: usize = (1 << 20) + 512;

static REPORT: std::sync::LazyLock<Report> = std::sync::LazyLock::new(example::passed);

static DISK: std::sync::LazyLock<std::sync::Arc<Memory>> =
    std::sync::LazyLock::new(|| Memory::new(Vec::new()));

/// A state folder with one disk's file in it.
struct Shelf {
    state: StateDir,
    disk: &'static Disk,
    file: PathBuf,
    _folder: TempDir,
}

impl Shelf {
    fn holding(kind: &str, bytes: &[u8]) -> Self {
        let (folder, disk) = (scratch(), &REPORT.disk);
        let state = StateDir::locate(Some(folder.path().into())).unwrap();
        state.folder(kind).unwrap();
        let file = state.file_for(kind, disk);
        std::fs::write(&file, bytes).unwrap();
        Self { state, disk, file, _folder: folder }
    }
}

fn journal(bytes: &[u8]) -> Option<()> {
    let Shelf { state, disk, .. } = &Shelf::holding("journal", bytes);
    if !is_quarantined(state, DISK.origin(), disk) {
        assert!(bytes.windows(5).any(|word| word == b"false"), "damage lifted a quarantine");
    }
    let journal = Journal::load(state, DISK.origin(), disk).unwrap();
    journal.save(state, DISK.origin(), disk).unwrap();
    assert_eq!(Journal::load(state, DISK.origin(), disk).unwrap(), journal);
    (journal != Journal { quarantined: true, ..Journal::default() }).then_some(())
}

fn journals() -> Vec<Vec<u8>> {
    let stored = |quarantined, unfinished| {
        let Shelf { state, disk, file, .. } = &Shelf::holding("journal", b"");
        std::fs::remove_file(file).unwrap();
        Journal {
            old_blocks: vec!["A snapshot keeps them.".into()],
            quarantined,
            temporary_password: true,
            suspects: vec![(8..16).into()],
            unfinished,
            backing_files: vec!["/base".into()],
            opened: Some((*disk).clone()),
        }
        .save(state, DISK.origin(), disk)
        .unwrap();
        let saved = state.path().join("journal").read_dir().unwrap().next().unwrap().unwrap();
        std::fs::read(saved.path()).unwrap()
    };
    vec![stored(false, None), stored(true, Some(REPORT.clone()))]
}

fn fresh(mode: Mode) -> Checkpoint {
    let geometry = Geometry { sector_size: 512, bytes: DISK_BYTES as u64 };
    let plan = Plan::new(geometry, mode, Default::default(), Seed([7; 32]));
    Checkpoint::new(&REPORT.disk, None, &ReadBack::default(), plan)
}

/// Reads a disk with residue in its first and last sectors, for one piece or to the end.
fn read_on(checkpoint: &mut Checkpoint, to_the_end: bool) -> Expected {
    let mut bytes = vec![0; DISK_BYTES];
    (bytes[0], bytes[DISK_BYTES - 2], bytes[DISK_BYTES - 1]) = (1, 1, 2);
    let expected = checkpoint.expected();
    scan(
        &*Memory::new(bytes) as &dyn crate::store::Blocks,
        &checkpoint.plan,
        &expected,
        &mut checkpoint.tally,
        |_| to_the_end,
    );
    expected
}

/// A checkpoint that is taken up leads to a whole record that misses nothing still to be read.
fn checkpoint(bytes: &[u8]) -> Option<()> {
    let Shelf { state, disk, .. } = &Shelf::holding("checkpoints", bytes);
    let mut resumed = fresh(Mode::Full).find_earlier(state, disk).ok()?;
    let expected = read_on(&mut resumed, true);
    let verification = resumed.tally.record(&resumed.plan, &expected);
    assert!(verification.complete && verification.residue_sectors > 0);
    assert!(verification.residue_sectors <= verification.sectors_read);
    Some(())
}

fn checkpoints() -> Vec<Vec<u8>> {
    let stored = |mode| {
        let mut checkpoint = fresh(mode);
        read_on(&mut checkpoint, false);
        serde_json::to_vec(&checkpoint).unwrap()
    };
    vec![stored(Mode::Full), stored(Mode::Sampled)]
}
