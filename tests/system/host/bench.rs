//! A batch of disks: manifests, events and the full-screen view.

pub mod events;
mod manifest;
mod six_disks;
pub mod tmux;
mod tui;
mod workbooks;
