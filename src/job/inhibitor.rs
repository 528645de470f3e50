//! Keeps the machine awake while jobs run, where logind exists. A suspend resets a drive in
//! mid-erase.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

static SHARED: Mutex<Weak<Inhibitor>> = Mutex::new(Weak::new());

/// `systemd-inhibit` holds the lock until its input ends, so it also ends if we are killed.
pub(super) struct Inhibitor(Child);

impl Inhibitor {
    /// The one inhibitor of all running jobs. `None` if the program is missing.
    pub fn hold() -> Option<Arc<Self>> {
        let mut shared = SHARED.lock();
        let held = shared.upgrade().or_else(|| Self::start().map(Arc::new))?;
        *shared = Arc::downgrade(&held);
        Some(held)
    }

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

impl Drop for Inhibitor {
    fn drop(&mut self) {
        // It may be waiting for a logind that never answers. Its `cat` ends with the pipe.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
