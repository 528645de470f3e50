//! The builder. It fills the same request as the command line's flags do.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::watch::{self, Callbacks};
use super::{Plan, SignedReport};
use crate::base::{Error, Result};
use crate::drive::Disk;
use crate::job::batch::{Dropped, Entry};
use crate::job::{
    self, JobOrder, JobRequest, ReportStore, Signing, StateDir, Step, VerifyOptions, Work,
};
use crate::report::{Certificate, Key, Report};
use crate::sanitize::{self, Method};
use crate::store::{Access, Format};
use crate::verify::{Digest, Fill, Mode};

/// An image, a block device or an NBD URI, and how to treat it.
///
/// Nothing is opened, and no setting is checked, until a method that gives a `Result` is called.
/// Each blocks until it has ended. An `Err` means that no data was changed, unless its kind is
/// [`Inconclusive`](crate::ErrorKind::Inconclusive), as after a panic in a callback. Any other
/// ending of a run is a signed [`Report`], so **look at its verdict**.
#[must_use]
pub struct Target {
    name: OsString,
    format: Option<Format>,
    state_dir: Option<PathBuf>,
    key: Option<PathBuf>,
    passphrase: Option<Zeroizing<String>>,
    /// These two can be wrong, so they join the request only when it is used.
    coverage: Option<f64>,
    fill: Option<Vec<u8>>,
    request: JobRequest,
    callbacks: Callbacks,
}

impl Target {
    /// The target with this path or URI.
    pub fn new(name: impl Into<OsString>) -> Self {
        let (format, state_dir, key, passphrase, coverage, fill, request, callbacks) =
            Default::default();
        let name = name.into();
        Self { name, format, state_dir, key, passphrase, coverage, fill, request, callbacks }
    }

    /// Names an image's format. A file that starts like a container is refused without it.
    pub fn format(self, format: Format) -> Self {
        Self { format: Some(format), ..self }
    }

    /// Keeps the journal, the signing key and the reports here, not in the user's state folder.
    pub fn state_dir(self, folder: impl Into<PathBuf>) -> Self {
        Self { state_dir: Some(folder.into()), ..self }
    }

    /// Signs with this OpenSSH Ed25519 or P-256 key, not with the state folder's. A public key or a
    /// certificate signs through ssh-agent. A key that cannot sign is an error before the run.
    pub fn key(self, file: impl Into<PathBuf>) -> Self {
        Self { key: Some(file.into()), ..self }
    }

    /// Gives the passphrase of the [`key`](Self::key).
    pub fn passphrase(self, passphrase: impl Into<String>) -> Self {
        Self { passphrase: Some(passphrase.into().into()), ..self }
    }

    /// Sets how much is read back.
    pub fn mode(mut self, mode: Mode) -> Self {
        self.request.read_back.mode = mode;
        self
    }

    /// Sets the share that a sample reads, from 0.0001 to 100 percent. The default is 10.
    pub fn coverage(self, percent: f64) -> Self {
        Self { coverage: Some(percent), ..self }
    }

    /// Expects this pattern of 1 to 64 bytes, repeated from the disk's first byte, in place of zeros.
    pub fn expect_fill(self, pattern: impl Into<Vec<u8>>) -> Self {
        Self { fill: Some(pattern.into()), ..self }
    }

    /// Also computes these digests of the whole disk. They make [`Mode::Auto`] read everything.
    pub fn digests(mut self, digests: impl IntoIterator<Item = Digest>) -> Self {
        self.request.read_back.digest = digests.into_iter().collect();
        self
    }

    /// Reads and writes at most this many bytes a second. The least is 1,024.
    pub fn rate(mut self, bytes_per_second: u64) -> Self {
        self.request.rate = Some(bytes_per_second);
        self
    }

    /// Also writes the report to `path`, and its signature to `path` with `.sig` added. A
    /// name that ends in `.pdf` or `.html` gets a certificate. A copy that cannot be written is
    /// logged as a warning, and the report stays in the state folder.
    pub fn report_to(mut self, path: impl Into<PathBuf>) -> Self {
        self.request.report = Some(path.into());
        self
    }

    /// Puts these statements into the report.
    pub fn certificate(mut self, certificate: Certificate) -> Self {
        self.request.certificate = certificate;
        self
    }

    /// Calls `watch`, from any thread, with the bytes done and the bytes to do in the current
    /// step, and about twice a second while nothing moves. Returning `false` stops the run at the
    /// next safe point, as `inconclusive`.
    pub fn on_progress(mut self, watch: impl Fn(u64, u64) -> bool + Send + Sync + 'static) -> Self {
        self.callbacks.on_progress = Arc::new(watch);
        self
    }

    /// Calls `watch`, from any thread, as each step of a run begins.
    pub fn on_step(mut self, watch: impl Fn(Step) + Send + Sync + 'static) -> Self {
        self.callbacks.on_step = Arc::new(watch);
        self
    }

    /// The disk's identity, capacities and security state.
    pub fn inspect(&self) -> Result<Disk> {
        sanitize::open(&self.name, self.format, Access::Inspect)?.describe()
    }

    /// Whether the last erase of the disk, or of something that shares its bytes, did not pass. Such
    /// a disk must go to nobody until an erase passes, or `nullproof release` frees it.
    pub fn is_quarantined(&self) -> Result<bool> {
        let open = sanitize::open(&self.name, self.format, Access::Inspect)?;
        Ok(job::is_quarantined(&self.state()?, open.origin(), &open.describe()?))
    }

    /// What [`erase`](Self::erase) would do, or why it would be refused. It changes nothing.
    pub fn plan(&self, method: Method) -> Result<Plan> {
        let request = self.request(method)?;
        let (options, reports) = (request.erase_options()?, self.reports(&request)?);
        let open = sanitize::open(&self.name, self.format, Access::Erase)?;
        job::propose(&open, &reports, &options, 0).map(Plan::of)
    }

    /// Reads the disk back, expecting zeros or the [fill](Self::expect_fill). It changes no data.
    pub fn verify(&self) -> Result<Report> {
        self.verify_signed().map(|signed| signed.report)
    }

    /// [`verify`](Self::verify), with the signed bytes and their path.
    pub fn verify_signed(&self) -> Result<SignedReport> {
        let request = self.request(Method::Auto)?;
        // The library cannot resume, so it leaves no checkpoints.
        let options = VerifyOptions { resumable: false, ..request.verify_options()? };
        self.run(&request, Access::Read, Work::Verify(options))
    }

    /// **Destroys all data on the disk**, then reads it back. It is refused unless `serial` is the
    /// disk's. Take it from a person or an inventory: one that was just read from the disk confirms
    /// nothing.
    pub fn erase(&self, method: Method, serial: &str) -> Result<Report> {
        self.erase_signed(method, serial).map(|signed| signed.report)
    }

    /// [`erase`](Self::erase), with the signed bytes and their path.
    pub fn erase_signed(&self, method: Method, serial: &str) -> Result<SignedReport> {
        let request = self.request(method)?;
        let options = request.erase_options()?.into();
        self.run(&request, Access::Erase, Work::Erase { options, confirmed_serial: serial.into() })
    }

    fn request(&self, method: Method) -> Result<JobRequest> {
        let wrong = |cause: String| Error::usage(cause, "give the target another value");
        let mut request = JobRequest { method, ..self.request.clone() };
        if let Some(percent) = self.coverage {
            request.read_back.coverage = percent.try_into().map_err(wrong)?;
        }
        if let Some(pattern) = &self.fill {
            let fill = Fill::try_from(hex::encode(pattern))
                .map_err(|_| wrong("a fill has 1 to 64 bytes".into()))?;
            request.read_back.expect = Some(fill.into());
        }
        Ok(request)
    }

    fn state(&self) -> Result<StateDir> {
        let from_environment = || std::env::var_os(StateDir::VARIABLE).map(PathBuf::from);
        StateDir::locate(self.state_dir.clone().or_else(from_environment))
    }

    fn reports(&self, request: &JobRequest) -> Result<ReportStore> {
        let passphrase = || {
            let missing = Error::refused("the key has a passphrase", "give it to the target");
            self.passphrase.clone().ok_or(missing)
        };
        let key = self.key.as_deref().map(|file| Key::load(file, passphrase)).transpose()?;
        let signing = Signing::with(key);
        request.reports(&ReportStore { signing, ..ReportStore::new(self.state()?) })
    }

    fn run(&self, request: &JobRequest, access: Access, work: Work) -> Result<SignedReport> {
        let reports = self.reports(request)?;
        let name = self.name.to_string_lossy().into_owned();
        let disk = sanitize::open(&self.name, self.format, access).inspect_err(|error| {
            let entry = Entry::new(self.name.clone(), self.format, Default::default());
            Dropped::of_entry(&entry, &reports, error.clone()).record(work.kind());
        })?;
        let order = JobOrder { name, disk, reports, work, rate: request.rate };
        watch::run(order, self.callbacks.clone()).map(|stored| SignedReport::of(&stored))
    }
}
