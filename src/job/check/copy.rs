//! Compares a report with a copy of its disk: the bytes count, and the identity does not.

use std::io;

use strum::VariantNames;

use super::again::{self, Outcome};
use super::{Checked, Standing};
use crate::base::{Result, units};
use crate::finding::{Doubt, Failure};
use crate::job::Job;
use crate::job::read_session::Reading;
use crate::report::{Report, Verdict};
use crate::verify::Plan;

impl Checked {
    /// Confirms that the disk of `job` holds what the report's disk held.
    pub fn compare_with_copy(&mut self, job: &Job) -> Result<()> {
        let Some(report) = self.report.clone() else { return Ok(()) };
        let Some(plan) = again::comparable_plan(&report) else {
            let detail = "the report has no transcript to compare a copy with";
            self.add("disk", Standing::Unknown, detail.into());
            return Ok(());
        };
        self.add_reading(job, None, |reading| compare(job, &report, &plan, reading))
    }
}

/// The copy is read in the report's sectors, whatever the size of its own.
fn compare(
    job: &Job,
    report: &Report,
    plan: &Plan,
    Reading { scope, findings, .. }: Reading,
) -> io::Result<Outcome> {
    let (has, wanted) = (scope.geometry.bytes, plan.geometry.bytes);
    let differs = |how: String| Ok((Standing::Bad, format!("the copy differs: {how}")));
    if has < wanted && !scope.unopened.is_empty() {
        return Err(again::out_of_reach(has, wanted));
    } else if has < wanted {
        return differs(shortfall(report, has));
    }
    let now = again::read(job, report, plan, findings);
    let read = units::sectors(now.sectors_read);
    if again::has_another_transcript(report, &now) {
        return differs(format!("the {read} that the report read hold something else"));
    } else if let Some(how) = again::contradiction(report, &now) {
        return differs(how);
    }
    let same = format!("the {read} give the same {}", again::digests_named(&now));
    let has_disk_size = sectors_of_disk(report) <= plan.geometry.sectors();
    if has > wanted && has_disk_size {
        let more = units::count(has - wanted);
        return differs(format!("{same}, but it has {more} bytes more than the report's disk"));
    }
    Ok(match what_is_not_shown(report, has_disk_size) {
        Some(gap) => (Standing::Unknown, format!("{same}, but {gap}")),
        None => (Standing::Ok, format!("the copy equals the report's disk: {same}")),
    })
}

/// With all that the disk is known to hide.
fn sectors_of_disk(report: &Report) -> u64 {
    let states = std::iter::once(&report.disk).chain(&report.disk_after);
    let sizes =
        states.flat_map(|it| [Some(it.visible_sectors), it.native_sectors, it.factory_sectors]);
    sizes.flatten().max().unwrap_or(0)
}

fn shortfall(report: &Report, has: u64) -> String {
    let (disk, wanted) = (&report.disk, report.verification.bytes_in_scope);
    let is_visible_part = has == disk.visible_sectors.saturating_mul(disk.sector_size.into());
    let hint = if is_visible_part { ", so it lacks the disk's hidden area" } else { "" };
    let (has, wanted) = (units::count(has), units::count(wanted));
    format!("it has {has} bytes and the report covers {wanted}{hint}")
}

/// Why equal digests fall short of showing an equal disk.
fn what_is_not_shown(report: &Report, has_disk_size: bool) -> Option<String> {
    let read = &report.verification;
    if read.sectors_read < read.sectors_in_scope {
        let share = read.coverage_percent();
        return Some(format!(
            "the report is a sample of {share}%, and shows nothing of the rest; make one with \
             `verify --mode full`"
        ));
    }
    if !has_disk_size {
        let all = units::sectors(sectors_of_disk(report));
        return Some(format!("the report's disk has {all}, and it shows nothing of the rest"));
    }
    // These say what the disk held, and cast no doubt on its digests.
    let random: &str = Doubt::RandomContents.into();
    let is_about_contents = |code: &str| code == random || Failure::VARIANTS.contains(&code);
    let doubts = report.reasons.iter().enumerate().filter(|(index, _)| {
        let code = report.reason_codes.get(*index);
        code.map_or(report.verdict == Verdict::Inconclusive, |code| !is_about_contents(code))
    });
    let doubts = Vec::from_iter(doubts.map(|(_, reason)| reason.as_str()));
    (!doubts.is_empty()).then(|| format!("the report has doubts. {}", doubts.join(" ")))
}
