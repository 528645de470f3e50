//! Whether a report agrees with itself. A signature shows who wrote it, not that it makes sense.

use super::{Certificate, Report, Verdict};
use crate::drive::{Disk, Protocol};
use crate::sanitize::{Erase, Method, RULES, Rule};
use crate::verify::{Fill, FindingKind, Mode, Plan, Run, Verification};

/// Several times what a run uses. They bound the work of recomputing a plan.
const MAX_FIXED_PLACES: usize = 2048;
/// Far more reasons and limits than a run gives. This bounds the work of rendering.
const MAX_REMARKS: usize = 1000;

/// Each rule is a condition that must hold, and what is wrong otherwise.
type Rules = Vec<(bool, &'static str)>;

impl Report {
    /// Every way in which the report contradicts itself. Quick, whatever the report claims.
    pub(crate) fn contradictions(&self) -> Vec<&'static str> {
        let mut rules = read_back(&self.verification);
        rules.push(match self.plan() {
            Ok(plan) => {
                let bound =
                    plan.detectable_bytes().filter(|_| self.verification.transcript.is_some());
                (self.verification.detectable_bytes == bound, "its bound is not that of its plan")
            }
            Err(cause) => (false, cause),
        });
        let is_time = |text: &str| text.parse::<jiff::Timestamp>().is_ok();
        rules.push((
            is_time(&self.started) && is_time(&self.finished),
            "its times are not RFC 3339",
        ));
        rules.push((
            self.reasons.len() + self.limits.len() <= MAX_REMARKS
                && self.certificate.clone().over(&Certificate::default()).is_ok(),
            "it holds more text than a run can give",
        ));
        if let Some(erase) = &self.erase {
            rules.extend(self.erase_rules(erase));
        }
        if self.verdict == Verdict::Passed {
            rules.extend(self.pass_rules());
        }
        rules.into_iter().filter(|(holds, _)| !holds).map(|(_, fault)| fault).collect()
    }

    /// The plan of its read-back.
    pub(crate) fn plan(&self) -> Result<Plan, &'static str> {
        let sample = self.verification.sample.as_ref();
        if sample.is_some_and(|s| s.boundaries.len() + s.witness_lbas.len() > MAX_FIXED_PLACES) {
            return Err("its sample lists more witnesses and boundaries than a run can have");
        }
        Plan::from_record(&self.verification, self.disk.sector_size)
    }

    fn erase_rules(&self, erase: &Erase) -> Rules {
        let rule = Rule::of(erase.method, &self.disk);
        let passed = self.verdict == Verdict::Passed;
        let earned = Rule::earned(erase.method, &self.disk).filter(|_| passed);
        // A later release's table is not known here, which `check` says.
        let is_unknown = self.tool.rules != RULES;
        vec![
            (erase.method != Method::Auto, "it does not name its method"),
            (
                is_unknown || erase.performed_by == rule.performer,
                "it credits the erase to the wrong performer",
            ),
            (
                is_unknown || erase.technique.is_none_or(|it| it == rule.technique),
                "its technique is not that of its method",
            ),
            (
                erase.witnesses.examined.is_none_or(|examined| {
                    (erase.witnesses.survived..=erase.witnesses.planted).contains(&examined)
                        && (!passed || examined == erase.witnesses.planted)
                }),
                "its figures for witnesses disagree",
            ),
            (
                !self.disk.takes_no_commands() || erase.commands.is_empty(),
                "it lists commands that its target cannot take",
            ),
            (
                erase.key.is_some() == (erase.method == Method::DiskKey),
                "its key does not fit its method",
            ),
            (
                erase.passes.len() <= MAX_REMARKS
                    && (erase.method == Method::Overwrite || erase.passes.is_empty())
                    && (!passed || erase.passes.last().is_none_or(|last| last == "00")),
                "its passes do not fit its erase",
            ),
            (
                !passed || erase.gaps.is_empty() || self.verification.mode == Mode::Full,
                "it says passed but did not read everything after a gap",
            ),
            (
                erase.category == earned || is_unknown && passed,
                "its category is not the one that its run earns",
            ),
        ]
    }

    fn pass_rules(&self) -> Rules {
        let read = &self.verification;
        let states = || std::iter::once(&self.disk).chain(&self.disk_after);
        let is_sized = |disk: &Disk| {
            disk.native_sectors.and(disk.factory_sectors).is_some() || disk.takes_no_commands()
 // SCSI tells what it hides only by restoring it, so the report states that as a limit.
 || disk.protocol == Some(Protocol::Scsi)
        };
        let is_covered = |disk: &Disk| {
            let largest = disk.factory_sectors.or(disk.native_sectors).unwrap_or(0);
            largest.max(disk.visible_sectors).max(1) <= read.sectors_in_scope
        };
        let keys_only = self.is_keys_only();
        let survivors = self.erase.as_ref().map_or(0, |erase| erase.witnesses.survived);
        let leftovers = read.container.as_ref().map_or(0, |container| container.residue_bytes);
        vec![
            (self.reasons.is_empty(), "it says passed but gives reasons against that"),
            (read.residue_sectors == 0 && leftovers == 0, "it says passed but records residue"),
            (read.unreadable_sectors == 0, "it says passed but records unreadable sectors"),
            (read.uncompared_sectors == 0, "it says passed but records uncompared sectors"),
            (
                read.allocated.as_ref().is_none_or(|data| data.unreadable_bytes == 0),
                "it says passed but records unreadable data",
            ),
            (
                self.erase.as_ref().is_none_or(|erase| erase.unwritable.is_empty()),
                "it says passed but records unwritable sectors",
            ),
            (read.complete, "it says passed but its read-back did not finish"),
            (survivors == 0, "it says passed but a witness survived"),
            (
                keys_only || states().any(is_sized),
                "it says passed but the disk's capacity is unknown",
            ),
            (
                keys_only || states().all(is_covered),
                "it says passed but its scope is smaller than the disk",
            ),
            (
                read.expected != Verification::RANDOM
                    || self.erase.as_ref().is_some_and(|erase| erase.method.may_leave_random()),
                "it expects random contents but records no erase that leaves them",
            ),
        ]
    }
}

fn read_back(read: &Verification) -> Rules {
    let whole = read.complete && read.unreadable_sectors == 0;
    let tried = read.sectors_read.saturating_add(read.unreadable_sectors);
    let lists = |runs: &[Run], count: u64, symbol: char| {
        let listed = runs.iter().fold(0, |sum: u64, run| sum.saturating_add(run.sectors));
        let in_scope = |run: &Run| run.lba.saturating_add(run.sectors) <= read.sectors_in_scope;
        runs.iter().all(in_scope)
            && listed <= count
            && (listed > 0) == (count > 0)
            && (count > 0 || !read.map.contains(symbol))
    };
    let sum = |counts: &mut dyn Iterator<Item = u64>| counts.fold(0, u64::saturating_add);
    let filled = read.totals.get(&FindingKind::UniformFill).copied().unwrap_or(0);
    let totals_agree = (read.totals.is_empty()
        || sum(&mut read.totals.values().copied()) == read.residue_sectors)
        && sum(&mut read.patterns.iter().map(|it| it.sectors)) <= filled;
    let is_full = read.mode == Mode::Full;
    vec![
        (
            read.expected == Verification::RANDOM || read.expected.parse::<Fill>().is_ok(),
            "what it expects is no fill",
        ),
        (tried <= read.sectors_in_scope, "it read more sectors than its scope has"),
        (
            !(is_full && read.complete) || tried == read.sectors_in_scope,
            "its full read is short of its scope",
        ),
        (
            read.transcript.is_some() == whole
                && read.blake3.is_some() == (whole && is_full)
                && (read.sums().is_empty() || read.blake3.is_some()),
            "its digests do not fit how much it read",
        ),
        (
            lists(&read.residue, read.residue_sectors, 'X')
                && (read.residue_bytes > 0) == (read.residue_sectors > 0)
                && totals_agree,
            "its figures for residue disagree",
        ),
        (
            lists(&read.unreadable, read.unreadable_sectors, '?'),
            "its figures for unreadable sectors disagree",
        ),
        (
            read.map.len() == Verification::MAP_CELLS
                && read.map.chars().all(|cell| Verification::MAP_SYMBOLS.contains(&cell)),
            "its map is malformed",
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::finding::Part;
    use crate::report::example;
    use crate::sanitize::Category;

    fn erase(report: &mut Report) -> &mut Erase {
        report.erase.as_mut().unwrap()
    }

    #[test]
    fn each_lie_is_named() {
        type Lie = fn(&mut Report);
        assert_eq!(example::passed().contradictions(), [""; 0]);
        let lies: [(Lie, &str); 18] = [
            (|r| r.verification.totals = [(FindingKind::Text, 1)].into(), "for residue disagree"),
            (|r| r.limits = vec![String::new(); MAX_REMARKS + 1], "more text"),
            (|r| r.verification.expected = "random".into(), "expects random"),
            (|r| r.verification.residue_sectors = 1, "records residue"),
            (|r| r.verification.residue.push(Run { lba: 1, sectors: 1 }), "for residue disagree"),
            (|r| r.verification.unreadable_sectors = 1, "records unreadable"),
            (|r| r.verification.complete = false, "did not finish"),
            (|r| r.verification.sectors_read -= 1, "short of its scope"),
            (|r| r.verification.transcript = None, "digests do not fit"),
            (|r| r.verification.detectable_bytes = Some(1), "its bound"),
            (|r| r.disk.factory_sectors = None, "capacity is unknown"),
            (|r| r.disk.factory_sectors = Some(1 << 40), "smaller than the disk"),
            (|r| r.disk.emulated = true, "wrong performer"),
            (|r| r.verdict = Verdict::Failed, "its category"),
            (|r| r.reasons.push("Residue remains.".into()), "gives reasons"),
            (|r| erase(r).category = Some(Category::Purge), "its category"),
            (|r| r.disk.unreached.push(Part::OldBlocks.described(&"")), "its category"),
            (|r| erase(r).witnesses.survived = 1, "witness survived"),
        ];
        for (lie, fault) in lies {
            let mut report = example::passed();
            lie(&mut report);
            let found = report.contradictions();
            assert!(found.iter().any(|found| found.contains(fault)), "{fault}: {found:?}");
        }
    }
}
