//! Tests of the real binary against programs that we did not write.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[macro_use]
mod support;

mod attestation;
mod backing;
mod control;
mod emulate;
mod erase;
mod faults;
mod formats;
mod fuse;
mod guest;
mod identify;
mod images;
mod kills;
mod many_disks;
mod nbd;
mod openapi;
mod qcow2;
mod refusals;
mod remote;
mod render;
mod structure;
mod tls;
mod verify;
