//! Limits on a child process.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{
    Resource, Rlimit, Signal, getpid, getppid, getrlimit, set_parent_process_death_signal,
    setrlimit,
};

#[derive(Clone, Copy)]
pub struct Limits {
    /// Of address space.
    pub memory_bytes: u64,
    pub cpu_seconds: Option<u64>,
}

/// The child gets `limits`, dumps no core, is out of reach of the terminal's signals, and is told
/// to end when the thread that starts it does.
pub fn confine(command: &mut Command, limits: Limits) {
    let parent = getpid();
    let in_child = move || {
        lower(Resource::As, limits.memory_bytes)?;
        limits.cpu_seconds.map_or(Ok(()), |seconds| lower(Resource::Cpu, seconds))?;
        lower(Resource::Core, 0)?;
        set_parent_process_death_signal(Some(Signal::TERM))?;
        // The parent may have died before the line above.
        if getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::BrokenPipe.into()) }
    };
    // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
    unsafe { command.process_group(0).pre_exec(in_child) };
}

fn lower(resource: Resource, to: u64) -> io::Result<()> {
    let limit = Some(getrlimit(resource).current.map_or(to, |now| now.min(to)));
    Ok(setrlimit(resource, Rlimit { current: limit, maximum: limit })?)
}
