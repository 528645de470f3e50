//! Scratch folders, and guards that clean up processes, loop devices and mounts when dropped.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// The program of this build.
pub const NULLPROOF: &str = env!("CARGO_BIN_EXE_nullproof");
/// The program under test: this build, or the one that `NULLPROOF_PROGRAM` names.
pub static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    let Some(other) = std::env::var_os("NULLPROOF_PROGRAM") else {
        return NULLPROOF.into();
    };
    // Command lines call it by name, so it needs that name in a folder of its own.
    let other = fs::canonicalize(other).expect("NULLPROOF_PROGRAM names no file");
    let key = blake3::hash(other.as_os_str().as_encoded_bytes()).to_hex();
    let folder = format!("{}/program-{key:.8}", env!("CARGO_TARGET_TMPDIR"));
    let link = format!("{folder}/nullproof");
    if !Path::new(&link).exists() {
        fs::create_dir_all(folder).unwrap();
        std::os::unix::fs::symlink(other, &link).unwrap();
    }
    link
});
pub const MIB: u64 = 1 << 20;
/// Starts every sector of a marked image.
pub const MARKER: &[u8] = b"CONFIDENTIAL-MARKER";

/// Ends the test unless the named programs, and `"root"` if named, are at hand.
macro_rules! needs {
    ($($need:expr),+) => {
        if !crate::support::have(&[$($need),+]) {
            return;
        }
    };
}

pub fn have(needs: &[&str]) -> bool {
    let missing = needs.iter().find(|need| match **need {
        "root" => !rustix::process::geteuid().is_root(),
        program => {
            !std::env::split_paths(&search_path()).any(|folder| folder.join(program).exists())
        }
    });
    missing.inspect(|need| cannot_run(&format!("it needs {need}"))).is_none()
}

/// Says that the test is skipped; in CI that is a failure.
pub fn cannot_run(why: &str) {
    use std::io::Write;
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} cannot run: {why}");
    // Not eprintln!, which the test harness hides.
    std::io::stderr().write_all(format!("SKIPPED {test}: {why}\n").as_bytes()).unwrap();
}

/// Whether a slow test is to run. If not, it has been reported as skipped.
pub fn runs_slow_tests() -> bool {
    runs_slow_step("it")
}

/// Whether a slow part of a test is to run. If not, it has been reported as skipped.
pub fn runs_slow_step(step: &str) -> bool {
    use std::io::Write;
    let is_wanted = std::env::var_os("NULLPROOF_SLOW_TESTS").is_some();
    if !is_wanted {
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let line = format!("SKIPPED {test}: {step} needs NULLPROOF_SLOW_TESTS=1\n");
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    is_wanted
}

fn search_path() -> String {
    let own = Path::new(&*PROGRAM).parent().unwrap().display();
    format!("{own}:{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap())
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A folder to work in, with its own state folder.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(tempfile::Builder::new().prefix("np-").tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Whether the file exists and holds `text`.
    pub fn holds(&self, name: &str, text: &str) -> bool {
        fs::read_to_string(self.path(name)).is_ok_and(|contents| contents.contains(text))
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// An image in which every 512 bytes start with [`MARKER`] and their own number.
    pub fn marked_image(&self, name: &str, bytes: u64) {
        let mut image = vec![b'.'; bytes.next_multiple_of(512) as usize];
        for (index, sector) in image.chunks_mut(512).enumerate() {
            sector[..MARKER.len()].copy_from_slice(MARKER);
            sector[MARKER.len()..][..8].copy_from_slice(&index.to_le_bytes());
        }
        self.write(name, &image[..bytes as usize]);
    }

    pub fn sparse_image(&self, name: &str, bytes: u64) {
        File::create(self.path(name)).unwrap().set_len(bytes).unwrap();
    }

    pub fn patch(&self, name: &str, offset: u64, data: &[u8]) {
        File::options()
            .write(true)
            .open(self.path(name))
            .unwrap()
            .write_all_at(data, offset)
            .unwrap();
    }

    pub fn is_all_zeros(&self, name: &str) -> bool {
        self.read(name).chunks(4096).all(|chunk| chunk == &[0; 4096][..chunk.len()])
    }

    /// A bash command line in this folder, with the binary under test on its path as `nullproof`.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new("bash");
        command
            .args(["-o", "pipefail", "-c", line])
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        command.env("PATH", search_path()).env("NULLPROOF_STATE_DIR", self.path("state"));
        command
    }

    /// Runs a command line to its end.
    pub fn run(&self, line: &str) -> Ran {
        let output = self.command(line).output().unwrap();
        Ran {
            line: line.to_owned(),
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    /// Runs a command line that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> Ran {
        self.run(line).exits(0)
    }

    /// Starts one program in the background.
    pub fn spawn(&self, line: &str) -> Process {
        Process(self.command(&format!("exec {line}")).spawn().unwrap())
    }

    /// Starts `nullproof serve` on `nbd.sock` and `ctl.sock` and waits until it answers.
    #[track_caller]
    pub fn serve(&self, arguments: &str) -> Process {
        let mut server = self.spawn(&format!(
            "nullproof serve {arguments} --socket nbd.sock --control ctl.sock 2>>serve.log"
        ));
        wait_for("the server", || {
            assert!(server.is_running(), "{}", String::from_utf8_lossy(&self.read("serve.log")));
            std::os::unix::net::UnixStream::connect(self.path("ctl.sock")).is_ok()
        });
        server
    }

    /// Serves `d.img` on the socket `s` with nbdkit, which first runs these shell commands for
    /// each read and each write. They find the length in `$3` and the offset in `$4`.
    pub fn serve_by_script(&self, on_read: &str, on_write: &str) -> Process {
        let read = "dd if=d.img skip=$4 count=$3 iflag=skip_bytes,count_bytes bs=1M status=none";
        let write = "dd of=d.img seek=$4 oflag=seek_bytes conv=notrunc bs=1M status=none";
        let server = self.spawn(&format!(
            "nbdkit -f -U s -P pid eval get_size='stat -c %s d.img' flush=: \
             pread='{on_read}; {read}' pwrite='{on_write}; {write}' 2>/dev/null"
        ));
        wait_for("nbdkit", || self.path("pid").exists());
        server
    }

    /// Sends a request to `ctl.sock` with curl, and gives the status and the body.
    #[track_caller]
    pub fn http(&self, method: &str, route: &str, body: &str) -> (u16, Value) {
        let data = if body.is_empty() { String::new() } else { format!("-d '{body}'") };
        let ran = self.ok(&format!("curl -sS --unix-socket ctl.sock -w '\\n%{{http_code}}' -X {method} {data} http://localhost{route}"));
        let (text, status) = ran.stdout.rsplit_once('\n').unwrap();
        (status.parse().unwrap(), serde_json::from_str(text).unwrap_or_else(|_| text.into()))
    }

    /// Attaches a loop device to an image in this folder.
    #[track_caller]
    pub fn attach(&self, image: &str, options: &str) -> LoopDevice {
        LoopDevice(
            self.ok(&format!("losetup --find --show {options} {image}")).stdout.trim().to_owned(),
        )
    }

    /// Mounts `source` (with any options before it) on a new folder.
    #[track_caller]
    pub fn mount(&self, source: &str, folder: &str) -> Mount {
        self.ok(&format!("mkdir -p {folder} && mount {source} {folder}"));
        Mount(self.path(folder))
    }
}

/// A finished command.
#[derive(Debug)]
pub struct Ran {
    pub line: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}{}", self.line, self.stdout, self.stderr);
        self
    }

    /// Asserts that either output holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stdout.contains(text) || self.stderr.contains(text),
            "no {text:?} in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {self:#?}"))
    }
}

pub struct Process(pub Child);

impl Process {
    pub fn is_running(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }

    /// A STOP takes hold of one thread after another, so that one is waited for.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        if signal == Signal::STOP {
            wait_for("every thread to stop", || !self.has_awake_thread());
        }
    }

    fn has_awake_thread(&self) -> bool {
        let threads = fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap().flatten();
        let mut states = threads.flat_map(|it| fs::read_to_string(it.path().join("status")));
        states.any(|state| state.contains("State:\tR") || state.contains("State:\tS"))
    }

    /// The exit code, or `None` if a signal ended it.
    #[track_caller]
    pub fn wait(&mut self) -> Option<i32> {
        wait_for("a process to end", || !self.is_running());
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    /// Asks first, so that a server takes its mounts with it.
    fn drop(&mut self) {
        if self.is_running() {
            self.signal(Signal::TERM);
        }
        let deadline = Instant::now() + Duration::from_secs(10);
        while self.is_running() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Shows as its path.
pub struct LoopDevice(String);

impl std::fmt::Display for LoopDevice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl Drop for LoopDevice {
    /// The kernel puts off a detach while another test's program has the device open for a look.
    fn drop(&mut self) {
        let file = || fs::read(self.0.replace("/dev/", "/sys/block/") + "/loop/backing_file").ok();
        let (before, deadline) = (file(), Instant::now() + Duration::from_secs(1));
        let _ =
            Command::new("losetup").env("PATH", search_path()).args(["--detach", &self.0]).status();
        while before.is_some() && file() == before && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

pub struct Mount(pub PathBuf);

impl Drop for Mount {
    fn drop(&mut self) {
        let unmount = |flags: &[&str]| {
            Command::new("umount").args(flags).arg(&self.0).stderr(Stdio::null()).status()
        };
        if !unmount(&[]).is_ok_and(|status| status.success()) {
            let _ = unmount(&["--lazy"]);
        }
    }
}
