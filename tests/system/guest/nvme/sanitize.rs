//! Sanitize, and Formats that reach every namespace, on the model drive over the guest's loopback.

use super::rig::{self, assert_says, erase, find, is_marked};
use crate::guest::diagnostics;
use crate::guest::machine::Guest;
use crate::guest::sas::opal::PSID;
use crate::support::{Scratch, runs_slow_step};

const BOTH: &str = "one two --allow-fabrics";

#[test]
fn a_drive_that_sanitizes() {
    let scratch = Scratch::new();
    let Some(mut guest) = rig::boot(&scratch, "") else { return };
    guest.ok("ip link set lo up");
    let mut bench = Bench { guest, port: 4420 };
    bench.every_namespace_must_be_named();
    bench.our_commands_are_those_of_nvme_cli();
    bench.a_killed_run_is_followed();
    bench.a_failed_sanitize_is_left_behind();
    bench.the_server_sanitizes_its_disks_together();
    bench.a_locked_drive_is_reverted();
    // The simulator meets these drives in every run.
    if runs_slow_step("a drive that lies or refuses") {
        bench.a_liar_is_caught();
        bench.refusals_name_their_remedy();
    }
}

struct Bench<'a> {
    guest: Guest<'a>,
    port: u16,
}

impl Bench<'_> {
    /// Connects a new drive, and links its attached namespaces as `one` and `two`.
    fn connect(&mut self, namespaces: &str, words: &str) {
        self.port += 1;
        let (port, serial) = (self.port, self.serial());
        self.guest.ok(&format!(
            "tcp-drive port={port} serial={serial} blocks=512 namespaces={namespaces} {words} \
             >>{serial}.erases 2>/dev/console & \
             for try in $(seq 100); do nvme connect -t tcp -a 127.0.0.1 -s {port} -n {serial} \
             -q nqn.2014-08.org.example:host -i 1 -k 600 && exit; sleep 0.1; done; exit 1"
        ));
        for (name, namespace) in
            ["one", "two"].iter().zip(1..).take(namespaces.matches('h').count())
        {
            find(&mut self.guest, name, &serial, namespace);
        }
    }

    fn serial(&self) -> String {
        format!("TCP{}", self.port)
    }

    /// The erasing commands that the drive got since the last call.
    fn erases(&mut self) -> Vec<String> {
        let file = format!("{}.erases", self.serial());
        self.guest.ok(&format!("cat {file} && : >{file}")).stdout.lines().map(Into::into).collect()
    }

    fn refused(&mut self, arguments: &str, words: &str) {
        self.guest.run(&format!("nullproof erase {arguments} --yes")).exits(3).says(words);
    }

    fn every_namespace_must_be_named(&mut self) {
        self.connect("hhd", "fna=6 ones unallocated=1048576 warnings=4 media-errors=7");
        rig::decoding_agrees_with_stock_tools(&mut self.guest, "two");
        diagnostics::take(&mut self.guest, "two", "CONFIDENTIAL");
        self.refused("one two --method sanitize-block", "--allow-fabrics");
        self.refused("one --method nvme-format --allow-fabrics", "(namespace 2)");
        self.guest.ok("mkswap two && swapon two");
        self.refused(&format!("{BOTH} --method sanitize-block"), "active swap");
        self.guest.ok("swapoff two");
        assert!(self.erases().is_empty() && is_marked(&mut self.guest, "one"));

        self.guest
            .ok("nullproof erase one --allow-fabrics --dry-run")
            .says("offers sanitize-block");
        // The second is named but not confirmed, so the first gets a method that stays within it.
        let half = format!("nullproof erase {BOTH} --confirm {} --json", self.serial());
        let report = self.guest.run(&half).exits(3).json();
        assert_eq!(report["verdict"], "passed");
        assert_eq!(report["erase"]["method"], "overwrite");
        assert_says(&report["limits"], "7 media errors");
        assert!(self.erases().is_empty() && is_marked(&mut self.guest, "two"));

        // An open descriptor keeps the old data in the page cache.
        let cached = "exec 5<two; head -c 65536 two >/dev/null";
        let erased = self.guest.ok(&format!(
            "{cached}; nullproof erase {BOTH} --yes --json && ! grep -q CONFIDENTIAL two"
        ));
        assert_eq!((erased.stdout.lines().count(), self.erases().len()), (2, 1));
        for line in erased.stdout.lines() {
            let report: serde_json::Value = serde_json::from_str(line).unwrap();
            assert_says(&report["erase"]["commands"], "Sanitize (block erase)");
            assert_says(&report["limits"], "1.0 MiB of unallocated capacity. A Sanitize is meant");
            assert_eq!(report["verification"]["expected"].as_str().unwrap().to_lowercase(), "ff");
        }
    }

    fn our_commands_are_those_of_nvme_cli(&mut self) {
        let follow = "for poll in 1 2; do nvme sanitize-log one; done";
        self.connect("h", "noise");
        for (method, stock) in [
            ("sanitize-block", "sanitize one --sanact 2 --ause"),
            ("sanitize-crypto", "sanitize one --sanact 4 --ause"),
            ("sanitize-overwrite", "sanitize one --sanact 3 --ause --owpass 1 --no-dealloc"),
            ("nvme-format", "format one --ses 1 --force"),
            ("nvme-format-crypto", "format one --ses 2 --force"),
        ] {
            self.guest.ok(&format!("nvme {stock} && {follow}"));
            let theirs = self.erases();
            erase(&mut self.guest, &format!("one --allow-fabrics --method {method}"), 0);
            assert_eq!((theirs.len(), self.erases()), (1, theirs));
        }
        self.connect("hh", "fna=1 sanicap=0");
        erase(&mut self.guest, BOTH, 0);
        let ours = self.erases();
        // nvme-cli 2.3 goes on to set a wrong block size in the kernel, and fails at that.
        self.guest.run("nvme format one --ses 1 --lbaf 1 --force").says("Success formatting");
        assert_eq!((ours.len(), self.erases()), (1, ours));
    }

    fn a_liar_is_caught(&mut self) {
        self.connect("h", "liar");
        let report = erase(&mut self.guest, "one --allow-fabrics", 1).remove(0);
        assert_says(&report["reasons"], "witnesses survived");
    }

    fn a_killed_run_is_followed(&mut self) {
        self.connect("h", "");
        let serial = self.serial();
        self.guest.ok(&format!(
            "touch {serial}.stall; nullproof erase one --allow-fabrics --yes & \
             until test -s {serial}.erases; do kill -0 $! || exit; sleep 0.1; done; kill -9 $!; wait"
        ));
        self.refused("one --allow-fabrics", "still running a Sanitize (25% done)");
        let recovered = self.guest.run(&format!("rm {serial}.stall; nullproof recover one"));
        recovered.says("Followed the running Sanitize").says("The interrupted erase's report");
        self.guest.ok("nullproof inspect one").says("Quarantine");
        assert!(self.erases().len() == 1 && !is_marked(&mut self.guest, "one"));
    }

    fn a_failed_sanitize_is_left_behind(&mut self) {
        self.connect("h", "fails");
        let report = erase(&mut self.guest, "one --allow-fabrics", 1).remove(0);
        assert_says(&report["reasons"], "the Sanitize failed");
        self.refused("one --method overwrite", "nullproof recover");
        self.guest.run("nullproof recover one").says("may be readable again");
        assert!(is_marked(&mut self.guest, "one"));

        // A restricted one, which someone else sent.
        self.connect("hh", "earlier=2 earlier-failed");
        self.guest.run("nullproof recover one").exits(1).says("restricted");
        erase(&mut self.guest, BOTH, 0);
        assert!(self.erases().len() == 2 && !is_marked(&mut self.guest, "two"));
    }

    fn refusals_name_their_remedy(&mut self) {
        self.connect("h", "block-sid");
        let plan = "nullproof erase one --allow-fabrics --dry-run";
        self.guest.ok(plan).says("has sent Block SID");
        let report = erase(&mut self.guest, "one --allow-fabrics", 1).remove(0);
        assert_says(&report["reasons"], "suspend to RAM");

        // It reads as zeros, and holds all its data.
        self.connect("h", "shadowed");
        self.refused("one --allow-fabrics", "--psid-file");
        self.guest.run("nullproof verify one").exits(3).says("locked");
    }

    fn a_locked_drive_is_reverted(&mut self) {
        self.connect("hh", "locked");
        self.guest.ok(&format!("echo {PSID} >psid"));
        self.refused("one --allow-fabrics --psid-file psid", "(namespace 2)");
        assert!(self.erases().is_empty());
        let reports = erase(&mut self.guest, &format!("{BOTH} --psid-file psid"), 0);
        assert_eq!(reports.len(), 2);
        reports.iter().for_each(|report| assert_says(&report["limit_codes"], "psid-revert"));
        let sent: Vec<_> = self.erases().iter().map(|line| line[..3].to_owned()).collect();
        assert_eq!(sent, ["81h", "81h", "84h"]);
        assert!(!is_marked(&mut self.guest, "one") && !is_marked(&mut self.guest, "two"));
    }

    fn the_server_sanitizes_its_disks_together(&mut self) {
        self.connect("hh", "");
        self.guest.ok("nullproof serve one=one two=two --socket nbd --control ctl >serve.log 2>&1 & \
            echo $! >server; until nullproof inspect --control ctl one; do kill -0 $! || exit; done");
        self.refused("--control ctl one --allow-fabrics --method sanitize-block", "(namespace 2)");
        assert_eq!(erase(&mut self.guest, &format!("--control ctl {BOTH}"), 0).len(), 2);
        self.guest.ok("kill $(cat server)");
        assert!(self.erases().len() == 1 && !is_marked(&mut self.guest, "two"));
    }
}
