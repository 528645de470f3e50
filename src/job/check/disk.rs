//! Compares a report with the disk that it is about.

use std::io;

use super::{Checked, Standing};
use crate::base::{Result, units};
use crate::drive::Disk;
use crate::job::{Observer, Step};
use crate::report::{Report, Verdict};
use crate::sanitize::{Method, Sanitizer, Unlock, Visit};
use crate::store::Origin;
use crate::verify::{Ending, Expected, Fill, Plan, Source, Tally, Verification, scan};

impl Checked {
    /// Confirms that this is the report's disk and reads the same sectors again.
    pub fn compare_with(
        &mut self,
        sanitizer: &dyn Sanitizer,
        observer: &dyn Observer,
    ) -> Result<()> {
        let Some(report) = &self.report else { return Ok(()) };
        if let Some(difference) = difference(report, &sanitizer.describe()?) {
            self.add("disk", Standing::Bad, format!("this is another disk: {difference}"));
            return Ok(());
        }
        let mut visit = sanitizer.visit(&Unlock::default())?;
        let compared = open_and_read(report, sanitizer, &mut *visit, observer);
        let (outcome, detail) = compared
            .unwrap_or_else(|error| (Standing::Unknown, format!("it could not be read: {error}")));
        self.add("disk", outcome, detail);
        for sentence in visit.close().limits {
            self.add("hpa", Standing::Unknown, sentence);
        }
        Ok(())
    }
}

/// The first thing that sets `now` apart from the report's disk.
fn difference(report: &Report, now: &Disk) -> Option<String> {
    let then = &report.disk;
    let capacity = report.disk_after.as_ref().and_then(|after| after.factory_sectors);
    let capacities = now.factory_sectors.zip(capacity.or(then.factory_sectors)).unwrap_or_default();
    let wwns = now.wwn.clone().zip(then.wwn.clone()).unwrap_or_default();
    [
        ("serial", now.serial.clone(), then.serial.clone()),
        ("WWN", wwns.0, wwns.1),
        ("model", now.model.clone(), then.model.clone()),
        ("sector size", now.sector_size.to_string(), then.sector_size.to_string()),
        ("capacity", units::sectors(capacities.0), units::sectors(capacities.1)),
    ]
    .into_iter()
    .find(|(_, now, then)| now != then)
    .map(|(what, now, then)| format!("its {what} is {now:?}, and the report's is {then:?}"))
}

/// How much it shows that a target has the serial of `then`.
fn sameness(then: &Disk, now: &Origin) -> String {
    if now.is_known_only_by_address() {
        return "it is at the same address (its serial cannot tell which disk is there)".into();
    }
    // A file's serial comes from its inode, which a clone of its file system repeats.
    if !now.beneath.iter().chain([&now.serial]).any(|serial| serial.starts_with("IMG-")) {
        return "it is the same disk".into();
    }
    let path = match now.location == then.location {
        true => "the same path and".into(),
        false => format!("another path than the report's {:?}, but", then.location),
    };
    format!(
        "it has {path} the same file identity (its serial cannot tell it from a twin in a cloned \
         file system)"
    )
}

fn open_and_read(
    report: &Report,
    sanitizer: &dyn Sanitizer,
    visit: &mut dyn Visit,
    observer: &dyn Observer,
) -> io::Result<(Standing, String)> {
    let plan = report.plan().map_err(io::Error::other)?;
    let same = sameness(&report.disk, sanitizer.origin());
    if report.verification.transcript.is_none() {
        let detail = format!("{same}, but the report has no transcript to compare with");
        return Ok((Standing::Unknown, detail));
    }
    observer.step(Step::Open);
    sanitizer.drop_caches()?;
    let (reach, scope) = (visit.open()?.geometry.bytes, plan.geometry.bytes);
    if reach < scope {
        let (reach, scope) = (units::count(reach), units::count(scope));
        return Err(io::Error::other(format!("only {reach} of {scope} bytes can be opened")));
    }
    let passed = report.verdict == Verdict::Passed;
    let keys_only = report.erase.as_ref().is_some_and(|erase| erase.method == Method::LuksKeys);
    if passed && reach > scope && !keys_only {
        return Ok((Standing::Bad, "it is larger than the scope that the report passed".into()));
    }
    let again = read_again(sanitizer, &plan, report, observer)?;
    let read = units::sectors(again.sectors_read);
    let unreadable = again.unreadable_sectors > 0
        || again.allocated.as_ref().is_some_and(|data| data.unreadable_bytes > 0);
    let has_changed = !unreadable && again.transcript != report.verification.transcript;
    let passed_a_fill = passed && report.verification.expected.parse::<Fill>().is_ok();
    if has_changed {
        return Ok((Standing::Bad, format!("{same}, but what the {read} hold has changed")));
    }
    // An image's data beyond the sample is in no transcript, and a transcript can be that of a
    // disk with data on it.
    if passed_a_fill && again.residue_sectors > 0 {
        let residue = units::sectors(again.residue_sectors);
        let detail = format!("{same}, but the fill that it passed is missing from {residue}");
        return Ok((Standing::Bad, detail));
    }
    if unreadable {
        return Err(io::Error::other("some of its sectors gave errors"));
    }
    let progress = |done, total| observer.progress(done, total);
    let store = sanitizer.store().filter(|_| passed);
    Ok(match store.map_or(Ok(None), |store| store.leftovers(&progress))? {
        Some(found) if found.residue_bytes > 0 => {
            (Standing::Bad, "its container file now holds data that the guest cannot see".into())
        }
        _ => (Standing::Ok, format!("{same}, and the {read} give the same transcript")),
    })
}

fn read_again(
    sanitizer: &dyn Sanitizer,
    plan: &Plan,
    report: &Report,
    observer: &dyn Observer,
) -> io::Result<Verification> {
    // Without a fill only the transcript counts, and it does not depend on what is expected.
    let expected =
        Expected::Fill(report.verification.expected.parse().unwrap_or_else(|_| Fill::zeros()));
    let (mut tally, go_on) = (Tally::new(plan), || !observer.cancelled());
    let source = Source::new(sanitizer.sectors(), sanitizer.origin(), &go_on);
    observer.step(Step::Verify);
    let watch = |tally: &Tally| {
        let (done, total) = tally.progress(plan);
        observer.progress(done, total)
    };
    match scan(source, plan, &expected, &mut tally, watch) {
        Ending::Complete => {}
        Ending::Stopped => return Err(io::Error::other("the read-back was interrupted")),
        Ending::Lost(error) => return Err(error),
    }
    Ok(tally.record(plan, &expected))
}
