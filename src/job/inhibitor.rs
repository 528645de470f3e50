//! Keeps the machine awake while jobs run, where logind exists. A suspend resets a drive in
//! mid-erase.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock, Weak, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

static SHARED: Mutex<Weak<Inhibitor>> = Mutex::new(Weak::new());

/// How long a job waits for the program to start or end. A new process first closes our files, and
/// closing one on a hung FUSE mount blocks.
const PATIENCE: Duration = Duration::from_secs(1);

/// Empty if the program is missing, or has yet to start.
#[derive(Default)]
pub(super) struct Inhibitor(OnceLock<Program>);

impl Inhibitor {
    /// The one inhibitor of all running jobs.
    pub fn hold() -> Arc<Self> {
        let mut shared = SHARED.lock();
        if let Some(held) = shared.upgrade() {
            return held;
        }
        let (held, (started, wait)) = (Arc::new(Self::default()), mpsc::channel());
        *shared = Arc::downgrade(&held);
        let starting = held.clone();
        let _ = std::thread::Builder::new().name("inhibitor".into()).spawn(move || {
            let _ = Program::start().map(|program| starting.0.set(program));
            drop(starting);
            let _ = started.send(());
        });
        let _ = wait.recv_timeout(PATIENCE);
        held
    }
}

/// `systemd-inhibit` holds the lock until its input ends, so it also ends if we are killed.
struct Program(Child);

impl Program {
    fn start() -> Option<Self> {
        let mut command = Command::new("systemd-inhibit");
        command.args(["--what=sleep:idle", "--mode=block", "--who=nullproof"]);
        command.args(["--why=A disk is being erased or read back", "cat"]);
        // In a group of its own, so that Ctrl-C does not end it before the jobs.
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let child =
            command.spawn().inspect_err(|error| tracing::debug!("no sleep inhibitor: {error}"));
        child.ok().map(Self)
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // It may be waiting for a logind that never answers. Its `cat` ends with the pipe.
        let _ = self.0.kill();
        let began = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) && began.elapsed() < PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
