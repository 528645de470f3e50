//! Starts one of QEMU's programs under limits, and words its failure.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{Access, access};
use rustix::process::Resource;
use serde_json::{Value, json};

use super::stop::Stop;
use crate::base::text::printable;
use crate::base::units::{GIB, MIB};
use crate::base::{Error, Obstacle, Result};
use crate::store::device::claim::shown;
use crate::sys::child::{Ended, Program, path_of};

const QEMU_IMG: &str = "qemu-img";
pub const QEMU_NBD: &str = "qemu-nbd";
/// How long a program may take to do a small job, to open an image or to close it.
pub const PATIENCE: Duration = Duration::from_secs(120);
const MEMORY_BYTES: u64 = 2 * GIB;
const SMALL_JOB_CPU_SECONDS: u64 = 30;
/// `qemu-img` sees each header first, and allocates whatever tables that claims.
const SMALL_JOB_DATA_BYTES: u64 = 448 * MIB;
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

/// Passes one file, and gives QEMU's options for it. We hold the locks, so it must take none.
pub fn file_options(to: &mut Program, file: &File) -> io::Result<Value> {
    let is_device = file.metadata()?.file_type().is_block_device();
    let driver = if is_device { "host_device" } else { "file" };
    Ok(json!({"driver": driver, "filename": to.pass(file)?, "locking": "off"}))
}

pub fn confined(name: &'static str) -> Program {
    // Each of glibc's arenas would take 64 MiB of the address space.
    Program::new(name).env("MALLOC_ARENA_MAX", "2").limit(Resource::As, MEMORY_BYTES)
}

pub fn qemu_img() -> Program {
    let program = confined(QEMU_IMG).limit(Resource::Cpu, SMALL_JOB_CPU_SECONDS);
    program.limit(Resource::Data, SMALL_JOB_DATA_BYTES)
}

/// Runs [`qemu_img`] to its end, and gives what it printed.
pub fn run(qemu_img: Program, stop: &Stop) -> io::Result<Vec<u8>> {
    match qemu_img.run(PATIENCE, &stop.go_on())? {
        (ended, printed) if ended.status.success() => Ok(printed),
        (ended, _) => Err(failure(QEMU_IMG, &ended)),
    }
}

pub fn failure(program: &str, Ended { status, complaint }: &Ended) -> io::Error {
    // QEMU repeats the options that it was given as the name, and they help nobody.
    let last = complaint.lines().rfind(|line| line.starts_with(program));
    let last = last.unwrap_or(complaint.trim());
    let reason = last.rsplit_once("}': ").map_or(last, |(_, reason)| reason);
    let reason = reason.trim_start_matches(program).trim_start_matches(": ");
    // Nor does the descriptor's number.
    let unnamed = reason.strip_prefix("Could not open '/proc/").and_then(|it| it.split_once("': "));
    let reason = unnamed.map_or(reason, |(_, reason)| reason);
    let reason = printable(&reason.chars().take(MAX_COMPLAINT_CHARS).collect::<String>());
    io::Error::other(match status.code() {
        Some(_) => format!("{program} says: {reason}"),
        None => format!("{program} crashed or ran into its limits of memory and time ({status})"),
    })
}

/// A private folder for what a program makes.
pub struct Folder {
    open: File,
    name: PathBuf,
}

impl Folder {
    pub fn new() -> io::Result<Self> {
        let only_ours = Permissions::from_mode(0o700);
        let made =
            tempfile::Builder::new().prefix("nullproof-").permissions(only_ours).tempdir()?;
        let folder = Self { open: File::open(made.path())?, name: made.keep() };
        match folder.path().is_dir() {
            true => Ok(folder),
            false => Err(io::Error::other("QEMU gets its files through /proc, so mount that")),
        }
    }

    /// For this process.
    pub fn path(&self) -> PathBuf {
        path_of(self).into()
    }
}

impl AsFd for Folder {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.open.as_fd()
    }
}

impl Drop for Folder {
    /// Only the last step goes by the name, and that removes nothing that holds anything.
    fn drop(&mut self) {
        for entry in self.path().read_dir().into_iter().flatten().flatten() {
            let _ = std::fs::remove_file(entry.path());
        }
        let _ = std::fs::remove_dir(&self.name);
    }
}
