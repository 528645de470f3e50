//! The world changes, or stops answering, in the middle of a run.

use rustix::process::Signal;

use super::bench::events::HOLD_WRITES;
use crate::support::{MARKER, MIB, Process, Scratch, wait_for};

const ERASE: &str = "nullproof erase --yes --method overwrite --events --report r.json";

impl Scratch {
    /// An erase that is held up once its overwrite is under way.
    fn held_in_overwrite(&self, target: &str) -> Process {
        let job = self.spawn(&format!("{ERASE} --rate 2M {target} >events 2>log"));
        let overwriting = "sed -n '/\"overwrite\"/,$p' events | grep -q bytes_done";
        wait_for("the overwrite", || self.run(overwriting).code == Some(0));
        job.signal(Signal::STOP);
        job
    }

    pub fn kill_in_overwrite(&self, target: &str) {
        let mut job = self.held_in_overwrite(target);
        job.signal(Signal::KILL);
        job.wait();
    }

    fn erase_around(&self, target: &str, act: &str) -> Option<i32> {
        let mut job = self.held_in_overwrite(target);
        self.ok(act);
        job.signal(Signal::CONT);
        job.wait()
    }
}

fn marked() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("d", 6 * MIB);
    scratch
}

#[test]
fn an_image_that_is_resized_in_its_overwrite_does_not_pass() {
    assert_ne!(marked().erase_around("d", "truncate -s 1M d"), Some(0));
    let scratch = marked();
    assert_ne!(scratch.erase_around("d", "printf %8192s added >>d"), Some(0));
    assert!(scratch.read("d").ends_with(b"added"));
}

#[test]
fn a_loop_device_that_its_file_outgrows_does_not_pass_for_that_file() {
    needs!("root");
    let scratch = marked();
    let device = scratch.attach("d", "");
    assert_eq!(scratch.erase_around(&device.to_string(), "printf %8192s added >>d"), Some(4));
}

#[test]
fn a_report_replaces_nothing_that_is_no_report() {
    let scratch = marked();
    for name in ["r.json", "r.json.sig", "r.json.tsr"] {
        scratch.write(name, MARKER);
        scratch.run(&format!("{ERASE} d")).exits(3).says(name);
        scratch.ok(&format!("rm {name}"));
    }
    assert_eq!(scratch.erase_around("d", "echo notes >r.json"), Some(0));
    assert_eq!(scratch.read("r.json"), b"notes\n");
}

#[test]
fn a_stop_does_not_wait_for_the_history() {
    let scratch = marked();
    let mut job = scratch.held_in_overwrite("d");
    let history = std::fs::File::open(scratch.path("state/history.jsonl")).unwrap();
    history.lock().unwrap();
    job.signal(Signal::TERM);
    job.signal(Signal::CONT);
    assert_eq!(job.wait(), Some(4));
    drop(history);
    scratch.ok("nullproof recover d").says("quarantined");
}

#[test]
fn writes_that_a_stop_did_not_wait_for_are_on_record() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let _server = scratch.serve_by_script(":", HOLD_WRITES);
    let mut job = scratch.spawn(&format!("{ERASE} 'nbd+unix:///?socket=s' &>log"));
    wait_for("the overwrite", || scratch.path("held").exists());
    job.signal(Signal::TERM);
    assert_eq!(job.wait(), Some(4));
    scratch.write("go", "");
    assert_eq!(scratch.json("r.json")["erase"]["technique"], "overwrite");
    assert!(scratch.holds("r.json", "writes-unanswered"));
}

#[test]
fn a_refusal_for_a_failed_sync_leaves_no_quarantine() {
    needs!("strace");
    let scratch = marked();
    scratch.ok("nullproof erase d --yes; mkdir -p state/journal");
    let failing = "strace -f -o trace -P state/journal -e inject=fsync:error=EIO:when=1";
    scratch.run(&format!("{failing} nullproof erase d --yes")).exits(3);
    assert!(!scratch.ok("nullproof inspect d").stdout.contains("Quarantine"));
}

#[test]
fn a_listed_device_whose_folder_is_hidden_may_be_the_mount() {
    needs!("root", "unshare", "mkfs.ext4");
    let scratch = Scratch::new();
    let _host = scratch.file_system("mkfs.ext4 -q", "");
    let hidden = "mount -t tmpfs none /sys/devices/virtual/block";
    scratch.run(&format!("unshare -m sh -c '{hidden}; nullproof erase host.fs --yes'")).exits(3);
}

#[test]
fn an_interrupted_images_extent_stays_quarantined_by_every_name() {
    needs!("qemu-img");
    let scratch = marked();
    scratch
        .ok("qemu-img convert -O vmdk -o subformat=monolithicFlat d v.vmdk; cp v.vmdk copy.vmdk");
    scratch.kill_in_overwrite("v.vmdk --format vmdk");
    scratch.ok("nullproof inspect copy.vmdk --format vmdk").says("Quarantine");
    scratch.ok("nullproof erase v.vmdk --format raw --yes");
    scratch.ok("nullproof inspect v-flat.vmdk").says("Quarantine");
}
