//! The guest with its test port, and what must hold at the end of every scenario.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::guest::machine::Guest;
use crate::support::Ran;

/// The model's size, unless a scenario gives another. Each hidden area takes 128 sectors.
pub const SECTORS: u64 = 1024;
pub const PASSED: i32 = 0;
pub const FAILED: i32 = 1;
pub const REFUSED: i32 = 3;
pub const INCONCLUSIVE: i32 = 4;

pub const SECURITY: &str = "--method security";
pub const ENHANCED: &str = "--method security-enhanced";
pub const SANITIZE: &str = "--method sanitize-overwrite";
pub const CRYPTO: &str = "--method sanitize-crypto";
pub const OVERWRITE: &str = "--method overwrite";
/// For a drive whose password is `secret`.
pub const UNLOCKING: &str = "--method security --password-file right";

/// A setting that is the kernel's, not the model's: libata lifts every HPA when it attaches.
const IGNORE_HPA: &str = "ignore_hpa";

pub struct Scenario {
    pub name: String,
    /// The settings of `tests/libata/drive.c`. Without any, the steps plug in a drive themselves.
    drive: Option<String>,
    steps: Box<dyn Fn(&mut Rig)>,
}

pub fn scenario(name: &str, drive: &str, steps: impl Fn(&mut Rig) + 'static) -> Scenario {
    Scenario { name: name.into(), drive: Some(drive.into()), steps: Box::new(steps) }
}

pub fn without_model(name: &str, steps: impl Fn(&mut Rig) + 'static) -> Scenario {
    Scenario { name: name.into(), drive: None, steps: Box::new(steps) }
}

/// The commonest scenario: one erase that leaves no data, and ends with `code`.
pub fn erased(name: &str, drive: &str, options: &'static str, code: i32) -> Scenario {
    scenario(name, drive, move |rig| drop(rig.erase_all(options, code)))
}

/// A command that the model got.
pub struct Traced {
    pub count: u64,
    pub lba: u64,
    pub failed: bool,
}

pub struct Rig<'a> {
    pub guest: Guest<'a>,
}

impl<'a> Rig<'a> {
    pub fn new(mut guest: Guest<'a>) -> Self {
        guest.ok("echo 1 >/proc/sys/vm/overcommit_memory");
        guest.ok("echo secret >right; echo NULL >null; echo wrong >wrong");
        Self { guest }
    }

    pub fn play(&mut self, scenario: &Scenario) {
        self.guest.ok("rm -rf state; dmesg -c >/dev/null");
        let ignore = u8::from(scenario.drive.as_ref().is_some_and(|it| it.contains(IGNORE_HPA)));
        self.guest.ok(&format!("echo {ignore} >/sys/module/libata/parameters/{IGNORE_HPA}"));
        let Some(drive) = &scenario.drive else { return (scenario.steps)(self) };
        let settings = drive.replace(IGNORE_HPA, "");
        self.guest.ok(&format!("rig plug sectors={SECTORS} erase_ms=50 {settings}"));
        (scenario.steps)(self);
        self.is_neither_dropped_nor_stranded();
    }

    /// The kernel has the disk at its true size, and keeps both through libata's next check.
    fn is_neither_dropped_nor_stranded(&mut self) {
        let before = self.truth();
        assert_eq!((before["password"], before["locked"]), (0, 0), "{before:?}");
        assert_eq!(before.get("kernel"), Some(&before["visible"]), "{before:?}");
        self.revalidate();
        let after = self.truth();
        assert_eq!(
            (after["visible"], after.get("kernel")),
            (before["visible"], before.get("kernel"))
        );
    }

    /// libata checks the drive's size after a change to its write cache.
    pub fn revalidate(&mut self) {
        self.guest.ok("rig settle; dmesg -c >/run/dmesg; hdparm -W1 disk; rig settle");
        self.guest.ok("! dmesg | grep 'n_sectors mismatch'");
    }

    pub fn unplug(&mut self) {
        self.guest.run("for job in *.pid; do kill -9 $(cat $job); rm $job; done");
        self.guest.run("rig unplug; rm -f *.out *.code *.err *.sock");
    }

    pub fn evidence(&mut self) -> String {
        let commands = "grep -Ev ' (25|35|c8|60) .*-> 0' /run/trace | tail -n 50";
        self.guest.run(&format!("{commands}; dmesg | tail -n 40; cat *.err /run/drive.log")).stdout
    }

    /// The model's own account of itself, and under `kernel` the size that the kernel believes.
    pub fn truth(&mut self) -> BTreeMap<String, u64> {
        let text = self.guest.ok("rig truth").stdout;
        let pairs = text.split_whitespace().filter_map(|word| word.split_once('='));
        pairs.map(|(name, value)| (name.into(), value.parse().unwrap())).collect()
    }

    pub fn trace(&mut self, opcodes: &str) -> Vec<Traced> {
        let text =
            self.guest.run(&format!("grep -E '^[0-9]+ ({opcodes}) feature' /run/trace")).stdout;
        let parse = |line: &str| {
            let words: Vec<_> = line.split([' ', '=']).collect();
            Traced {
                count: words[5].parse().unwrap(),
                lba: words[7].parse().unwrap(),
                failed: words[9] != "0",
            }
        };
        text.lines().map(parse).collect()
    }

    /// Runs `nullproof VERB disk OPTIONS`.
    pub fn nullproof(&mut self, verb: &str, options: &str) -> Ran {
        self.guest
            .run(&format!("rig settle && timeout -s KILL 200 nullproof {verb} disk {options}"))
    }

    #[track_caller]
    pub fn erase(&mut self, options: &str, code: i32) -> Ran {
        self.nullproof("erase", &format!("--yes --json {options}")).exits(code)
    }

    /// An erase after which the model holds none of its old data. Gives the report.
    #[track_caller]
    pub fn erase_all(&mut self, options: &str, code: i32) -> Value {
        let report = self.erase(options, code).json();
        assert_eq!(self.truth()["old"], 0, "{report:#}");
        report
    }

    /// Starts `nullproof ARGUMENTS`, which [`Self::finish`] waits for.
    pub fn start(&mut self, arguments: &str) {
        let run = format!("nullproof {arguments} >job.out 2>job.err & echo $! >job.pid; wait $!");
        self.guest.ok(&format!("rm -f job.*; ({run}; echo $? >job.code) >/dev/null 2>&1 &"));
    }

    /// Starts an erase, and holds the model still at its `skip + 1`th command with this opcode.
    pub fn erase_until(&mut self, options: &str, opcode: u8, skip: u32) {
        self.guest.ok(&format!("rig tell pause_op={opcode} pause_skip={skip}"));
        self.start(&format!("erase disk --yes --json {options}"));
        self.guest.ok("rig paused");
    }

    pub fn finish(&mut self) -> Ran {
        let wait = "rig until test -s job.code || exit; rm job.pid";
        self.guest.run(&format!("{wait}; cat job.out; cat job.err >&2; exit $(cat job.code)"))
    }

    /// Kills an erase while the drive has its first command with this opcode.
    pub fn kill_at(&mut self, options: &str, opcode: u8) {
        self.erase_until(options, opcode, 0);
        self.guest.ok("kill -9 $(cat job.pid); rig resume");
        self.finish().exits(128 + libc::SIGKILL);
    }

    /// Cuts the drive's power, or resets its link, and waits for the kernel to get over it.
    pub fn reset(&mut self, how: &str) {
        let resets = self.truth()["resets"];
        self.guest.ok(&format!("rig tell {how}"));
        self.guest
            .ok(&format!("rig until sh -c '[ $(grep -c COMRESET /run/trace) -gt {resets} ]'"));
        self.guest.ok("rig settle");
    }
}
