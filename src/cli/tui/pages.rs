//! The texts of the view, as lines of a given width.

use clap::ValueEnum;

use super::disk_list::DiskList;
use super::disk_row::DiskRow;
use super::table;
use crate::base::{Error, Obstacle};
use crate::cli::batch::overview;
use crate::cli::terminal::layout::{hanging, labelled, shortened};
use crate::cli::terminal::{pace, summary};
use crate::job::Choice;
use crate::job::batch::Batch;
use crate::sanitize::Category;

pub const HELP: &str = "\
Select disks, give each its asset tag, and press S. Nothing is erased until you
have seen them all on one screen and typed a phrase.

  Up, Down   Move; also j, k, PgUp, PgDn, Home and End
  Space      Select this disk         a      Select all that are ready, or none
  t          Type or scan its tag, then those of the selected disks below it
  m          Choose a method          p      Give the drive's password
  P          Type or scan the PSID of a locked Opal drive, to revert it first
  S          Start the selected disks, also while others run
  Enter      Show this disk's plan or verdict in full
  d          Have the idle volumes and arrays on this disk stopped for its erase
  z          Suspend the machine and wake it, to thaw frozen drives
  x          Stop this disk's erase   r      Ask the disks again
  l          Show all messages        q      Quit

The map shows a disk from its first sector to its last:

  =  how far the erase has come       #  read back as expected
  X  residue        ?  unreadable     -  not read yet, or not in the sample

A disk that has its verdict is free, and can be unplugged. If this terminal is
lost, the erases go on and their reports are stored.";

/// A few lines on the disk under the cursor, the most needed first.
pub fn brief(row: &DiskRow, width: usize) -> Vec<String> {
    let model = row.disk.as_ref().map(|disk| format!(": {}", summary::identity(disk)));
    let title = format!("{}{}", row.name(), model.unwrap_or_default());
    let sentences = match (row.result(), &row.job, &row.plan) {
        (Some(Ok(stored)), ..) => {
            let room = width.saturating_sub("Report: ".len());
            let path = stored.path.iter().map(|path| shortened(&path.to_string_lossy(), room));
            let path = path.map(|path| format!("Report: {path}"));
            let report = &stored.report;
            let reason = report.reasons.first().cloned();
            [report.what_happened()].into_iter().chain(reason).chain(path).collect()
        }
        (None, Some(job), _) => vec![format!("Now {}.", pace::describe(&job.progress()))],
        (Some(Err(error)), ..) | (None, None, Some(Err(error))) => refusal(row, error),
        (None, None, Some(Ok(plan))) => {
            let advice = match plan.needs_password {
                true => "The drive has a password. Press p to give it.".into(),
                false if plan.psid_revert.is_some() => {
                    format!("Ready for a PSID revert and {}. Enter shows the plan.", plan.method)
                }
                false => format!("Ready for {}. Enter shows the plan.", plan.method),
            };
            let health = plan.disk.health.iter().map(|it| format!("Health: {}.", it.summary()));
            let earlier = row.left_open.iter().map(|(_, sentence)| sentence.clone());
            earlier.chain([advice]).chain(plan.warnings.iter().cloned()).chain(health).collect()
        }
        (None, None, None) => vec!["Waiting for its answer.".into()],
    };
    [title].iter().chain(&sentences).flat_map(|sentence| hanging("", sentence, width)).collect()
}

/// The cause, and the remedy in the keys of this view where it has one.
fn refusal(row: &DiskRow, error: &Error) -> Vec<String> {
    let remedy = match error.obstacle() {
        Some(Obstacle::Frozen) if row.thaws_in_sleep() => {
            "Press z to suspend the machine and wake it, which thaws most drives, or replug the \
             drive's power. Or press m and choose overwrite."
        }
        Some(Obstacle::Locked) if row.disk.as_ref().is_some_and(|it| it.security.enabled) => {
            "Press p to give a password."
        }
        Some(Obstacle::Locked) => "Press P to type or scan the PSID on the drive's label.",
        Some(Obstacle::Unsupported) if row.entry.request.psid.is_some() => {
            "Press m to choose another method, or P and Enter to do without the PSID."
        }
        Some(Obstacle::Siblings) if row.entry.request.psid.is_some() => {
            "Select those disks too, each with this PSID."
        }
        Some(Obstacle::Frozen | Obstacle::Unsupported) => "Press m to choose another method.",
        Some(Obstacle::Siblings) => "Select those disks too, or press m for another method.",
        _ => &format!("Remedy: {}.", error.remedy()),
    };
    vec![format!("Not erased: {}.", error.cause()), remedy.into()]
}

/// All that is known of a disk.
pub fn details(row: &DiskRow, width: usize) -> Vec<String> {
    let mut lines = match (row.result(), &row.job, &row.plan) {
        (Some(Ok(stored)), ..) => summary::verdict_in(&row.name(), stored, width),
        (_, None, Some(Ok(plan))) => [
            summary::plan(&row.name(), row.tag(), plan, width),
            labelled("Warnings", plan.warnings.iter().cloned(), width),
        ]
        .concat(),
        (_, None, Some(Err(error))) => [
            hanging("", &row.name(), width),
            labelled("Disk", row.disk.iter().map(summary::identity), width),
            labelled("Refused", [format!("{}.", error.cause())], width),
            labelled("Remedy", [format!("{}.", error.remedy())], width),
        ]
        .concat(),
        _ => brief(row, width),
    };
    let earlier = row.left_open.iter().filter(|_| row.job.is_none());
    lines.extend(labelled("Earlier", earlier.map(|(_, sentence)| sentence.clone()), width));
    if let Some(disk) = &row.disk {
        lines.extend(labelled("Hidden", [table::hidden(disk)], width));
        lines.extend(labelled("Health", disk.health.iter().map(|it| it.summary()), width));
    }
    lines
}

/// Everything that the typed phrase consents to.
pub fn confirmation(batch: &Batch, disks: &DiskList, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    if !batch.items.is_empty() {
        lines.extend(overview::table(batch, width));
        lines.push(String::new());
    }
    if disks.reports_are_in_memory {
        let text = "Reports are kept only in memory, and are lost when the power goes off.";
        lines.extend(hanging("warning: ", text, width));
    }
    let has_manifest = disks.setup.targets.manifest.is_some();
    let unlisted = disks.selected().filter(|row| has_manifest && row.manifest_line.is_none());
    let unlisted = unlisted.map(|row| format!("{} has no row in the manifest.", row.name()));
    let unseen = disks.unseen.iter().map(summary::unseen);
    let warnings = overview::warnings(batch).into_iter().chain(unlisted).chain(unseen);
    for warning in warnings.chain(disks.manifest_warnings.iter().cloned()) {
        lines.extend(hanging("warning: ", &warning, width));
    }
    for item in batch.items.iter().filter(|item| disks.has_lost(&item.name)) {
        let text = format!("{} was unplugged or replaced, and will not be erased.", item.name);
        lines.extend(hanging("warning: ", &text, width));
    }
    for (name, error) in &batch.refused {
        lines.extend(hanging("refused: ", &format!("{name} is left as it is: {error}."), width));
    }
    lines
}

/// What a disk can do, each with its category, and a pointer at the one that is `chosen`.
pub fn methods(choices: &[Choice], chosen: usize, width: usize) -> Vec<String> {
    let lines = |(index, choice): (usize, &Choice)| {
        let help =
            choice.method.to_possible_value().and_then(|it| Some(it.get_help()?.to_string()));
        let (name, text) = match &choice.obstacle {
            _ if choice.resumes => ("resume".into(), "Go on with the interrupted overwrite".into()),
            Some(error) => (choice.method.to_string(), format!("Not now: {}", error.cause())),
            None => (choice.method.to_string(), help.unwrap_or_default()),
        };
        let category = choice.category.map_or("none", Category::name);
        let pointer = if index == chosen { '>' } else { ' ' };
        hanging(&format!("{pointer} {name:<19}{category:<7}"), &text, width)
    };
    choices.iter().enumerate().flat_map(lines).collect()
}
