//! The user's consent to an erase.

use std::collections::BTreeMap;

use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::cli::terminal::prompt;
use crate::drive::Disk;
use crate::job::Proposal;
use crate::job::batch::{Batch, Item};

/// A refusal names this many of the serials that were given.
const MAX_NAMED: usize = 10;

#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask for confirmation
    #[arg(long, conflicts_with = "confirm")]
    yes: bool,
    /// Confirm by the disk's serial; give one for each disk
    #[arg(long, value_name = "SERIAL")]
    confirm: Vec<String>,
}

impl Consent {
    /// A test that refuses a disk that `--confirm` leaves out.
    pub fn filter(&self) -> impl Fn(&Proposal) -> Result<()> {
        let key = |serial: &str| printable(serial).trim().to_ascii_uppercase();
        let given: BTreeMap<_, _> = self.confirm.iter().map(|it| (key(it.trim()), it)).collect();
        move |Proposal { disk, .. }| {
            let typed = [disk.serial.trim(), &disk.serial].map(|it| given.get(&key(it)));
            match (typed, &self.confirm[..]) {
                (_, []) => Ok(()),
                ([Some(typed), _] | [_, Some(typed)], _) => disk.confirm(typed),
                (_, all) => disk.confirm(&all[..all.len().min(MAX_NAMED)].join(", ")),
            }
        }
    }

    /// Confirms every planned disk, by the flags or by asking, and then asks for any passwords.
    pub fn obtain(&self, batch: &mut Batch) -> Result<()> {
        if !self.yes && self.confirm.is_empty() {
            ask(&batch.plans().map(|(_, plan)| &plan.disk).collect::<Vec<_>>())?;
        }
        batch.items.iter_mut().for_each(Item::confirm);
        batch.sift(ask_for_password);
        Ok(())
    }
}

/// What a person types to confirm this many disks.
pub fn phrase(disks: usize) -> String {
    format!("erase {disks} disk{}", if disks == 1 { "" } else { "s" })
}

pub fn is_phrase(typed: &str, disks: usize) -> bool {
    typed.to_lowercase().split_whitespace().eq(phrase(disks).split(' '))
}

fn ask(disks: &[&Disk]) -> Result<()> {
    let refuse = |cause, remedy| Err(Error::refused(cause, remedy).because(Obstacle::NotConfirmed));
    if !prompt::is_interactive() {
        let flags: String =
            disks.iter().map(|disk| format!("--confirm '{}' ", printable(&disk.serial))).collect();
        let cause = "the erase needs confirmation, and there is no terminal to ask on";
        return refuse(cause, format!("add {flags}or --yes"));
    }
    if let [disk] = disks
        && !disk.serial.is_empty()
    {
        let question = format!("To erase for good, type the serial ({}): ", disk.serial);
        return disk.confirm(&prompt::ask(&question));
    }
    let phrase = phrase(disks.len());
    if is_phrase(&prompt::ask(&format!("To erase for good, type \"{phrase}\": ")), disks.len()) {
        return Ok(());
    }
    refuse("the erase was not confirmed", format!("type \"{phrase}\""))
}

fn ask_for_password(item: &mut Item) -> Result<()> {
    if item.proposal.as_ref().is_some_and(|plan| plan.needs_password) && prompt::is_interactive() {
        let question = format!("Password of {} (empty to try the temporary one): ", item.name);
        prompt::ask_password(&question)?
            .inspect(|password| item.request.set_password(password.as_bytes()));
    }
    Ok(())
}
