//! Starts one of QEMU's programs under limits, and words its failure.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::fs::{Access, MemfdFlags, access, memfd_create};
use serde_json::{Value, json};

use crate::base::text::printable;
use crate::base::units::{GIB, MIB};
use crate::base::{Error, Obstacle, Result};
use crate::store::device::claim::shown;
use crate::sys::child::{self, Limits};

pub const QEMU_IMG: &str = "qemu-img";
pub const QEMU_NBD: &str = "qemu-nbd";
/// How long a program may take to do a small job, to open an image or to close it.
pub const PATIENCE: Duration = Duration::from_secs(120);
const MEMORY_BYTES: u64 = 2 * GIB;
const SMALL_JOB_CPU_SECONDS: u64 = 30;
const MAX_OUTPUT_BYTES: u64 = 8 * MIB;
const MAX_COMPLAINT_CHARS: usize = 400;

/// Refuses `image` unless both programs are on the search path.
pub fn check_installed(image: &Path) -> Result<()> {
    let path = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
    let is_there = |program: &&str| {
        std::env::split_paths(&path)
            .any(|folder| access(folder.join(program), Access::EXEC_OK).is_ok())
    };
    let Some(missing) = [QEMU_IMG, QEMU_NBD].into_iter().find(|program| !is_there(program)) else {
        return Ok(());
    };
    Err(Error::refused(
        format!("{} needs QEMU's {missing}, which is not installed", shown(image)),
        "install the package qemu-utils (Debian, Ubuntu), qemu-img (Fedora, RHEL, Alpine) or \
         qemu-tools (SUSE)",
    )
    .because(Obstacle::Unsupported))
}

/// QEMU's options for one file. We hold the locks, so it must take none.
pub fn file_options(path: &Path, is_device: bool) -> io::Result<Value> {
    let path = std::path::absolute(path)?;
    let name = path.to_str().ok_or_else(|| io::Error::other("QEMU needs its path in UTF-8"))?;
    let driver = if is_device { "host_device" } else { "file" };
    Ok(json!({"driver": driver, "filename": name, "locking": "off"}))
}

/// A command whose complaints go to `errors`.
pub fn command(program: &str, cpu_seconds: Option<u64>, errors: &File) -> io::Result<Command> {
    let mut command = Command::new(program);
    // Each of glibc's arenas would take 64 MiB of the address space.
    command.env("MALLOC_ARENA_MAX", "2").env_remove("LISTEN_FDS");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(errors.try_clone()?);
    child::confine(&mut command, Limits { memory_bytes: MEMORY_BYTES, cpu_seconds });
    Ok(command)
}

/// A file in memory for a child's output. Unlike a pipe, it never makes the child wait.
pub fn output_file() -> io::Result<File> {
    Ok(memfd_create("qemu", MemfdFlags::CLOEXEC)?.into())
}

/// Runs `qemu-img` to its end, and gives what it printed.
pub fn qemu_img(arguments: &[&OsStr]) -> io::Result<Vec<u8>> {
    let (output, errors) = (output_file()?, output_file()?);
    let mut command = command(QEMU_IMG, Some(SMALL_JOB_CPU_SECONDS), &errors)?;
    let mut child = command.args(arguments).stdout(output.try_clone()?).spawn()?;
    match wait_or_kill(&mut child, PATIENCE)? {
        status if status.success() => contents(&output),
        status => Err(failure(QEMU_IMG, status, &errors)),
    }
}

pub fn wait_or_kill(child: &mut Child, patience: Duration) -> io::Result<ExitStatus> {
    let start = Instant::now();
    while start.elapsed() < patience {
        match child.try_wait()? {
            Some(status) => return Ok(status),
            None => pause(start),
        }
    }
    child.kill().and_then(|()| child.wait())
}

/// Sleeps between two looks at a child, the longer the longer it has taken since `start`.
pub fn pause(start: Instant) {
    let time = start.elapsed() / 8;
    std::thread::sleep(time.clamp(Duration::from_millis(1), Duration::from_millis(50)));
}

pub fn failure(program: &str, status: ExitStatus, errors: &File) -> io::Error {
    let said = String::from_utf8_lossy(&contents(errors).unwrap_or_default()).into_owned();
    // QEMU repeats the options that it was given as the name, and they help nobody.
    let last = said.lines().rfind(|line| line.starts_with(program)).unwrap_or(said.trim());
    let reason = last.rsplit_once("}': ").map_or(last, |(_, reason)| reason);
    let reason = reason.trim_start_matches(program).trim_start_matches(": ");
    let reason = printable(&reason.chars().take(MAX_COMPLAINT_CHARS).collect::<String>());
    io::Error::other(match status.code() {
        Some(_) => format!("{program} says: {reason}"),
        None => format!("{program} crashed or ran into its limits of memory and time ({status})"),
    })
}

fn contents(mut file: &File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}
