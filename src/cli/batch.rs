//! Runs a job on each of several disks at once. One bad disk stops no other.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::sync::{Arc, OnceLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::target::{self, Target};
use crate::cli::terminal::output;
use crate::cli::terminal::progress::Progress;
use crate::cli::terminal::summary;
use crate::job::{
    self, Event, JobHandle, JobOrder, Observer, ReportStore, Runner, StoredReport, Supervisor, Work,
};
use crate::report::Verdict;
use crate::serve::control::JobRequest;
use crate::store::{self, Access};

#[derive(Clone, Copy)]
pub enum Action {
    Erase,
    Verify,
}

pub struct Item {
    pub name: String,
    pub target: Target,
    pub request: JobRequest,
}

pub struct Batch {
    pub items: Vec<Item>,
    pub reports: ReportStore,
    /// What has ended so far, by name.
    results: Vec<(String, Result<StoredReport>)>,
    several: bool,
}

/// A job under way.
struct Running<'a> {
    item: &'a Item,
    progress: Arc<Progress>,
    own_job: OnceLock<Arc<JobHandle>>,
    served_job: OnceLock<String>,
}

impl Batch {
    /// Opens each target. A disk that is named twice refuses the whole batch.
    pub fn open(
        names: &[OsString],
        how: &target::Args,
        access: Access,
        request: &JobRequest,
        reports: ReportStore,
    ) -> Result<Self> {
        let mut batch =
            Self { items: Vec::new(), reports, results: Vec::new(), several: names.len() > 1 };
        if batch.several {
            refuse_repeats(names, how)?;
        }
        for name in names {
            let opened = how
                .open_as(name, how.formats.of(&[name])?, access)
                .and_then(|target| batch.check_own_copy(&target).map(|()| target));
            let name = name.to_string_lossy().into_owned();
            let request =
                JobRequest { certificate: batch.reports.certificate.clone(), ..request.clone() };
            match opened {
                Ok(target) => batch.items.push(Item { name, target, request }),
                Err(error) => batch.fail(name, error),
            }
        }
        Ok(batch)
    }

    /// The server knows nothing of the copy of the report that we write.
    fn check_own_copy(&self, target: &Target) -> Result<()> {
        match target {
            Target::Direct(_) => Ok(()),
            Target::Served(client) => {
                self.reports.destination.check(Some(client.disk()?.location.as_ref()))
            }
        }
    }

    /// Applies `step` to each item, and drops those for which it fails.
    pub fn sift(&mut self, mut step: impl FnMut(&mut Item, &ReportStore) -> Result<()>) {
        for mut item in std::mem::take(&mut self.items) {
            match step(&mut item, &self.reports) {
                Ok(()) => self.items.push(item),
                Err(error) => self.fail(item.name, error),
            }
        }
    }

    fn fail(&mut self, name: String, error: Error) {
        output::error(self.several.then_some(&name), &error);
        self.results.push((name, Err(error)));
    }

    /// The worst of what has ended so far.
    pub fn exit(&self) -> Exit {
        let exit = |(_, result): &(String, Result<StoredReport>)| match result {
            Ok(stored) => stored.report.verdict.into(),
            Err(error) => error.kind().into(),
        };
        self.results.iter().map(exit).max().unwrap_or(Exit::Passed)
    }

    pub fn run(mut self, action: Action, json: bool) -> Result<Exit> {
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).map_err(|error| {
            Error::refused(
                format!("cannot catch signals: {error}"),
                "check the limit on open files",
            )
        })?;
        let stop_listening = signals.handle();
        let start = |item| Running {
            item,
            progress: Arc::new(Progress::new(&item.name)),
            own_job: OnceLock::new(),
            served_job: OnceLock::new(),
        };
        let running: Vec<_> = self.items.iter().map(start).collect();
        let ended: Vec<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                for signal in signals.forever() {
                    if signal == SIGINT {
                        output::after_control_c();
                    }
                    running.iter().for_each(|run| run.take_signal(signal));
                }
            });
            let threads: Vec<_> = running
                .iter()
                .map(|run| scope.spawn(|| self.see_through(run, action, json)))
                .collect();
            let crashed = |_| Err(Error::inconclusive("the run crashed", "report this bug"));
            let results: Vec<_> =
                threads.into_iter().map(|thread| thread.join().unwrap_or_else(crashed)).collect();
            stop_listening.close();
            self.items.iter().map(|item| item.name.clone()).zip(results).collect()
        });
        self.results.extend(ended);
        if self.several && !json {
            self.print_table();
        }
        Ok(self.exit())
    }

    fn see_through(&self, run: &Running, action: Action, json: bool) -> Result<StoredReport> {
        let result = run.work(action, &self.reports);
        run.progress.finish();
        let _one_at_a_time = std::io::stdout().lock();
        match &result {
            Ok(stored) if json => output::json(&stored.report),
            Ok(stored) => summary::print_verdict(&run.item.name, stored),
            Err(error) => _ = output::error(self.several.then_some(&run.item.name), error),
        }
        result
    }

    fn print_table(&self) {
        let row = |(name, result): &(String, Result<StoredReport>)| match result {
            Ok(StoredReport { report, .. }) => {
                let remark = report.reasons.first().cloned().unwrap_or_default();
                vec![name.clone(), report.disk.serial.clone(), report.verdict.to_string(), remark]
            }
            Err(error) => vec![
                name.clone(),
                "-".into(),
                format!("{:?}", error.kind()).to_lowercase(),
                error.cause().into(),
            ],
        };
        let heading = ["DISK", "SERIAL", "RESULT", "WHY"].map(String::from).to_vec();
        output::line("");
        output::table(
            &std::iter::once(heading).chain(self.results.iter().map(row)).collect::<Vec<_>>(),
        );
    }
}

impl Running<'_> {
    fn work(&self, action: Action, reports: &ReportStore) -> Result<StoredReport> {
        let request = &self.item.request;
        match &self.item.target {
            Target::Direct(disk) => {
                let work = match (action, request.confirm.clone()) {
                    (Action::Verify, _) => Work::Verify(request.verify_options()?),
                    (Action::Erase, Some(confirmed_serial)) => {
                        Work::Erase { options: request.erase_options()?, confirmed_serial }
                    }
                    (Action::Erase, None) => {
                        return Err(Error::refused(
                            "the erase is not confirmed",
                            "give --confirm SERIAL",
                        ));
                    }
                };
                let (name, sanitizer) = (self.item.name.clone(), disk.sanitizer.clone());
                let order = JobOrder {
                    name,
                    sanitizer,
                    reports: reports.clone(),
                    work,
                    rate: request.rate,
                };
                let job = Runner::default().start(order, self.progress.clone())?;
                self.own_job.get_or_init(|| job).wait().clone().map(Arc::unwrap_or_clone)
            }
            Target::Served(client) => {
                reports.destination.prepare()?;
                let id = client.start(
                    if matches!(action, Action::Erase) { "erase" } else { "verify" },
                    request,
                )?;
                let mut stored = client.follow(self.served_job.get_or_init(|| id), |event| {
                    Observer::event(&*self.progress, event)
                })?;
                match reports.copy(&stored) {
                    Ok(path) => stored.path = path,
                    Err(error) => {
                        let verdict = stored.report.verdict;
                        let cause = format!(
                            "the verdict is {verdict}, but the report cannot be written to {error}"
                        );
                        let error =
                            Error::inconclusive(cause, "copy it from the server's state folder");
                        // A missing copy spoils a pass, and must not hide anything worse.
                        if verdict == Verdict::Passed {
                            return Err(error);
                        }
                        output::error(Some(&self.item.name), &error);
                    }
                }
                Ok(stored)
            }
        }
    }

    /// Ctrl-C stops a job where that is safe. SIGTERM does too, but leaves a server's job to the
    /// server. A hang-up stops nothing, so that a dropped terminal cannot cut an erase short.
    fn take_signal(&self, signal: i32) {
        let name = &self.item.name;

        let asked = match (signal, &self.item.target, self.served_job.get()) {
            (SIGINT, Target::Direct(_), _) => self.own_job.get().map_or(Ok(()), |job| job.cancel()),
            (SIGINT, Target::Served(client), Some(job)) => client.cancel(job),
            (SIGTERM, Target::Direct(_), _) => {
                self.own_job.get().inspect(|job| job.cancel_when_safe());
                Ok(())
            }
            (SIGTERM, Target::Served(_), _) => {
                return drop(signal_hook::low_level::emulate_default_handler(signal));
            }
            _ => return,
        };
        match asked {
            Ok(()) => output::note(format!("{name}: stopping at the next safe point")),
            Err(error) => output::note(format!("{name}: cannot stop: {error}")),
        }
    }
}

impl Supervisor for Arc<Progress> {
    fn event(&self, event: Event) {
        Observer::event(&**self, event);
    }
}

fn refuse_repeats(names: &[OsString], how: &target::Args) -> Result<()> {
    let mut seen = HashMap::new();
    for (index, name) in names.iter().enumerate() {
        for (key, shown) in identities(name, how) {
            if let Some(first) = seen.insert(key, index).filter(|first| *first != index) {
                let (first, name) = (names[first].display(), name.display());
                let cause = format!("{first} and {name} are the same disk ({shown})");
                return Err(Error::refused(cause, "name each disk once"));
            }
        }
    }
    Ok(())
}

/// The keys that a target goes by, each with its wording. None if it cannot be opened.
fn identities(name: &OsStr, how: &target::Args) -> Vec<(String, String)> {
    if let Some(addresses) = how.control.is_none().then(|| store::remote_addresses(name)).flatten()
    {
        return addresses.into_iter().map(|address| (address.clone(), address)).collect();
    }
    let disk = how
        .formats
        .of(&[name])
        .and_then(|format| how.open_as(name, format, Access::Inspect))
        .and_then(|target| target.disk());
    disk.iter().map(|disk| (job::disk_key(disk), format!("serial {}", disk.serial))).collect()
}
