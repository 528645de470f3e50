use std::ffi::OsString;

use crate::base::text::printable;
use crate::base::{Error, Result};
use crate::cli::batch::{Action, Batch, Item};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::flags::job::{PasswordArgs, ReadBackArgs};
use crate::cli::flags::report;
use crate::cli::flags::target::{self, Target};
use crate::cli::terminal::output;
use crate::cli::terminal::prompt;
use crate::cli::terminal::summary;
use crate::drive::Disk;
use crate::job::{self, Proposal, ReportStore};
use crate::sanitize::Method;
use crate::serve::control::JobRequest;
use crate::store::Access;

/// Destroy all data on disks, then read them back
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  nullproof erase /dev/sdX --dry-run
  nullproof erase disk.img --yes --report report.json
  nullproof erase vm.qcow2 --format qcow2 --mode full
  nullproof erase --control ctl.sock vm --confirm SERIAL --detach
  nullproof erase /dev/sdX /dev/sdY --report-dir reports")]
pub struct Args {
    /// Images, block devices or NBD URIs
    #[arg(required = true, value_name = "TARGET")]
    targets: Vec<OsString>,
    /// How to erase
    #[arg(long, default_value = "auto")]
    method: Method,
    /// Do not ask for confirmation
    #[arg(long, conflicts_with = "confirm")]
    yes: bool,
    /// Confirm by the disk's serial; give one for each disk
    #[arg(long, value_name = "SERIAL")]
    confirm: Vec<String>,
    /// Show the plan and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Free an image's blocks once the erase has passed
    #[arg(long)]
    reclaim: bool,
    /// Keep a DCO or AMAC limit; what it hides is then not proven erased
    #[arg(long)]
    keep_dco: bool,
    /// Cut off the clients attached to a served disk
    #[arg(long)]
    detach: bool,
    /// Send erasing commands through a USB or RAID bridge
    #[arg(long)]
    allow_bridge: bool,
    /// Print each report (or plan) as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    password: PasswordArgs,
    #[command(flatten)]
    target: target::Args,
    #[command(flatten)]
    read_back: ReadBackArgs,
    #[command(flatten)]
    reports: report::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let Self { method, reclaim, keep_dco, detach, allow_bridge, dry_run, json, .. } = self;
        let read_back = self.read_back.into();
        let request = JobRequest {
            method,
            reclaim,
            keep_dco,
            detach,
            allow_bridge,
            read_back,
            ..self.password.request()?
        };
        let reports = self.reports.reports(global, self.targets.len())?;
        let mut batch = Batch::open(&self.targets, &self.target, Access::Erase, &request, reports)?;

        let mut proposals = Vec::new();
        batch.sift(|item, reports| {
            let promised = proposals.iter().map(|earlier: &Proposal| earlier.state_bytes).sum();
            let proposal = propose(item, reports, promised)?;
            if !self.confirm.is_empty() {
                matching_serial(&proposal.disk, &self.confirm)?;
            }
            match (dry_run, json) {
                (true, true) => output::json(&proposal),
                (true, false) => {
                    summary::plan(&item.name, &proposal).into_iter().for_each(output::line)
                }
                (false, _) => {
                    summary::plan(&item.name, &proposal).into_iter().for_each(output::note)
                }
            }
            proposals.push(proposal);
            Ok(())
        });
        if dry_run || proposals.is_empty() {
            return Ok(batch.exit());
        }

        let disks: Vec<_> = proposals.iter().map(|proposal| &proposal.disk).collect();
        let confirmed = if self.yes {
            serials(&disks)
        } else if self.confirm.is_empty() {
            ask(&disks)?
        } else {
            self.confirm
        };
        let mut proposals = proposals.iter();
        batch.sift(|item, _| {
            proposals.next().map_or(Ok(()), |proposal| arm(item, proposal, &confirmed))
        });
        batch.run(Action::Erase, json)
    }
}

fn propose(item: &Item, reports: &ReportStore, promised: u64) -> Result<Proposal> {
    match &item.target {
        Target::Direct(disk) => {
            job::propose(&*disk.sanitizer, reports, &item.request.erase_options()?, promised)
        }
        Target::Served(client) => client.propose(&item.request),
    }
}

fn serials(disks: &[&Disk]) -> Vec<String> {
    disks.iter().map(|disk| disk.serial.clone()).collect()
}

/// The serials that the person at the terminal confirms.
fn ask(disks: &[&Disk]) -> Result<Vec<String>> {
    if !prompt::is_interactive() {
        let flags: String =
            disks.iter().map(|disk| format!("--confirm '{}' ", printable(&disk.serial))).collect();
        return Err(Error::refused(
            "the erase needs confirmation, and there is no terminal to ask on",
            format!("add {flags}or --yes"),
        ));
    }
    if let [disk] = disks
        && !disk.serial.is_empty()
    {
        return Ok(vec![prompt::ask(&format!(
            "To erase for good, type the serial ({}): ",
            disk.serial
        ))]);
    }
    let phrase = format!("erase {} disk{}", disks.len(), if disks.len() == 1 { "" } else { "s" });
    if prompt::ask(&format!("To erase for good, type \"{phrase}\": ")) != phrase {
        return Err(Error::refused(
            "the erase was not confirmed",
            format!("type \"{phrase}\" exactly"),
        ));
    }
    Ok(serials(disks))
}

fn matching_serial(disk: &Disk, confirmed: &[String]) -> Result<String> {
    let matching = confirmed.iter().find(|serial| disk.confirm(serial).is_ok());
    let typed = matching.cloned().unwrap_or_else(|| confirmed.join(", "));
    disk.confirm(&typed).map(|()| typed)
}

/// Gives the item's request its confirmation, and the drive's password if one must be asked for.
fn arm(item: &mut Item, proposal: &Proposal, confirmed: &[String]) -> Result<()> {
    item.request.confirm = Some(matching_serial(&proposal.disk, confirmed)?);
    if proposal.needs_password && prompt::is_interactive() {
        let question = format!("Password of {} (empty to try the temporary one): ", item.name);
        prompt::ask_password(&question)?.inspect(|password| item.request.set_password(password));
    }
    Ok(())
}
