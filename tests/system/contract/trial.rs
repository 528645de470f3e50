//! One fresh disk of a cell, and the runs on it, on this machine or in a guest.

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;

use super::Cell;
use super::kinds::Kind;
use super::medium::{Medium, Moment, SECTORS};
use super::storage::{SCRIPTS, SOCKET, Storage};
use super::ways::Action;
use crate::guest::machine::{Guest, System};
use crate::support::{Ran, Scratch};

fn test_program() -> String {
    std::env::current_exe().unwrap().display().to_string()
}

pub static SYSTEM: LazyLock<System> = LazyLock::new(|| {
    let programs = ["bash", "curl", "losetup", "prlimit", "tmux", "umount", "unshare"];
    let programs = programs.map(|name| format!("--program {name}")).join(" ");
    let extras = format!(
        "--module loop --module fuse --module sdhci-pci --module mmc_block {programs} --file /usr/lib/locale/C.utf8 \
         --file '{SCRIPTS}' --file '{}'",
        test_program()
    );
    System::new("contract", extras.leak())
});

pub enum Site<'a> {
    Host,
    Guest(GuestSite<'a>),
}

/// One guest that has the disks of several kinds.
pub struct GuestSite<'a> {
    guest: Mutex<Guest<'a>>,
    storages: Vec<(&'static str, Arc<Storage>)>,
}

impl GuestSite<'_> {
    pub fn with(kinds: impl Iterator<Item = &'static Kind>, work: impl FnOnce(&Site)) {
        let mut devices =
            String::from("-device virtio-scsi-pci,id=first -device virtio-scsi-pci,id=second");
        let mut storages = Vec::new();
        for kind in kinds {
            let storage = Storage::bare(kind);
            let socket = storage.scratch.path(SOCKET).display().to_string();
            devices += if kind.is_emmc { " -device sdhci-pci" } else { "" };
            for (name, index) in ["disk", "other"].into_iter().zip(0..) {
                let (serial, size) = (format!("{}-{name}", kind.name), SECTORS * 512);
                let plain = ["scsi-hd,bus=first.0,serial=$serial"];
                let paths = if kind.is_emmc && name == "other" { &plain } else { kind.devices };
                for (path, device) in paths.iter().enumerate() {
                    let device =
                        device.replace("$index", &index.to_string()).replace("$serial", &serial);
                    devices += &format!(
                        " -drive 'if=none,id={serial}{path},file=nbd:unix:{socket},format=raw,offset={},size={size}' \
                         -device {device},drive={serial}{path}",
                        index * size
                    );
                }
            }
            storages.push((kind.name, Arc::new(storage)));
        }
        let scratch = Scratch::new();
        let mut guest = Guest::boot_system(&SYSTEM, &scratch, &devices);
        guest.ok("mkdir /dev/pts && mount -t devpts devpts /dev/pts && ln -s /tools/bash /bin \
                  && ln -s /proc/self/fd/2 /dev/stderr");
        work(&Site::Guest(GuestSite { guest: guest.into(), storages }));
    }
}

/// How an order ended.
pub struct Outcome {
    pub code: i32,
    /// The report that was filed, or the findings of `check`. `Null` if there is neither.
    pub document: Value,
}

impl Outcome {
    pub const REFUSED: i32 = 3;
    pub const INCONCLUSIVE: i32 = 4;

    pub fn has_passed(&self) -> bool {
        self.code == 0 || self.document["schema"] == REPORT && self.document["verdict"] == "passed"
    }

    pub fn report(&self) -> Option<&Value> {
        (self.document["schema"] == REPORT).then_some(&self.document)
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [verdict, reasons, limits] =
            ["verdict", "reasons", "limits"].map(|it| &self.document[it]);
        write!(f, "exit {}, verdict {verdict}, reasons {reasons}, limits {limits}", self.code)
    }
}

const REPORT: &str = "nullproof.report/1";

pub struct Trial<'a, 'b> {
    cell: &'a Cell,
    site: &'a Site<'b>,
    storage: Arc<Storage>,
    /// What the test is trying, for the message of a failure.
    what: String,
    is_refused: bool,
    /// The disk as `inspect` showed it at first.
    pub disk: Value,
}

impl<'a, 'b> Trial<'a, 'b> {
    /// Makes a disk on which `action` should pass: marked for an erase, and else blank.
    pub fn new(cell: &'a Cell, site: &'a Site<'b>, action: Action, what: &str) -> Self {
        let kind = cell.kind;
        let storage = match site {
            Site::Host => Arc::new(Storage::with_files(kind)),
            Site::Guest(GuestSite { guest, storages }) => {
                guest.lock().ok("rm -rf trial && mkdir trial");
                storages.iter().find(|(name, _)| *name == kind.name).unwrap().1.clone()
            }
        };
        storage.medium.fill(action == Action::Erase);
        let what = format!("{action:?}, {what}");
        let mut trial = Self { cell, site, storage, what, is_refused: false, disk: Value::Null };
        let variables = [
            ("target", kind.target.into()),
            ("path", kind.path.replace("$name", "disk")),
            ("alias", kind.alias.unwrap_or(kind.path).replace("$name", "disk")),
            ("other_path", kind.path.replace("$name", "other")),
            ("format", kind.format.map(|it| format!("--format={it}")).unwrap_or_default()),
            ("read_only", if kind.is_evidence { "--read-only" } else { "" }.into()),
            ("method", kind.why_no_auto.map_or("auto", |_| "overwrite").into()),
            ("sectors", SECTORS.to_string()),
            ("offset", if kind.path == "$name" { 0 } else { trial.storage.offset }.to_string()),
            ("file_offset", trial.storage.offset.to_string()),
            ("test_program", test_program()),
            // Looking often would take a guest's one processor from the run.
            ("pause", if kind.is_in_guest() { "0.3" } else { "0.02" }.into()),
        ];
        let variables = variables.map(|(name, value)| format!("{name}=\"{value}\"")).join(" ");
        trial.bash(&format!("echo '{variables}' >variables")).exits(0);
        trial.ok(&format!("for name in disk other; do {} || exit; done", kind.attach));
        trial.disk = trial.inspect();
        trial.set("serial", trial.disk["serial"].as_str().unwrap());
        trial
    }

    pub fn medium(&self) -> &Medium {
        &self.storage.medium
    }

    fn bash(&self, line: &str) -> Ran {
        match self.site {
            Site::Host => self.storage.scratch.run(line),
            Site::Guest(site) => {
                let quoted = line.replace('\'', r"'\''");
                site.guest.lock().run(&format!("cd trial && bash -o pipefail -c '{quoted}'"))
            }
        }
    }

    /// Runs a line that may use `shell.sh`.
    pub fn run(&self, line: &str) -> Ran {
        self.bash(&format!("source '{SCRIPTS}/shell.sh'; {line}"))
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Ran {
        self.run(line).exits(0)
    }

    pub fn holds(&self, line: &str) -> bool {
        self.run(line).code == Some(0)
    }

    pub fn set(&self, variable: &str, value: &str) {
        self.bash(&format!("echo '{variable}=\"{value}\"' >>variables")).exits(0);
    }

    /// Takes the way in as far as the order.
    pub fn open(&mut self) {
        let opened = self.run(self.cell.way.open);
        assert!(matches!(opened.code, Some(0 | 1)), "{opened:#?}");
        self.is_refused = opened.code == Some(1);
        self.medium().forget();
    }

    /// Gives the order, and does not wait for its end.
    pub fn start(&self, action: Action) {
        let order = if self.is_refused { "exit 3" } else { self.cell.way.order(action).unwrap() };
        self.ok(&format!("give_order() {{ {order}; }}; start order give_order"));
    }

    /// Gives the order, and waits until the medium hangs at `moment`. False if the run ends first.
    pub fn try_to_reach(&self, action: Action, moment: Moment) -> bool {
        self.medium().hang_at(moment);
        self.start(action);
        let deadline = Instant::now() + Duration::from_secs(240);
        while !self.medium().hangs_within(Duration::from_secs(2)) {
            if self.holds("has_ended order") {
                self.medium().resume();
                return false;
            }
            assert!(Instant::now() < deadline, "gave up waiting for {moment:?}");
        }
        true
    }

    #[track_caller]
    pub fn reach(&self, action: Action, moment: Moment) {
        assert!(self.try_to_reach(action, moment), "the run ended before {moment:?}");
    }

    /// Runs `line` while the run stands still where the medium hangs, and lets it go on.
    #[track_caller]
    pub fn interpose(&self, line: &str) {
        self.ok("signal STOP $(worker) && await has_stopped $(worker)");
        self.medium().resume();
        self.ok(&format!("{line} && signal CONT $(worker)"));
    }

    #[track_caller]
    pub fn outcome(&self) -> Outcome {
        let ended = self.ok("await has_ended order; cat order.exit; \
                             cat checked $(reports | tail -n 1) 2>/dev/null; true");
        let (code, document) = ended.stdout.split_once('\n').unwrap();
        let code = code.parse().unwrap();
        assert!([0, 1, 3, 4].contains(&code), "the order ended with {code}");
        Outcome { code, document: serde_json::from_str(document).unwrap_or_default() }
    }

    #[track_caller]
    pub fn finish(&self, action: Action) -> Outcome {
        self.start(action);
        self.outcome()
    }

    /// Ends the disk's other users, and the server or the view.
    pub fn close(&self) {
        self.ok("for job in holder client; do [ ! -e $job.pid ] || end $job; done");
        self.ok("[ ! -e worker.pid ] || { signal TERM worker; await has_ended worker; }");
    }

    /// Sends the medium the writes that a run has left in the cache of the file system above it.
    pub fn write_back(&self) {
        self.ok("[ ! -d fs ] || sync --file-system fs");
    }

    /// The digest of the file that holds the disk, with a format's own tables. A guest has none.
    pub fn backing_file(&self) -> String {
        self.ok("[ ! -d fs ] || dd if=fs/disk.img iflag=direct bs=1M | cksum").stdout
    }

    pub fn inspect(&self) -> Value {
        self.ok(&format!("{INSPECT} --json")).json()
    }

    /// Closes the way in first, since a drive that is locked cannot be inspected.
    pub fn is_quarantined(&self) -> bool {
        self.close();
        self.ok(INSPECT).stdout.contains("Quarantine")
    }
}

const INSPECT: &str = "nullproof inspect $target $format";

impl Drop for Trial<'_, '_> {
    fn drop(&mut self) {
        self.medium().resume();
        if std::thread::panicking() {
            let logs =
                self.run("set +f; tail -n 30 order.log worker.log screen.log checked").stdout;
            eprintln!("in the trial: {}\n{logs}", self.what);
        }
        self.run("clean_up");
    }
}
