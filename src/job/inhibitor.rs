//! Keeps the machine awake while jobs run, where logind exists. A suspend resets a drive in
//! mid-erase.

use std::io::{self, PipeWriter};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::sys::child::{Child, Program};

static SHARED: Mutex<Weak<Inhibitor>> = Mutex::new(Weak::new());

/// How long a job waits for the program to start.
const PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Inhibitor {
    /// `systemd-inhibit` holds the lock until its input ends.
    _program: Option<(Child, PipeWriter)>,
}

impl Inhibitor {
    /// The one inhibitor of all running jobs.
    pub fn hold() -> Arc<Self> {
        let mut shared = SHARED.lock();
        shared.upgrade().unwrap_or_else(|| {
            let held = Arc::new(Self { _program: start().ok() });
            *shared = Arc::downgrade(&held);
            held
        })
    }
}

fn start() -> io::Result<(Child, PipeWriter)> {
    let (input, held_open) = io::pipe()?;
    let child = Program::new("systemd-inhibit")
        .args(["--what=sleep:idle", "--mode=block", "--who=nullproof"])
        .args(["--why=A disk is being erased or read back", "cat"])
        .input(input)
        .start()?;
    if !child.starts_within(PATIENCE) {
        tracing::debug!("no sleep inhibitor: systemd-inhibit has not started");
    }
    Ok((child, held_open))
}
