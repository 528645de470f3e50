//! The library's way in: the same jobs as the command line's, behind one small builder.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::{Error, Result};
use crate::drive::Disk;
use crate::job::batch::{Dropped, Entry};
use crate::job::check::{Checked, Standing, Trust};
use crate::job::{
    Destination, EraseOptions, Event, JobHandle, JobOrder, JobResult, ReportStore, Runner,
    StateDir, Supervisor, VerifyOptions, Work,
};
use crate::report::{Certificate, Document, Effort, Report, Signers};
use crate::sanitize::{self, Method, Request};
use crate::store::{Access, Format};
use crate::verify::{Mode, ReadBack};

const SILENCE: Duration = Duration::from_millis(500);

type OnProgress = dyn Fn(u64, u64) -> bool + Send + Sync;

/// An image, a block device or an NBD URI, and how to treat it.
///
/// Nothing is opened until [`inspect`](Self::inspect), [`verify`](Self::verify) or
/// [`erase`](Self::erase) is called. Each blocks until it has ended. An `Err` means that no data
/// was changed; any other ending is a signed [`Report`], so **look at its verdict**.
#[must_use]
pub struct Target {
    name: OsString,
    format: Option<Format>,
    state_dir: Option<PathBuf>,
    read_back: ReadBack,
    destination: Destination,
    certificate: Certificate,
    on_progress: Arc<OnProgress>,
}

impl Target {
    /// The target with this path or URI.
    pub fn new(name: impl Into<OsString>) -> Self {
        Self {
            name: name.into(),
            format: None,
            state_dir: None,
            read_back: ReadBack::default(),
            destination: Destination::Nowhere,
            certificate: Certificate::default(),
            on_progress: Arc::new(|_, _| true),
        }
    }

    /// Names an image's format. A file that starts like a container is refused without it.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Keeps the journal, the signing key and the reports here, not in the user's state folder.
    pub fn state_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_dir: Some(folder.into()), ..self }
    }

    /// Sets how much is read back.
    pub fn mode(self, mode: Mode) -> Self {
        Self { read_back: ReadBack { mode, ..self.read_back }, ..self }
    }

    /// Also writes the report to `path`, and its signature to `path` with `.sig` added. A
    /// name that ends in `.pdf` or `.html` gets a certificate. A copy that cannot be written is
    /// logged as a warning, and the report stays in the state folder.
    pub fn report_to(self, path: impl Into<PathBuf>) -> Self {
        Self { destination: Destination::File(path.into()), ..self }
    }

    /// Puts these statements into the report.
    pub fn certificate(self, certificate: Certificate) -> Self {
        Self { certificate, ..self }
    }

    /// Calls `watch`, from any thread, with the bytes done and the bytes to do in the current
    /// step, and about twice a second while nothing moves. Returning `false` stops the run at the next safe point, as `inconclusive`.
    pub fn on_progress(self, watch: impl Fn(u64, u64) -> bool + Send + Sync + 'static) -> Self {
        Self { on_progress: Arc::new(watch), ..self }
    }

    /// The disk's identity, capacities and security state.
    pub fn inspect(&self) -> Result<Disk> {
        sanitize::open(&self.name, self.format, Access::Inspect)?.describe()
    }

    /// Reads the disk back, expecting zeros. It changes no data.
    pub fn verify(&self) -> Result<Report> {
        let options =
            VerifyOptions { read_back: self.read_back.clone(), ..VerifyOptions::default() };
        self.run(Access::Read, Work::Verify(options))
    }

    /// **Destroys all data on the disk**, then reads it back. It is refused unless `serial` is the
    /// disk's, as [`inspect`](Self::inspect) gives it.
    pub fn erase(&self, method: Method, serial: &str) -> Result<Report> {
        let options = EraseOptions {
            request: Request { method, ..Request::default() },
            read_back: self.read_back.clone(),
            ..EraseOptions::default()
        };
        self.run(
            Access::Erase,
            Work::Erase { options: options.into(), confirmed_serial: serial.into() },
        )
    }

    fn run(&self, access: Access, work: Work) -> Result<Report> {
        let from_environment = || std::env::var_os(StateDir::VARIABLE).map(PathBuf::from);
        let reports = ReportStore {
            certificate: self.certificate.clone().over(&Certificate::default())?,
            destination: self.destination.clone(),
            ..ReportStore::new(StateDir::locate(self.state_dir.clone().or_else(from_environment))?)
        };
        let name = self.name.to_string_lossy().into_owned();
        let disk = sanitize::open(&self.name, self.format, access).inspect_err(|error| {
            let entry = Entry::new(self.name.clone(), self.format, Default::default());
            Dropped::of_entry(&entry, &reports, error.clone()).record(work.kind());
        })?;
        let progress = Arc::new(Mutex::new((0, disk.store().size(), Instant::now())));
        let (ending, ended) = mpsc::channel();
        let watch = Watch { on_progress: self.on_progress.clone(), progress, ending };
        let order = JobOrder { name, disk, reports, work, rate: None };
        let job = Runner::default().start(order, watch.clone())?;
        while ended.recv_timeout(SILENCE).is_err() {
            watch.ask_if_silent(&job);
        }
        job.wait().clone().map(|stored| stored.report.clone())
    }
}

/// Reads the report at `path`, and gives it only if `nullproof check` would confirm it: it is
/// intact, its figures agree, and it is signed by a key in `signers`, an `allowed_signers` file of
/// ssh-keygen. A true report may be of a run that failed, so **look at its verdict**.
///
/// `path` is a JSON report with its `.sig` beside it, or the PDF certificate of one disk. The
/// error's kind is [`Failed`](crate::ErrorKind::Failed) for a report that is missing, altered or
/// untrue. It is [`Inconclusive`](crate::ErrorKind::Inconclusive) for an unknown signer, and for a
/// PDF whose page cannot be drawn again the same. Keys must be valid now; no timestamp counts.
pub fn check(path: impl AsRef<Path>, signers: impl AsRef<Path>) -> Result<Report> {
    let signers = Some(Signers::read(signers.as_ref())?);
    let trust = Trust { signers, timestamp_authorities: None, time: None };
    let all = Checked::all_in(path.as_ref(), &trust, Effort::Quick);
    let Ok([checked]) = <[Checked; 1]>::try_from(all) else {
        let cause = "the certificate holds several reports";
        return Err(Error::usage(cause, "check each disk's own report"));
    };
    if checked.document != Document::Report && checked.checks != Standing::Bad {
        let cause = format!("the file holds no report, but a signed {}", checked.document);
        return Err(Error::usage(cause, "check it with `nullproof check`"));
    }
    let worst = checked.steps.iter().filter(|step| step.outcome == checked.checks);
    let findings: Vec<_> = worst.map(|step| format!("{}: {}", step.step, step.detail)).collect();
    match (checked.checks, checked.report) {
        (Standing::Ok | Standing::Skipped, Some(report)) => Ok(report),
        (Standing::Unknown, _) => {
            Err(Error::inconclusive(findings.join("; "), "settle that before you rely on it"))
        }
        _ => Err(Error::failed(findings.join("; "), "do not rely on the report")),
    }
}

#[derive(Clone)]
struct Watch {
    on_progress: Arc<OnProgress>,
    /// The bytes done and to do, and when the caller last heard of them.
    progress: Arc<Mutex<(u64, u64, Instant)>>,
    ending: mpsc::Sender<()>,
}

impl Watch {
    fn ask(&self, job: &Arc<JobHandle>, done: u64, total: u64) {
        *self.progress.lock() = (done, total, Instant::now());
        if job.result().is_none() && !(self.on_progress)(done, total) {
            job.cancel_when_safe();
        }
    }

    /// The caller has no other way to stop a run whose disk hangs.
    fn ask_if_silent(&self, job: &Arc<JobHandle>) {
        let (done, total, heard) = *self.progress.lock();
        if heard.elapsed() >= SILENCE {
            self.ask(job, done, total);
        }
    }
}

impl Supervisor for Watch {
    fn event(&self, job: &Arc<JobHandle>, event: Event) {
        if let Event::Progress { bytes_done, bytes_total } = event {
            self.ask(job, bytes_done, bytes_total);
        }
    }

    fn ending(&self, _: &JobResult) {
        let _ = self.ending.send(());
    }
}
