//! Suspends the machine, which cuts the power of its drives and so ends a security freeze.

use std::fs;
use std::io;
use std::path::Path;

const STATE: &str = "/sys/power/state";
const DEPTH: &str = "/sys/power/mem_sleep";
const ALARM: &str = "/sys/class/rtc/rtc0/wakealarm";
/// Long enough for a slow machine to fall asleep before its alarm rings.
const SLEEP_SECONDS: u32 = 10;

/// Suspends to memory, and returns once the clock's alarm has woken the machine.
pub fn suspend_and_wake() -> io::Result<()> {
    let depths = fs::read_to_string(DEPTH).unwrap_or_default();
    // A lighter sleep leaves the drives powered.
    if !depths.contains("deep") {
        return Err(io::Error::other("this machine has no suspend to RAM (ACPI state S3)"));
    }
    if !Path::new(ALARM).exists() {
        return Err(io::Error::other("this machine has no clock alarm that could wake it"));
    }
    if let Some(process) = another_run() {
        return Err(io::Error::other(format!("nullproof also runs as process {process}")));
    }
    let usual = depths.split(['[', ']']).nth(1).unwrap_or("deep");
    let slept = write(DEPTH, "deep")
        .and_then(|()| write(ALARM, "0"))
        .and_then(|()| write(ALARM, &format!("+{SLEEP_SECONDS}")))
        .and_then(|()| write(STATE, "mem"));
    let _ = write(DEPTH, usual);
    slept
}

fn write(path: &str, value: &str) -> io::Result<()> {
    fs::write(path, value).map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))
}

/// Another process of this program, whose erase would lose its drive's power.
fn another_run() -> Option<u32> {
    let name = |process: u32| fs::read(format!("/proc/{process}/comm")).ok();
    let own = std::process::id();
    fs::read_dir("/proc")
        .ok()?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .find(|&process| process != own && name(process) == name(own))
}
