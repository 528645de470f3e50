//! SCSI and SAS drives, through the real driver in a guest. One boot serves every scenario.

mod erasing;
pub mod model;
#[path = "../../../src/testing/simulation/opal.rs"]
pub mod opal;
mod reverting;
pub mod shelf;
mod stock_tools;

use std::sync::Arc;

use serde_json::Value;

use crate::guest::machine::{Guest, System, VHOST};
use crate::support::{MIB, Scratch, runs_slow_step};
use model::{Flaw, Spec, State, Unwritten};
use shelf::Shelf;

static SYSTEM: System = System::new(
    "guest-sas",
    "--program sg_sanitize --program sg_format --program sg_turs --program sg_requests \
     --program sg_vpd --program sg_logs --program sg_readcap",
);
const QEMU_DISKS: &str = "\
    -drive if=none,id=q,format=raw,file=qemu -device virtio-scsi-pci,addr=9 \
    -device scsi-hd,drive=q,serial=QEMU-1 \
    -drive if=none,id=u,format=raw,file=usb -device qemu-xhci -device usb-storage,drive=u";
const TERMINAL: &str = "-serial unix:tty.sock,server,nowait";
const SECTORS: usize = 512;

/// A guest with the shelf's drives, each linked under its serial.
struct Rig<'a> {
    guest: Guest<'a>,
    shelf: Arc<Shelf>,
    scratch: &'a Scratch,
}

impl Rig<'_> {
    /// Runs an erase that must end with `code`, and gives its report.
    #[track_caller]
    fn erase(&mut self, arguments: &str, code: i32) -> Value {
        self.guest.run(&format!("nullproof erase {arguments} --yes --json")).exits(code).json()
    }

    fn is_blank(&self, serial: &str) -> bool {
        self.shelf.unit(serial).medium.iter().all(|&byte| byte == 0)
    }

    /// Whether it holds what it held, and got no command that could change it.
    fn is_untouched(&self, serial: &str) -> bool {
        let unit = self.shelf.unit(serial);
        unit.medium == unit.spec.contents() && unit.changes.is_empty()
    }
}

fn drives() -> Vec<Vec<Spec>> {
    let disk = |serial| Spec::new(serial, SECTORS);
    let flash = |serial| Spec { spins: false, actions: vec![2, 3], ..disk(serial) };
    let flawed = |serial, flaw| Spec { flaw: Some(flaw), ..disk(serial) };
    let singles = [
        Spec { hidden: 100, ..disk("CLIPPED") },
        Spec { sector_size: 520, actions: Vec::new(), ..disk("S520") },
        Spec { sector_size: 528, descriptor_sense: true, ..flash("S528") },
        Spec { unwritten: Unwritten::MediumError, ..flash("REWRITE") },
        Spec { unwritten: Unwritten::WriteRequired, flaw: Some(Flaw::ErasesHalf), ..flash("HALF") },
        Spec { state: State::FormatCorrupt, hidden: 7, ..disk("CORRUPT") },
        flawed("FAILING", Flaw::FailsHalfway),
        flawed("LIAR", Flaw::ErasesNothing),
        Spec { hidden: 9, tells_full_capacity: true, ..flawed("STUCK", Flaw::KeepsCapacity) },
        Spec { hidden: 9, ..flawed("FRAGILE", Flaw::ResizingCorrupts) },
        Spec {
            unwritten: Unwritten::GuardError,
            flaw: Some(Flaw::RestrictedOnly),
            ..flash("FUSSY")
        },
        disk("KILLED"),
        Spec { vendor: "EMC", product: "SYMMETRIX", ..disk("ARRAY") },
        Spec { actions: vec![1, 2, 3], protection: 2, ..disk("TOOLS") },
        Spec { dead: vec![300], ..flash("DYING") },
        Spec { state: State::Locked, ..disk("LOCKED") },
        Spec { state: State::Locked, ..disk("SCANNED") },
    ];
    let halves = vec![disk("HALF-A"), disk("HALF-B")];
    let opal = ["OPAL-A", "OPAL-B"].map(|serial| Spec { state: State::Locked, ..disk(serial) });
    singles.into_iter().map(|spec| vec![spec]).chain([halves, opal.into()]).collect()
}

#[test]
fn sas_drives_are_erased_through_the_kernel() {
    needs!("sg_sanitize", "smartctl", "tmux", "socat");
    if !SYSTEM.can_boot() {
        return;
    }
    let scratch = Scratch::new();
    scratch.marked_image("qemu", MIB / 4);
    scratch.marked_image("usb", MIB / 4);
    let shelf = Shelf::serve(&scratch.path("scsi.sock"), drives());
    let devices = format!("{VHOST},addr=8,indirect_desc=off,event_idx=off {QEMU_DISKS} {TERMINAL}");
    let mut guest = Guest::boot_system(&SYSTEM, &scratch, &devices);
    for (serial, target, lun) in shelf.addresses() {
        guest.find_disk(&serial, &format!("../*:08.0/virtio*/host*/target*/*:0:{target}:{lun}"));
    }
    let mut rig = Rig { guest, shelf, scratch: &scratch };

    stock_tools::smartctl_reads_the_same_health(&mut rig);
    stock_tools::our_commands_equal_those_of_sg3_utils(&mut rig);
    erasing::looking_changes_nothing(&mut rig);
    erasing::hidden_capacity_is_restored_and_read(&mut rig);
    erasing::a_rewrite_hides_no_lie(&mut rig);
    erasing::recover_follows_a_killed_erase(&mut rig);
    erasing::both_halves_of_a_drive_must_be_named(&mut rig);
    reverting::a_locked_drive_is_reverted_as_a_whole(&mut rig);
    if runs_slow_step("each rarer drive") {
        erasing::odd_sectors_stay_as_they_are(&mut rig);
        erasing::a_corrupt_format_is_mended_on_request(&mut rig);
        erasing::a_failed_sanitize_strands_no_drive(&mut rig);
        erasing::flawed_firmware_gets_the_verdict_that_it_earns(&mut rig);
        erasing::a_volume_is_overwritten(&mut rig);
        reverting::the_view_takes_a_psid_from_a_scanner(&mut rig);
        erasing::qemus_format_is_caught_lying(&mut rig);
        erasing::a_memory_stick_is_asked_nothing_new(&mut rig);
    }
    assert!(rig.is_untouched("DYING") && rig.is_untouched("LOCKED"));
}
