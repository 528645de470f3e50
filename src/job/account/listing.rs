//! Which drives belong to the job, and which row of the manifest each has.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::event::{Event, Outcome};
use super::gather::Gathered;
use super::state;
use super::twins::{Life, lives};
use crate::base::text::folded;
use crate::base::{Result, units};
use crate::job::manifest::Row;
use crate::job::new_id;
use crate::report::account::{Account, Drive, State};
use crate::report::{Certificate, differ, several, stated};

/// An account names this many problems, and as many warnings.
const MAX_NAMED: usize = 100;

/// The `customer` and `case_number` of `job` choose the drives. It takes the events out of `found`.
pub fn draw_up(
    found: &mut Gathered,
    manifest: Option<(String, &[Row])>,
    job: Certificate,
) -> Result<Account> {
    let (name, rows) = manifest.unzip();
    let is_foreign = |customer: &Option<String>, case: &Option<String>| {
        differ(&job.customer, customer) || differ(&job.case_number, case)
    };
    let rows = rows.unwrap_or_default().iter();
    let rows: Vec<_> = rows
        .filter(|it| !is_foreign(&it.certificate.customer, &it.certificate.case_number))
        .collect();
    let mut lives = lives(std::mem::take(&mut found.events));
    drop_other_jobs(&mut lives, |event| is_foreign(&event.customer, &event.case_number));

    let (mut drives, mut customers) = (Vec::new(), Vec::new());
    let mut warnings = std::mem::take(&mut found.warnings);
    let erased = state::erased_namespaces(&lives);
    let (matches, is_listed) = match_rows(&rows, &lives);
    for (row, life) in rows.iter().zip(matches) {
        let life = life.map(|index| &lives[index]);
        customers.extend(life.iter().flat_map(|it| &it.events).map(|it| &it.customer));
        customers.push(&row.certificate.customer);
        warnings.extend(life.and_then(doubt_of_place));
        drives.push(listed(row, life.map(|life| state::drive(life, &erased))));
    }
    let is_named = |life: &Life| life.events.iter().any(|event| names(&job, event));
    let of_job =
        lives.iter().zip(&is_listed).filter(|(life, is_listed)| **is_listed || is_named(life));
    let serials: HashSet<_> = of_job.map(|(life, _)| folded(&life.events[0].serial)).collect();
    let mut left_out = 0;
    let mut last_seen = HashMap::new();
    for event in lives.iter().flat_map(|it| &it.events).filter(|it| !it.serial.is_empty()) {
        let moment = last_seen.entry(&event.location).or_insert(event.moment);
        *moment = event.moment.max(*moment);
    }
    for (life, _) in lives.iter().zip(is_listed).filter(|(_, is_listed)| !is_listed) {
        let Some(last) = life.events.last() else { continue };
        let drive = state::drive(life, &erased);
        if !is_named(life) {
            let may_hold_data = matches!(drive.state, State::Failed | State::Unfinished);
            // With a serial of the job's, it may be that drive under another tag or size.
            if !may_hold_data || last.serial.is_empty() || !serials.contains(&folded(&last.serial))
            {
                left_out += usize::from(may_hold_data);
                continue;
            }
        }
        // It may be a mistyped name, which nothing could ever close.
        if last.serial.is_empty() && last.outcome == Outcome::Refused {
            if last_seen.get(&last.location).is_none_or(|&seen| seen < last.moment) {
                warnings.push(format!(
                    "{} told no serial, and is not counted. {}",
                    last.location, last.why
                ));
            }
            continue;
        }
        customers.extend(life.events.iter().map(|it| &it.customer));
        warnings.extend(doubt_of_place(life));
        drives.push(Drive { listed: name.as_ref().map(|_| false), ..drive });
    }
    if left_out > 0 {
        warnings.push(format!(
            "Drives that failed or are unfinished, and whose runs name no job, are left out: {left_out}."
        ));
    }
    let by_place =
        rows.iter().zip(&drives).filter(|(row, it)| row.serial.is_none() && !it.state.is_open());
    if let count @ 1.. = by_place.count() {
        warnings.push(format!(
            "Rows that name no serial are closed by the disk that was in their place, and another \
             may be there now: {count}."
        ));
    }
    let mixed = several(customers.into_iter()).map(|names| {
        format!("This account holds the records of several customers: {names}. Choose one with --customer.")
    });
    warnings.splice(..0, mixed);

    let mut problems = std::mem::take(&mut found.problems);
    problems.extend(drives.is_empty().then(|| "No drive was found.".into()));
    let mut account = Account::new(new_id()?, job, name, drives, shortened(problems));
    account.warnings = shortened(warnings);
    Ok(account)
}

/// What came before this job's first run, as when a drive comes back, is no part of it. But a later
/// failure under one of its serials may be of its drive, with the job and the tag mistyped.
fn drop_other_jobs(lives: &mut Vec<Life>, is_foreign: impl Fn(&Event) -> bool) {
    let mut begun = HashMap::new();
    for event in lives.iter().flat_map(|it| &it.events).filter(|it| !is_foreign(it)) {
        let first = begun.entry(folded(&event.serial)).or_insert(event.moment);
        *first = event.moment.min(*first);
    }
    let is_later =
        |it: &Event| begun.get(&folded(&it.serial)).is_some_and(|&first| first < it.moment);
    for life in lives.iter_mut() {
        let earlier = life.events.iter().take_while(|it| is_foreign(it)).count();
        let is_kept = earlier == life.events.len()
            && life.events.last().is_some_and(|it| !it.serial.is_empty() && is_later(it))
            && state::may_hold_data(life);
        life.events.drain(..if is_kept { 0 } else { earlier });
    }
    lives.retain(|life| !life.events.is_empty());
}

fn doubt_of_place(life: &Life) -> Option<String> {
    state::rests_on_a_place(life).then(|| {
        format!(
            "{} fits any disk in its place, so its erase that did not pass may have been of another \
             disk. Give such disks asset tags.",
            life.events[0].serial
        )
    })
}

/// Whether `event` states all that chooses the job's drives.
fn names(job: &Certificate, event: &Event) -> bool {
    let has =
        |wanted, own| stated(wanted).is_none() || stated(own).is_some() && !differ(wanted, own);
    has(&job.customer, &event.customer) && has(&job.case_number, &event.case_number)
}

/// The drive of each row, and whether each drive has a row.
fn match_rows(rows: &[&Row], lives: &[Life]) -> (Vec<Option<usize>>, Vec<bool>) {
    let (mut by_serial, mut by_place) = (HashMap::<_, Vec<_>>::new(), HashMap::<_, Vec<_>>::new());
    for (index, life) in lives.iter().enumerate() {
        by_serial.entry(folded(&life.events[0].serial)).or_default().push(index);
        for event in &life.events {
            let there = by_place.entry(Path::new(&event.location)).or_default();
            there.extend((there.last() != Some(&index)).then_some(index));
        }
    }
    let candidates = |row: &Row| -> &[usize] {
        let found = match (&row.serial, row.target.as_deref().map(Path::new)) {
            (Some(serial), _) => by_serial.get(&folded(serial)),
            (None, target) => target.and_then(|target| {
                let real = target.canonicalize().ok();
                real.and_then(|it| by_place.get(&*it)).or_else(|| by_place.get(target))
            }),
        };
        found.map_or(&[], Vec::as_slice)
    };
    let tags: Vec<_> = lives.iter().map(|life| life.latest(|it| it.tag_key.as_ref())).collect();
    let (mut matches, mut is_taken) = (vec![None; rows.len()], vec![false; lives.len()]);
    for needs_tag in [true, false] {
        for (row, matched) in rows.iter().zip(&mut matches).filter(|(_, it)| it.is_none()) {
            let (all, tag) = (candidates(row), stated(&row.certificate.asset_tag).map(folded));
            let fits = |index: usize| match (tags[index].zip(tag.as_ref()), needs_tag) {
                (Some((own, listed)), true) => own == listed,
                (None, true) => false,
                // A bench may give tags of its own, so a serial that only one drive has is enough.
                (both, false) if row.serial.is_some() => both.is_none() || all.len() == 1,
                // A place has one drive after another.
                (both, false) => both.is_none() && all.len() == 1,
            };
            *matched = all.iter().copied().find(|&index| !is_taken[index] && fits(index));
            matched.iter().for_each(|&index| is_taken[index] = true);
        }
    }
    (matches, is_taken)
}

fn listed(row: &Row, seen: Option<Drive>) -> Drive {
    let unseen = || Drive {
        serial: row.serial.clone().unwrap_or_default(),
        location: row.target.as_ref().map(|target| target.to_string_lossy().into_owned()),
        why: format!("No record matches line {} of the manifest.", row.line),
        ..Drive::default()
    };
    let (mut drive, people) = (seen.unwrap_or_else(unseen), &row.certificate);
    // A drive that comes back has been in use since its erase in the earlier case.
    if drive.state == State::Erased && differ(&people.case_number, &drive.case_number) {
        (drive.state, drive.category, drive.decided_by) = (State::NotSeen, None, None);
        drive.why = "Its latest erase was for another case.".into();
    }
    for (name, listed, own) in [
        ("asset tag", &people.asset_tag, &mut drive.asset_tag),
        ("customer", &people.customer, &mut drive.customer),
        ("case", &people.case_number, &mut drive.case_number),
    ] {
        if let Some(other) = own.as_ref().filter(|_| differ(listed, own)) {
            drive.remarks.push(format!("The bench recorded its {name} as {other}."));
        }
        *own = listed.clone().or(own.take());
    }
    Drive { listed: Some(true), ..drive }
}

fn shortened(mut sentences: Vec<String>) -> Vec<String> {
    let more = sentences.len().saturating_sub(MAX_NAMED);
    sentences.truncate(MAX_NAMED);
    sentences.extend((more > 0).then(|| format!("There are {} more.", units::count(more as u64))));
    sentences
}
