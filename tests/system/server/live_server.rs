//! A server that keeps running while its disks come, go, fail and hang.

mod hung_disk;
mod membership;
mod read_only;
mod tenant;
mod watching;

/// The export `name` of [`crate::support::Scratch::serve`], quoted for the shell.
fn uri(name: &str) -> String {
    format!("'nbd+unix:///{name}?socket=nbd.sock'")
}

pub const ADD: &str = "nullproof add --control ctl.sock";
pub const REMOVE: &str = "nullproof remove --control ctl.sock";
