//! What bad sectors may cost a whole run, counted in failed transfers.

use std::ops::Range;
use std::sync::Arc;

use super::invariants::Machine;
use super::model::{FAILURE_TIME, Medium, Node, SECTOR};
use crate::base::units::{GIB, MIB};
use crate::job::{EraseOptions, VerifyOptions};
use crate::report::{Report, Verdict};
use crate::verify::{Mode, ReadBack, Run};

fn disk(bytes: u64, unreadable: Range<u64>, locates: bool) -> Arc<Node> {
    Node::disk(Medium { unreadable, locates, ..Medium::default() }, bytes / SECTOR, "a", true)
}

/// Gives the report, and the failed reads.
fn verify(node: &Arc<Node>, mode: Mode) -> (Report, u64) {
    let options = VerifyOptions {
        read_back: ReadBack { mode, ..ReadBack::default() },
        ..VerifyOptions::default()
    };
    let report = Machine::new(Vec::new()).run(node, u64::MAX, |job| job.verify(&options)).unwrap();
    assert_eq!((report.verdict, report.contradictions()), (Verdict::Inconclusive, Vec::new()));
    (report, node.medium.lock().history.failed_reads)
}

#[test]
fn a_lone_bad_sector_that_the_drive_locates_costs_at_most_three_failed_reads() {
    for lba in [0, 77_777] {
        let node = disk(64 * MIB, lba..lba + 1, true);
        let erase = |job: &crate::job::Job| job.erase(&EraseOptions::default(), "0000");
        let report = Machine::new(Vec::new()).run(&node, u64::MAX, erase).unwrap();
        assert_eq!(report.verification.unreadable, [Run::from(lba..lba + 1)]);
        assert!(report.reasons.concat().contains("destroy the disk"));
        assert!(node.medium.lock().history.failed_reads <= 3);
    }
}

#[test]
fn a_wholly_bad_gibibyte_costs_at_most_two_hundred() {
    for locates in [true, false] {
        let bad = 20_001..20_001 + GIB / SECTOR;
        let (report, failures) = verify(&disk(GIB + 64 * MIB, bad.clone(), locates), Mode::Full);
        assert_eq!(report.verification.unreadable, [Run::from(bad)]);
        assert!(failures <= 200, "{failures}");
    }
}

#[test]
fn a_dead_disk_costs_hours_and_not_weeks() {
    let (report, failures) = verify(&disk(100 * GIB, 0..u64::MAX, false), Mode::Sampled);
    assert_eq!(report.verification.sectors_read, 0);
    assert!(FAILURE_TIME * failures as u32 <= std::time::Duration::from_hours(3), "{failures}");
}
