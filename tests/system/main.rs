//! Tests of the real binary against programs that we did not write.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[macro_use]
mod support;

mod attestation;
mod backing;
mod bench;
mod control;
mod dying;
mod emulate;
mod erase;
mod faults;
mod formats;
mod fuse;
mod guest;
mod guides;
mod identify;
mod images;
mod imports;
mod kills;
mod lab;
mod libata;
mod library;
mod live_image;
mod live_server;
mod many_disks;
mod nbd;
mod nvme;
mod openapi;
mod overlap;
mod packages;
mod paperwork;
mod qcow2;
mod record;
mod refusals;
mod released;
mod remote;
mod render;
mod sas;
mod structure;
mod tls;
mod verify;
mod vm_disks;
