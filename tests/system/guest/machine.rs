//! A QEMU guest that runs Debian's kernel and takes shell commands over a serial port.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::OnceLock;
use std::time::Duration;

use crate::support::{PROGRAM, Process, Ran, Scratch, cannot_run, have, wait_for};

/// With room for only one processor, QEMU 7.2 leaves out the guest's memory barriers. Its devices
/// run in other threads, and then miss a request now and again.
pub const EMULATOR: &str = "qemu-system-x86_64 -accel tcg -smp 1,maxcpus=2";
/// Only a guest that hangs is silent for this long.
const PATIENCE: Duration = Duration::from_secs(300);
/// Gives the guest the disks of `serve --vhost-scsi scsi.sock`.
pub const VHOST: &str = "-chardev socket,id=v,path=scsi.sock -device vhost-user-scsi-pci,chardev=v";

/// A kernel and an initramfs, built once for all the tests that boot them.
pub struct System {
    name: &'static str,
    /// The program in `scripts` that builds it.
    script: &'static str,
    /// That program's further arguments.
    extras: &'static str,
    prepared: OnceLock<Ran>,
}

static USUAL: System = System::new("guest", "");

impl System {
    pub const fn new(name: &'static str, extras: &'static str) -> Self {
        Self::built_by("prepare-guest", name, extras)
    }

    pub const fn built_by(script: &'static str, name: &'static str, extras: &'static str) -> Self {
        Self { name, script, extras, prepared: OnceLock::new() }
    }

    fn folder(&self) -> String {
        format!("{}/{}", env!("CARGO_TARGET_TMPDIR"), self.name)
    }

    /// Whether it can boot here. If not, the test has been reported as skipped.
    pub fn can_boot(&self) -> bool {
        if !have(&["qemu-system-x86_64"]) {
            return false;
        }
        let prepared = self.prepared.get_or_init(|| {
            let script = format!("{}/scripts/{}", env!("CARGO_MANIFEST_DIR"), self.script);
            Scratch::new().run(&format!(
                "'{script}' '{}' '{}' {}",
                self.folder(),
                *PROGRAM,
                self.extras
            ))
        });
        if prepared.code != Some(0) {
            cannot_run(&format!("scripts/{} failed: {}", self.script, prepared.stderr));
        }
        prepared.code == Some(0)
    }
}

pub fn can_boot() -> bool {
    USUAL.can_boot()
}

/// Where the QEMU is that has an eMMC device.
const NEWER_QEMU: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/newer-qemu");

/// Whether that QEMU can be had. If not, the test has been reported as skipped.
pub fn has_newer_qemu() -> bool {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/prepare-qemu");
    let prepared = Scratch::new().run(&format!("'{script}' '{NEWER_QEMU}'"));
    if prepared.code != Some(0) {
        cannot_run(&format!("scripts/prepare-qemu failed: {}", prepared.stderr));
    }
    prepared.code == Some(0)
}

pub struct Guest<'a> {
    scratch: &'a Scratch,
    shell: BufReader<UnixStream>,
    _qemu: Process,
}

impl<'a> Guest<'a> {
    /// Boots with `devices` added to QEMU's command line. An eMMC needs [`has_newer_qemu`].
    pub fn boot(scratch: &'a Scratch, devices: &str) -> Self {
        Self::boot_system(&USUAL, scratch, devices)
    }

    pub fn boot_system(system: &System, scratch: &'a Scratch, devices: &str) -> Self {
        let files = system.folder();
        let folder =
            if devices.contains("emmc,") { format!("'{NEWER_QEMU}'/") } else { String::new() };
        let listener = UnixListener::bind(scratch.path("shell.sock")).unwrap();
        listener.set_nonblocking(true).unwrap();
        // With norandmaps, QEMU need not translate a program anew each time that it starts.
        let mut qemu = scratch.spawn(&format!(
            "{folder}{EMULATOR} -M q35,memory-backend=m -m 1024 -nodefaults -no-reboot \
             -display none -object memory-backend-memfd,id=m,size=1024M,share=on \
             -kernel '{files}/vmlinuz' -initrd '{files}/initramfs' \
             -append 'console=ttyS0 loglevel=5 panic=-1 mitigations=off no_timer_check \
                      cryptomgr.notests scsi_mod.scan=sync norandmaps' \
             -serial file:console.log -serial unix:shell.sock {devices} 2>>qemu.log"
        ));
        let mut shell = None;
        wait_for("QEMU", || {
            assert!(qemu.is_running(), "{}", scratch.run("cat qemu.log").stdout);
            shell = listener.accept().ok();
            shell.is_some()
        });
        std::fs::remove_file(scratch.path("shell.sock")).unwrap();
        let (shell, _) = shell.unwrap();
        shell.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut guest = Self { scratch, shell: BufReader::new(shell), _qemu: qemu };
        assert_eq!(guest.read_line(), "ready\n");
        guest
    }

    fn read_line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.shell.read_line(&mut line).is_ok_and(|read| read > 0), "the guest is silent");
        line
    }

    /// Runs one line of shell to its end.
    pub fn run(&mut self, line: &str) -> Ran {
        writeln!(self.shell.get_mut(), "{line}").unwrap();
        let header = self.read_line();
        let numbers: Vec<usize> = header.split_whitespace().map(|n| n.parse().unwrap()).collect();
        let [stdout, stderr] = [numbers[1], numbers[2]].map(|length| {
            let mut bytes = vec![0; length];
            self.shell.read_exact(&mut bytes).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        Ran { line: line.to_owned(), code: Some(numbers[0] as i32), stdout, stderr }
    }

    #[track_caller]
    pub fn ok(&mut self, line: &str) -> Ran {
        self.run(line).exits(0)
    }

    /// Waits for the disk whose sysfs path below its PCI device matches `pattern`, and links it
    /// as `name` in the working folder, because the kernel hands out letters in no fixed order.
    pub fn find_disk(&mut self, name: &str, pattern: &str) {
        self.ok(&format!(
            "until found=$(ls -d /sys/bus/pci/devices/*/{pattern}/block/*) \
             && head -c0 /dev/${{found##*/}}; do sleep 0.1; done; ln -s /dev/${{found##*/}} {name}"
        ));
    }

    /// Finds the served disks, given in the server's order.
    pub fn find_served(&mut self, names: &[&str]) {
        for (target, name) in names.iter().enumerate() {
            self.find_disk(name, &format!("virtio*/host*/target*/*:0:{target}:0"));
        }
    }
}

impl Drop for Guest<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.scratch.run("tail -n 40 qemu.log console.log serve.log").stdout);
        }
    }
}
