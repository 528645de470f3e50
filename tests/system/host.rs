//! Commands on images, loop devices and other programs' NBD exports, on this machine.

mod backing;
pub mod bench;
mod copies;
mod dying;
mod emulate;
mod erase;
mod faults;
mod guards;
mod guides;
mod identify;
mod images;
mod kills;
mod lab;
mod many_disks;
mod old_blocks;
mod once;
mod other_writers;
mod overlap;
mod qcow2;
mod record;
mod refusals;
mod remote;
mod residue;
mod verify;
pub mod vm_disks;
pub mod write_blocker;
