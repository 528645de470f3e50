//! Targets that lie on other media: backing files, loop devices and partitions.

use crate::qcow2::VERIFY;
use crate::support::{MIB, Scratch};

/// `disk` is an empty overlay on the marked raw image `base`.
fn overlay(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("base", 2 * MIB);
    scratch.ok(&format!("qemu-img create -f qcow2 -b base -F raw {options} disk"));
    scratch
}

#[test]
fn a_backing_file_is_looked_for_beside_the_link_as_qemu_does() {
    needs!("qemu-img");
    let scratch = overlay("");
    scratch.ok("mkdir pool && mv disk pool/ && ln -s pool/disk disk && truncate -s 2M pool/base");
    scratch.ok("qemu-img create -f qcow2 -b disk -F qcow2 top");
    for (image, exit) in [("disk", 1), ("top", 1), ("pool/disk", 0)] {
        scratch.run(&format!("qemu-img compare -F raw {image} pool/base")).exits(exit);
        scratch.run(&format!("nullproof verify {image} --format qcow2")).exits(exit);
    }
    scratch.ok("truncate -s 2M file:base && qemu-img rebase -u -b file:base -F raw disk");
    scratch.run("qemu-img compare -F raw disk pool/base").exits(1);
    scratch.run(VERIFY).exits(3).says("protocol");
}
