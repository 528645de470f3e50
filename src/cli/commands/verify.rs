use crate::base::Result;
use crate::cli::batch::{self, BatchResults, OutputArgs, TargetArgs, overview};
use crate::cli::exit::Exit;
use crate::cli::flags::job::JobArgs;
use crate::cli::flags::{Global, Mapfile, report};
use crate::cli::terminal::output;
use crate::job::batch::Batch;
use crate::job::{JobKind, JobRequest};
use crate::store::Access;

/// Read disks back from LBA 0 to Native MAX, changing no data
#[derive(clap::Args)]
#[command(mut_arg("mapfile", |mapfile| mapfile.conflicts_with("control")))]
#[command(after_help = "\
Examples:
  nullproof verify /dev/sdX --mode full
  nullproof verify disk.img --mode sampled --coverage 20 --json
  nullproof verify 'nbd+unix:///disk?socket=nbd.sock' --expect ff
  nullproof verify exhibit.E01 --format ewf --mode full
  nullproof verify /dev/sdX --resume")]
pub struct Args {
    #[command(flatten)]
    disks: TargetArgs,
    #[command(flatten)]
    mapfile: Mapfile,
    /// Remove a DCO, AMAC or SCSI capacity limit for good, to read what it hides
    #[arg(long)]
    restore_dco: bool,
    /// Send nothing that changes a drive's state, as behind a write blocker; hidden areas stay unread
    #[arg(long, conflicts_with_all = ["restore_dco", "password_file", "master", "control"])]
    evidence: bool,
    /// Continue an interrupted read-back from its checkpoint
    #[arg(long)]
    resume: bool,
    /// What erased the disk, such as another tool; the report gives it as the operator's statement
    #[arg(long, value_name = "TEXT")]
    erased_by: Option<String>,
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
        let whole = self.verify(global, &mut results);
        Ok(results.close(whole))
    }

    fn verify(self, global: &Global, results: &mut BatchResults) -> Result<()> {
        let Self { restore_dco, resume, .. } = self;
        let mut request = JobRequest { restore_dco, resume, ..self.job.request()? };
        request.certificate.erased_by = self.erased_by;
        let mut entries = self.disks.entries(&request, JobKind::Verify, results)?;
        self.mapfile.apply_to(&mut entries)?;
        let reports = self.reports.reports(global, entries.len())?;
        let access = if self.evidence { Access::Evidence } else { Access::Read };
        let batch = Batch::open(&entries, access, &reports)?;
        overview::shared_tags(&batch).values().for_each(output::warning);
        batch::run(batch, JobKind::Verify, self.disks.control(), results)
    }
}
