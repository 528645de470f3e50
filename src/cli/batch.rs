//! Runs a job on each of several disks at once. One bad disk stops no other.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::sync::OnceLock;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::progress::Progress;
use super::target::{self, Target};
use super::{Exit, output, summary};
use crate::base::{Error, Result};
use crate::job::{self, Filed, Filing, Job, Observer};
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
    pub filing: Filing,
    /// What has ended so far, by name.
    results: Vec<(String, Result<Filed>)>,
    several: bool,
}

/// A job under way.
struct Running<'a> {
    item: &'a Item,
    progress: Progress,
    served_job: OnceLock<String>,
}

impl Batch {
    /// Opens each target. A disk that is named twice refuses the whole batch.
    pub fn open(
        names: &[OsString],
        how: &target::Args,
        access: Access,
        request: &JobRequest,
        filing: Filing,
    ) -> Result<Self> {
        let mut batch =
            Self { items: Vec::new(), filing, results: Vec::new(), several: names.len() > 1 };
        if batch.several {
            refuse_repeats(names, how)?;
        }
        for name in names {
            let opened = how
                .open(name, access)
                .and_then(|target| batch.check_own_copy(&target).map(|()| target));
            let name = name.to_string_lossy().into_owned();
            let request =
                JobRequest { certificate: batch.filing.certificate.clone(), ..request.clone() };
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
                self.filing.destination.check(Some(client.disk()?.location.as_ref()))
            }
        }
    }

    /// Applies `step` to each item, and drops those for which it fails.
    pub fn sift(&mut self, mut step: impl FnMut(&mut Item, &Filing) -> Result<()>) {
        for mut item in std::mem::take(&mut self.items) {
            match step(&mut item, &self.filing) {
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
        let exit = |(_, result): &(String, Result<Filed>)| match result {
            Ok(filed) => filed.report.verdict.into(),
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
            progress: Progress::new(&item.name),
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
            let crashed = |_| Err(job::crashed());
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

    fn see_through(&self, run: &Running, action: Action, json: bool) -> Result<Filed> {
        let result = run.work(action, &self.filing);
        run.progress.finish();
        let _one_at_a_time = std::io::stdout().lock();
        match &result {
            Ok(filed) if json => output::json(&filed.report),
            Ok(filed) => summary::print_verdict(&run.item.name, filed),
            Err(error) => _ = output::error(self.several.then_some(&run.item.name), error),
        }
        result
    }

    fn print_table(&self) {
        let row = |(name, result): &(String, Result<Filed>)| match result {
            Ok(Filed { report, .. }) => {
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
    fn work(&self, action: Action, filing: &Filing) -> Result<Filed> {
        let request = &self.item.request;
        match &self.item.target {
            Target::Direct(drive) => {
                let job =
                    Job { id: job::new_id()?, drive: &**drive, filing, observer: &self.progress };
                match (action, &request.confirm) {
                    (Action::Verify, _) => job.verify(&request.verify_options()?),
                    (Action::Erase, Some(serial)) => job.erase(&request.erase_options()?, serial),
                    (Action::Erase, None) => {
                        Err(Error::refused("the erase is not confirmed", "give --confirm SERIAL"))
                    }
                }
            }
            Target::Served(client) => {
                let id = client.start(
                    if matches!(action, Action::Erase) { "erase" } else { "verify" },
                    request,
                )?;
                let mut filed = client.follow(self.served_job.get_or_init(|| id), |event| {
                    self.progress.event(event)
                })?;
                match filing.copy(&filed) {
                    Ok(path) => filed.path = path,
                    Err(error) => {
                        let verdict = filed.report.verdict;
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
                Ok(filed)
            }
        }
    }

    /// Ctrl-C stops a job where that is safe. SIGTERM does too, but leaves a server's job to the
    /// server. A hang-up stops nothing, so that a dropped terminal cannot cut an erase short.
    fn take_signal(&self, signal: i32) {
        let name = &self.item.name;

        let asked = match (signal, &self.item.target, self.served_job.get()) {
            (SIGINT, Target::Direct(_), _) => self.progress.cancel(),
            (SIGINT, Target::Served(client), Some(job)) => client.cancel(job),
            (SIGTERM, Target::Direct(_), _) => {
                self.progress.cancel_when_safe();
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
    let disk = how.open(name, Access::Inspect).and_then(|target| target.disk());
    disk.iter().map(|disk| (job::disk_key(disk), format!("serial {}", disk.serial))).collect()
}
