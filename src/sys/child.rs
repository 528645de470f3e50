//! The one way to start a child process.
//!
//! A child gets open descriptors, never a name that could lead elsewhere by the time it opens it.
//! Each wait for it has a deadline, it is reaped as soon as it ends, and errors name it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::process::{
    Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, getpid, getppid, getrlimit,
    kill_process_group, set_parent_process_death_signal, setrlimit, waitid,
};

use crate::base::IoFault;
use crate::base::units::MIB;

/// How often a wait asks whether to go on.
const TICK: Duration = Duration::from_millis(50);
/// A killed child that takes longer is stuck in the kernel. Its thread reaps it later.
const DYING_TIME: Duration = Duration::from_millis(500);
const MAX_OUTPUT_BYTES: u64 = 8 * MIB;

/// A child that is yet to be started. It dumps no core, and the terminal's signals miss it.
pub struct Program {
    name: &'static str,
    command: Command,
    passed: Vec<OwnedFd>,
    limits: Vec<(Resource, u64)>,
    outlives_us: bool,
}

/// Dropping it kills the process, unless that is to outlive us.
pub struct Child {
    name: &'static str,
    life: Arc<Life>,
    errors: File,
    outlives_us: bool,
}

/// What a child left behind.
pub struct Ended {
    pub status: ExitStatus,
    /// Its standard error.
    pub complaint: String,
}

#[derive(Default)]
struct Life {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// From its start until it is reaped, so the number is never another process's.
    pid: Option<Pid>,
    /// The last that we sent, or will send once it has started.
    signal: Option<Signal>,
    outcome: Option<io::Result<ExitStatus>>,
}

impl Program {
    pub fn new(name: &'static str) -> Self {
        let mut command = Command::new(name);
        command.stdin(Stdio::null()).stdout(Stdio::null()).env_remove("LISTEN_FDS");
        let limits = vec![(Resource::Core, 0)];
        Self { name, command, passed: Vec::new(), limits, outlives_us: false }
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.command.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn input(mut self, from: impl Into<OwnedFd>) -> Self {
        self.command.stdin(from.into());
        self
    }

    pub fn output(mut self, to: File) -> Self {
        self.command.stdout(to);
        self
    }

    pub fn limit(mut self, resource: Resource, to: u64) -> Self {
        self.limits.push((resource, to));
        self
    }

    /// Every other child is told to end when we do, even by a kill.
    pub fn outliving_us(self) -> Self {
        Self { outlives_us: true, ..self }
    }

    /// Hands over an open file with its locks. Gives a path that leads the child to just that file.
    pub fn pass(&mut self, file: impl AsFd) -> io::Result<String> {
        let copy = file.as_fd().try_clone_to_owned()?;
        let path = path_of(&copy);
        self.passed.push(copy);
        Ok(path)
    }

    /// Runs it to its end, and also gives what it printed. See [`Child::wait`].
    pub fn run(self, patience: Duration, go_on: &dyn Fn() -> bool) -> io::Result<(Ended, Vec<u8>)> {
        let output = memory_file(&[])?;
        let ended = self.output(output.try_clone()?).start()?.wait(patience, go_on)?;
        Ok((ended, contents(&output)?))
    }

    /// Never waits: a new process first closes our files, which blocks on a hung FUSE mount. That
    /// it could not be started shows at the first wait.
    pub fn start(self) -> io::Result<Child> {
        let Self { name, mut command, passed, limits, outlives_us } = self;
        let (life, errors, parent) = (Arc::<Life>::default(), memory_file(&[])?, getpid());
        let in_child = move || {
            passed.iter().try_for_each(|file| fcntl_setfd(file, FdFlags::empty()))?;
            limits.iter().try_for_each(|(resource, to)| lower(*resource, *to))?;
            if outlives_us {
                return Ok(());
            }
            set_parent_process_death_signal(Some(Signal::TERM))?;
            // The parent may have died before the line above.
            if getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::BrokenPipe.into()) }
        };
        // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
        unsafe { command.stderr(errors.try_clone()?).process_group(0).pre_exec(in_child) };
        // The kernel ends the child with the thread that started it, so it gets one of its own.
        let watched = life.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || watched.run(name, command))?;
        Ok(Child { name, life, errors, outlives_us })
    }
}

impl Life {
    fn run(&self, name: &str, mut command: Command) {
        let started = command.spawn();
        // It holds the files that were passed, and with them their locks.
        drop(command);
        let outcome = started.and_then(|mut child| {
            let pid = Pid::from_child(&child);
            self.change(|state| {
                state.pid = Some(pid);
                state.send_signal();
            });
            let until_dead = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            let _ = retry_on_intr(|| waitid(WaitId::Pid(pid), until_dead));
            let was_told_to_end = self.change(|state| state.pid.take().and(state.signal)).is_some();
            let status = child.wait()?;
            if status.signal().is_some() && !was_told_to_end {
                tracing::warn!("{name} has died ({status})");
            }
            Ok(status)
        });
        self.change(|state| state.outcome = Some(outcome));
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state.lock());
        self.changed.notify_all();
        result
    }
}

impl State {
    fn send_signal(&self) {
        if let Some((pid, signal)) = self.pid.zip(self.signal) {
            // One that has become root's is out of reach. It is reaped when it ends.
            let _ = kill_process_group(pid, signal);
        }
    }
}

impl Child {
    /// Whether it is running, or has run, within `patience`.
    pub fn starts_within(&self, patience: Duration) -> bool {
        let mut state = self.life.state.lock();
        let is_starting = |state: &mut State| state.pid.is_none() && state.outcome.is_none();
        self.life.changed.wait_while_for(&mut state, is_starting, patience);
        state.pid.is_some() || matches!(state.outcome, Some(Ok(_)))
    }

    /// `None` if it still runs after `patience`.
    pub fn ends_within(&self, patience: Duration) -> io::Result<Option<Ended>> {
        let mut state = self.life.state.lock();
        self.life.changed.wait_while_for(&mut state, |state| state.outcome.is_none(), patience);
        match &state.outcome {
            None => Ok(None),
            Some(Err(error)) => Err(io::Error::other(format!("cannot run {}: {error}", self.name))),
            Some(Ok(status)) => {
                let complaint = String::from_utf8_lossy(&contents(&self.errors)?).into_owned();
                Ok(Some(Ended { status: *status, complaint }))
            }
        }
    }

    /// Waits for its end. It is killed after `patience`, or once `go_on` says no.
    pub fn wait(&self, patience: Duration, go_on: &dyn Fn() -> bool) -> io::Result<Ended> {
        let (name, began) = (self.name, Instant::now());
        let error = loop {
            if let Some(ended) = self.ends_within(TICK)? {
                return Ok(ended);
            } else if !go_on() {
                break IoFault::Stopped.error(format!("it was stopped while {name} was silent"));
            } else if began.elapsed() > patience {
                let seconds = patience.as_secs();
                break IoFault::Lost.error(format!("{name} did not end within {seconds} seconds"));
            }
        };
        self.kill();
        Err(error)
    }

    pub fn ask_to_end(&self) {
        self.signal(Signal::TERM);
    }

    pub fn kill(&self) {
        if self.signal(Signal::KILL) != Some(Signal::KILL) {
            let _ = self.ends_within(DYING_TIME);
        }
    }

    /// Gives the one before.
    fn signal(&self, signal: Signal) -> Option<Signal> {
        self.life.change(|state| {
            let earlier = state.signal.replace(signal);
            state.send_signal();
            earlier
        })
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.outlives_us {
            self.kill();
        }
    }
}

/// The path by which a process that holds `file` under this number opens it again.
pub fn path_of(file: impl AsFd) -> String {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd())
}

/// A file without a name. Unlike a pipe, it never makes a child wait.
pub fn memory_file(contents: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("nullproof", MemfdFlags::CLOEXEC)?);
    file.write_all(contents).map(|()| file)
}

fn contents(mut file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

fn lower(resource: Resource, to: u64) -> io::Result<()> {
    let limit = Some(getrlimit(resource).current.map_or(to, |now| now.min(to)));
    Ok(setrlimit(resource, Rlimit { current: limit, maximum: limit })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(120);

    #[test]
    fn a_child_reads_the_file_that_was_opened_whatever_has_its_name() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("name");
        std::fs::write(&path, "opened").unwrap();
        let mut cat = Program::new("cat");
        let passed = cat.pass(File::open(&path).unwrap()).unwrap();
        std::fs::remove_file(&path).unwrap();
        std::fs::write(&path, "other").unwrap();
        assert_eq!(cat.args([passed]).run(LONG, &|| true).unwrap().1, b"opened");
    }

    #[test]
    fn a_child_that_hangs_is_killed_reaped_and_named() {
        for (patience, go_on, fault) in
            [(Duration::ZERO, true, IoFault::Lost), (LONG, false, IoFault::Stopped)]
        {
            let child = Program::new("sleep").args(["1000"]).start().unwrap();
            let error = child.wait(patience, &|| go_on).err().unwrap();
            assert!(IoFault::of(&error) == fault && error.to_string().contains("sleep"), "{error}");
            assert_eq!(child.ends_within(LONG).unwrap().unwrap().status.signal(), Some(9));
        }
    }

    #[test]
    fn a_missing_program_is_named() {
        let child = Program::new("no-such-program").start().unwrap();
        assert!(!child.starts_within(LONG));
        let error = child.wait(LONG, &|| true).err().unwrap();
        assert!(error.to_string().starts_with("cannot run no-such-program"), "{error}");
    }
}
