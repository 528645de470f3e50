//! A server that keeps running while its disks come, go, fail and hang.

mod guest;
mod hung_disk;
mod membership;
mod read_only;
mod tenant;
mod watching;

/// The export `name` of [`crate::support::Scratch::serve`], quoted for the shell.
fn uri(name: &str) -> String {
    format!("'nbd+unix:///{name}?socket=nbd.sock'")
}

const ADD: &str = "nullproof add --control ctl.sock";
const REMOVE: &str = "nullproof remove --control ctl.sock";
