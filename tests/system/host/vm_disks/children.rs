//! QEMU's programs when they die or hang.

use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};

use super::formats::{KINDS, Vm};
use crate::host::qcow2::EXPORT;
use crate::support::{Process, Scratch, wait_for};

fn qemu_nbd_of(scratch: &Scratch, parent: &Process) -> Pid {
    let find = || scratch.run(&format!("pgrep -P {} -x qemu-nbd", parent.0.id())).stdout;
    Pid::from_raw(find().trim().parse().unwrap()).unwrap()
}

fn wait_until_reaped(child: Pid) {
    let entry = format!("/proc/{}", child.as_raw_nonzero());
    wait_for("the child to be reaped", || !Path::new(&entry).exists());
}

fn kill_qemu_nbd_of(scratch: &Scratch, server: &Process) {
    let child = qemu_nbd_of(scratch, server);
    kill_process(child, Signal::KILL).unwrap();
    wait_until_reaped(child);
}

#[test]
fn a_dead_qemu_nbd_is_named_reaped_and_started_again() {
    needs!("qemu-img", "qemu-nbd", "qemu-io", "pgrep");
    let overlay = Vm::new("qcow2", "vdi");
    overlay.scratch.ok("mv vm/disk vm/base && qemu-img create -f qcow2 -b base -F vdi vm/disk");
    let alone = [2, 6, 7, 11, 17].map(|index| Vm::new(KINDS[index].0, KINDS[index].1));
    for vm in alone.iter().chain([&overlay]) {
        let (scratch, server) = (&vm.scratch, vm.serve(""));
        scratch.ok(&format!("qemu-io -f raw -c 'write -P 5 0 4k' -c flush {EXPORT}"));
        kill_qemu_nbd_of(scratch, &server);
        let work = "-c 'read -P 5 0 4k' -c 'read 1M 4k' -c 'write -P 6 4k 4k' -c flush";
        scratch.ok(&format!("qemu-io -f raw {work} {EXPORT}"));
        wait_for("the log", || scratch.holds("serve.log", "qemu-nbd has died"));
        kill_qemu_nbd_of(scratch, &server);
        scratch.ok("nullproof erase --control ctl.sock vm --yes");
    }
}

#[test]
fn writes_that_a_dead_qemu_nbd_may_have_lost_fail_each_flush_until_an_erase() {
    needs!("qemu-img", "qemu-nbd", "qemu-io", "pgrep");
    let vm = Vm::new("vdi", "vdi");
    let (scratch, server) = (&vm.scratch, vm.serve(""));
    // It dies before it can flush.
    scratch.run(&format!("qemu-io -f raw -t writeback -c 'write 0 4k' -c 'sigraise 9' {EXPORT}"));
    kill_qemu_nbd_of(scratch, &server);
    let write_and_flush = format!("qemu-io -f raw -t writeback -c 'write 1M 4k' -c flush {EXPORT}");
    for _ in 0..2 {
        scratch.run(&write_and_flush).exits(1).says("wrote 4096");
    }
    scratch.ok("nullproof erase --control ctl.sock vm --yes");
    scratch.ok(&write_and_flush);
}

#[test]
fn a_read_back_names_a_qemu_nbd_that_dies_and_is_stopped_while_one_hangs() {
    needs!("qemu-img", "qemu-nbd", "pgrep");
    for signal in [Signal::KILL, Signal::STOP] {
        let scratch = Scratch::new();
        scratch.ok("qemu-img create -f vdi disk 1G");
        let verify = "nullproof verify disk --format vdi --mode full --rate 8M --events";
        let mut verify = scratch.spawn(&format!("{verify} --report r.json >events 2>log"));
        wait_for("the read-back", || scratch.holds("events", "progress"));
        let child = qemu_nbd_of(&scratch, &verify);
        kill_process(child, signal).unwrap();
        // The read-back goes on with another, unless a read was in flight.
        if signal == Signal::KILL {
            wait_for("the log", || scratch.holds("log", "qemu-nbd has died"));
        }
        verify.signal(Signal::TERM);
        verify.wait();
        assert_eq!(scratch.json("r.json")["verdict"], "inconclusive");
        wait_until_reaped(child);
    }
}

#[test]
fn an_erase_is_stopped_while_a_program_of_qemu_hangs() {
    needs!("qemu-img", "qemu-nbd");
    for program in ["qemu-img", "qemu-nbd"] {
        let vm = Vm::new("vdi", "vdi");
        let hang = "#!/bin/bash\n\
            ls state/journal/*.json >/dev/null && echo $$ >>hung && exec sleep 1000\n\
            PATH=${PATH#*:} exec \"${0##*/}\" \"$@\"\n";
        vm.scratch.write("hang", hang);
        vm.scratch.ok(&format!("mkdir bin && install hang bin/{program}"));
        let erase = vm.command("erase --yes");
        let mut erase = vm.scratch.spawn(&format!("env PATH=$PWD/bin:$PATH {erase} >log 2>&1"));
        wait_for("the hang", || vm.scratch.holds("hung", "\n"));
        erase.signal(Signal::TERM);
        assert_ne!(erase.wait(), Some(0));
        // The deadline would have left other words.
        assert!(!vm.scratch.holds("log", "120 seconds") && !vm.scratch.holds("log", "not answer"));
        vm.scratch.ok("for id in $(cat hung); do test ! -e /proc/$id || exit 1; done");
    }
}
