//! Names the build, for `--version` and each report's `tool.build`, and dates it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::process::Command;
use std::time::UNIX_EPOCH;

const SOURCES: [&str; 4] = ["src", "build.rs", "Cargo.toml", "Cargo.lock"];

fn main() {
    let head_log = git(&["rev-parse", "--git-path", "logs/HEAD"]);
    let watched = SOURCES.into_iter().chain(head_log.as_deref());
    for path in watched.filter(|path| Path::new(path).exists()) {
        println!("cargo::rerun-if-changed={path}");
    }
    let build = packaged_commit().or_else(checked_out_commit).unwrap_or_else(|| {
        let mut hasher = DefaultHasher::new();
        SOURCES.iter().for_each(|path| hash_files(Path::new(path), &mut hasher));
        format!("source-{:012x}", hasher.finish() >> 16)
    });
    println!("cargo::rustc-env=NULLPROOF_BUILD={build}");
    println!("cargo::rerun-if-env-changed=SOURCE_DATE_EPOCH");
    println!("cargo::rustc-env=NULLPROOF_BUILT={}", build_time());
}

/// In seconds since 1970. A build that is to be reproducible states it.
fn build_time() -> u64 {
    let stated = std::env::var("SOURCE_DATE_EPOCH").ok().and_then(|it| it.parse().ok());
    stated.unwrap_or_else(|| UNIX_EPOCH.elapsed().unwrap_or_default().as_secs())
}

/// `cargo package` records the commit in this file.
fn packaged_commit() -> Option<String> {
    let info = std::fs::read_to_string(".cargo_vcs_info.json").ok()?;
    let commit = info.split_once("\"sha1\"")?.1.split('"').nth(1)?.get(..12)?;
    Some(named(commit, info.contains("\"dirty\": true")))
}

fn checked_out_commit() -> Option<String> {
    // A copy inside someone else's repository must not take that repository's commit.
    git(&["rev-parse", "--show-prefix"]).filter(String::is_empty)?;
    let changes = git(&[&["status", "--porcelain", "--"], &SOURCES[..]].concat())?;
    Some(named(&git(&["rev-parse", "--short=12", "HEAD"])?, !changes.is_empty()))
}

fn named(commit: &str, is_modified: bool) -> String {
    if is_modified { format!("{commit}-modified") } else { commit.into() }
}

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").arg("--no-optional-locks").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

fn hash_files(path: &Path, hasher: &mut DefaultHasher) {
    let entries = path.read_dir().into_iter().flatten().flatten();
    let mut inside: Vec<_> = entries.map(|entry| entry.path()).collect();
    inside.sort();
    inside.iter().for_each(|path| hash_files(path, hasher));
    (path, std::fs::read(path).ok()).hash(hasher);
}
