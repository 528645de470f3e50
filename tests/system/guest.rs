//! Real drives and virtual disks, through a real kernel in a QEMU guest.

mod ata_command;
mod bench;
mod computer;
mod device_mapper;
mod diagnostics;
mod dying;
mod hardware;
mod libata;
mod live_image;
mod live_server;
pub mod machine;
mod nvme;
mod packages;
mod sas;
mod stock_tools;
mod through_sg_io;

use serde_json::Value;

use crate::support::{Process, Scratch};

/// The factory capacity of the small drives, in 512-byte sectors.
const SECTORS: u64 = 8192;

/// Makes a marked image for each name and `emulate` options, and serves them all to a guest.
fn serve_drives(scratch: &Scratch, drives: &[(&str, &str)], options: &str) -> Process {
    let mut targets = String::new();
    for (name, emulation) in drives {
        if !scratch.path(name).exists() {
            scratch.marked_image(name, SECTORS * 512);
        }
        scratch.ok(&format!("nullproof emulate {name} {emulation}"));
        targets += &format!("{name}={name} ");
    }
    scratch.serve(&format!("{targets} --vhost-scsi scsi.sock {options}"))
}

/// The visible, native and factory capacity of a `disk` object.
fn capacities(disk: &Value) -> [Option<u64>; 3] {
    ["visible_sectors", "native_sectors", "factory_sectors"].map(|field| disk[field].as_u64())
}
