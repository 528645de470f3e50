use std::path::PathBuf;

use crate::base::Result;
use crate::cli::batch::{self, BatchResults, Consent, OutputArgs, TargetArgs};
use crate::cli::exit::Exit;
use crate::cli::flags::job::{EraseArgs, JobArgs};
use crate::cli::flags::{Global, report};
use crate::job::batch::Batch;
use crate::job::{JobKind, JobRequest, read_psid};
use crate::store::Access;

/// Destroy all data on disks, then read them back
#[derive(clap::Args)]
#[command(after_help = "\
With several disks, exit code 3 means that at least one was refused and left as it was. The others
may have been erased: the last table, or --events, tells the fate of each.

Examples:
  nullproof erase /dev/sdX --dry-run
  nullproof erase disk.img --yes --report report.json
  nullproof erase vm.qcow2 --format qcow2 --mode full
  nullproof erase /dev/sdX --require purge
  nullproof erase /dev/sdX --resume
  nullproof erase --control ctl.sock vm --confirm SERIAL --detach --remove
  nullproof erase --manifest disks.csv --report-dir reports --render pdf")]
pub struct Args {
    #[command(flatten)]
    disks: TargetArgs,
    #[command(flatten)]
    erase: EraseArgs,
    /// With --once, also count the erases whose reports are in this folder; may be repeated
    #[arg(long, value_name = "DIR", requires = "once", conflicts_with = "control")]
    earlier_reports: Vec<PathBuf>,
    /// A file with the PSID from the label of a locked Opal drive, to revert it with first
    #[arg(long, value_name = "FILE")]
    psid_file: Option<PathBuf>,
    #[command(flatten)]
    consent: Consent,
    /// Show the plan and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Cut off the clients attached to a served disk
    #[arg(long)]
    detach: bool,
    /// Retire the served disk's name in the same step, whatever the verdict
    #[arg(long, requires = "control")]
    remove: bool,
    #[command(flatten)]
    output: OutputArgs,
    #[command(flatten)]
    job: JobArgs,
    #[command(flatten)]
    reports: report::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let mut results = BatchResults::new(self.output, &self.disks.targets);
        let whole = self.erase(global, &mut results);
        Ok(results.close(whole))
    }

    fn erase(self, global: &Global, results: &mut BatchResults) -> Result<()> {
        let request = self.erase.added_to(JobRequest {
            detach: self.detach,
            remove: self.remove,
            psid: self.psid_file.as_deref().map(read_psid).transpose()?,
            earlier_reports: self.earlier_reports,
            require_serials: self.disks.manifest.require_serials,
            ..self.job.request()?
        });
        let entries = self.disks.entries(&request, JobKind::Erase, results)?;
        let reports = self.reports.reports(global, entries.len())?;
        let mut batch = Batch::open(&entries, Access::Erase, &reports)?;
        batch.plan(self.consent.filter());
        results.take_refusals(&mut batch);
        request.psid.iter().try_for_each(|psid| batch.check_one_drive_gets(psid))?;
        batch.check_pace()?;
        results.show_plans(&batch, self.dry_run);
        if self.dry_run {
            return Ok(());
        }
        if batch.items.is_empty() {
            batch.record_refusals(JobKind::Erase);
            return Ok(());
        }
        self.consent.obtain(&mut batch)?;
        batch.deactivate();
        batch::run(batch, JobKind::Erase, self.disks.control(), results)
    }
}
