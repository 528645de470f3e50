//! nullproof in the guest, treating served disks as real drives.

use serde_json::json;

use super::machine::{Guest, VHOST, can_boot};
use super::{SECTORS, capacities, serve_drives};
use crate::host::write_blocker::assert_only_questions;
use crate::support::{MARKER, Scratch, runs_slow_step};

const DRIVES: [(&str, &str); 21] = [
    ("hidden", "--hpa 1000 --dco 500"),
    ("4kn", "--sector-size 4096 --hpa 100"),
    ("narrow", "--profile dk23ea --hpa 1000"),
    ("512e", "--profile ultrastar-hc310 --dco 512"),
    ("format", "--profile travelstar-5k100 --hpa 1000"),
    ("sanitize", "--hpa 1000"),
    ("amac", "--amac 1000"),
    ("enhanced", "--hpa 1000 --fault random-fill"),
    ("served", "--hpa 1000"),
    ("huge", "--hpa 1000"),
    ("twin", ""),
    ("killed", ""),
    ("locked", "--hpa 1000 --dco 500"),
    ("frozen", "--frozen --hpa 1000"),
    ("noop", "--fault noop-erase"),
    ("skip", "--fault skip=4000+1"),
    ("unreadable", "--fault unreadable=4001+2"),
    ("reset", "--fault reset-mid-erase"),
    ("unsized", "--fault no-native-max"),
    ("rejects", "--fault blocker-rejects --hpa 1000"),
    ("swallows", "--fault blocker-swallows --hpa 1000"),
];
const HUGE_SECTORS: u64 = (1 << 32) + 4096;

#[test]
fn nullproof_erases_and_judges_drives_through_the_kernel() {
    if !can_boot() {
        return;
    }
    let scratch = Scratch::new();
    scratch.sparse_image("huge", HUGE_SECTORS * 512);
    let _server = serve_drives(&scratch, &DRIVES, "--no-quarantine");
    let mut guest = Guest::boot(&scratch, VHOST);
    guest.find_served(&DRIVES.map(|(name, _)| name));

    hidden_areas_are_read_and_the_kernel_learns_of_them(&scratch, &mut guest);
    every_kind_of_drive_is_erased(&scratch, &mut guest);
    addresses_do_not_wrap_at_32_bits(&scratch, &mut guest);
    a_real_drive_is_served(&scratch, &mut guest);
    if runs_slow_step("killing an erase under strace") {
        a_kill_strands_no_drive(&scratch, &mut guest);
    }
    a_locked_drive_is_erased_to_its_factory_size(&scratch, &mut guest);
    a_frozen_drive_is_refused_or_overwritten(&scratch, &mut guest);
    lies_are_caught(&mut guest);
    evidence_is_read_behind_a_write_blocker(&scratch, &mut guest);
}

fn evidence_is_read_behind_a_write_blocker(scratch: &Scratch, guest: &mut Guest) {
    for name in ["rejects", "swallows"] {
        scratch.patch(name, 0, &vec![0; (SECTORS as usize - 1000) * 512]);
        let report =
            guest.run(&format!("nullproof verify {name} --evidence --json")).exits(4).json();
        assert_eq!(report["reason_codes"], json!(["hidden-area-unopened"]));
        assert_eq!(report["verification"]["sectors_read"], SECTORS - 1000);
        assert_only_questions(&report);
    }
}

fn hidden_areas_are_read_and_the_kernel_learns_of_them(scratch: &Scratch, guest: &mut Guest) {
    let disk = guest.ok("nullproof inspect hidden --json").json();
    assert_eq!(disk["kind"], "ata");
    assert_eq!(capacities(&disk), [6692, 7692, SECTORS].map(Some));
    let before = guest.run("nullproof verify hidden --json").exits(1).json();
    assert_eq!(before["verification"]["residue_sectors"], 7692);

    // The shell's open file keeps the old data in the page cache.
    let erase = "nullproof erase hidden --method security --yes --json";
    let line = format!("exec 4<hidden; cat hidden >/dev/null; {erase} && ! grep -q MARKER hidden");
    let report = guest.ok(&line).json();
    assert_eq!(report["erase"]["performed_by"], "firmware");
    assert_eq!(report["verification"]["sectors_read"], SECTORS);
    let digest = blake3::hash(&scratch.read("hidden")).to_string();
    assert_eq!(report["verification"]["blake3"], digest);
    assert!(scratch.is_all_zeros("hidden"));
    guest.ok("blockdev --getsz hidden").says("8192");
    guest.ok("nullproof verify hidden");
}

fn every_kind_of_drive_is_erased(scratch: &Scratch, guest: &mut Guest) {
    for (name, method, physical_sector_size) in [
        ("4kn", "security", 4096),
        ("narrow", "security", 512),
        ("512e", "security", 4096),
        ("format", "format-unit", 512),
        ("sanitize", "auto", 512),
        ("amac", "security", 512),
    ] {
        let report = guest.ok(&format!("nullproof erase {name} --method {method} --yes --json"));
        assert_eq!(report.json()["disk"]["physical_sector_size"], physical_sector_size);
        assert!(scratch.is_all_zeros(name), "{name}");
    }
    guest.ok("nullproof erase enhanced --method security-enhanced --yes");
    assert!(!scratch.read("enhanced").chunks(512).any(|sector| sector.starts_with(MARKER)));
    guest.run("nullproof erase twin --method format-unit --yes").exits(3).says("F7h");
}

fn addresses_do_not_wrap_at_32_bits(scratch: &Scratch, guest: &mut Guest) {
    let disk = guest.ok("nullproof inspect huge --json").json();
    assert_eq!(capacities(&disk), [HUGE_SECTORS - 1000, HUGE_SECTORS, HUGE_SECTORS].map(Some));
    scratch.patch("huge", (HUGE_SECTORS - 2) * 512, MARKER);
    let verify = "nullproof verify huge --mode sampled --coverage 0.0001 --json";
    let report = guest.run(verify).exits(1).json();
    assert_eq!(report["verification"]["residue"][0]["lba"], HUGE_SECTORS - 2);
}

fn a_real_drive_is_served(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("nullproof ata served native-max").says("8192");
    let serve = "nullproof serve served --socket nbd.sock --control ctl.sock";
    guest.ok(&format!(
        "{serve} >log 2>&1 & echo $! >pid; until [ -S ctl.sock ]; do sleep 0.1; done"
    ));
    guest.ok("nbd-client -unix nbd.sock -N served /dev/nbd0");
    guest.ok("echo written | dd of=/dev/nbd0 bs=1 seek=700 conv=fsync && nbd-client -d /dev/nbd0");
    assert!(scratch.read("served")[700..].starts_with(b"written"));
    guest
        .run("nullproof ata --control ctl.sock served dco-set 7000 --yes")
        .exits(3)
        .says("forward");
    guest.ok("nullproof erase --control ctl.sock served --method security --detach --yes");
    assert!(scratch.is_all_zeros("served"));
    guest.ok("kill $(cat pid)");
}

/// The ATA opcode of a line of strace's output, if it shows one.
fn opcode(line: &str) -> Option<&str> {
    line.split_once(r#"cmdp="\x85"#)?.1.split(r"\x").nth(14)
}

/// The options that make strace kill `erase` half-way from F1h to F4h, found by a rehearsal.
fn kill_half_way(guest: &mut Guest, erase: &str) -> String {
    guest.ok(&format!("strace -f -o trace -e trace=ioctl -P $(realpath twin) {erase} twin"));
    let trace = guest.ok(r"grep ' ioctl(' trace | sed 's/, *mx_sb_len.*//'").stdout;
    // strace counts each thread's calls apart.
    let thread = trace.lines().find(|line| opcode(line) == Some("f4")).unwrap().split(' ').next();
    let calls: Vec<_> =
        trace.lines().filter(|line| line.split(' ').next() == thread).map(opcode).collect();
    let [f1, f4] = ["f1", "f4"].map(|op| calls.iter().position(|call| *call == Some(op)).unwrap());
    assert_eq!(calls[f4 - 1], Some("f3"));
    // The witnesses between the two vary a little in number, so neither end is a safe place.
    format!("-f -o trace -e trace=ioctl -e inject=ioctl:signal=KILL:when={}", f1.midpoint(f4))
}

fn a_kill_strands_no_drive(scratch: &Scratch, guest: &mut Guest) {
    let erase = "nullproof erase --method security --yes";
    let options = kill_half_way(guest, erase);
    let kill = |guest: &mut Guest| {
        let line = format!("strace {options} -P $(realpath killed) {erase} killed");
        guest.run(&line).exits(128 + libc::SIGKILL);
        guest.ok("hdparm -I killed").says("\t\tenabled");
        assert!(!scratch.is_all_zeros("killed"));
    };
    for cure in ["nullproof recover", erase] {
        kill(guest);
        guest.ok(&format!("{cure} killed"));
        guest.ok("hdparm -I killed").says("not\tenabled");
    }
    assert!(scratch.is_all_zeros("killed"));

    // A power cut locks the drive, and takes the journal of a live system with it.
    kill(guest);
    power_cycle(scratch, "killed");
    guest.ok("rm -r state; hdparm -I killed").says("\t\tlocked");
    guest.ok("nullproof recover killed");
    guest.ok("hdparm -I killed").says("not\tenabled");
}

fn power_cycle(scratch: &Scratch, name: &str) {
    let (status, body) = scratch.http("POST", &format!("/v1/disks/{name}/power-cycle"), "");
    assert_eq!(status, 200, "{body}");
}

fn a_locked_drive_is_erased_to_its_factory_size(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("hdparm --security-mode m --user-master m --security-set-pass boss locked");
    guest.ok("hdparm --security-mode m --security-set-pass forgotten locked");
    power_cycle(scratch, "locked");
    guest.run("nullproof erase locked --method security --yes").exits(3).says("--password-file");
    guest.ok("echo boss >password");
    guest.ok("nullproof erase locked --method security --yes --master --password-file password");
    assert!(scratch.is_all_zeros("locked"));
}

fn a_frozen_drive_is_refused_or_overwritten(scratch: &Scratch, guest: &mut Guest) {
    let refusal = guest.run("nullproof erase frozen --method security --yes").exits(3);
    refusal.says("suspend").says("--method overwrite");
    assert!(scratch.read("frozen").starts_with(MARKER));
    guest.ok("nullproof erase frozen --method overwrite --yes");
    assert!(scratch.is_all_zeros("frozen"));
}

fn lies_are_caught(guest: &mut Guest) {
    let mut erase = |name: &str, code| {
        guest
            .run(&format!("nullproof erase {name} --method security --yes --json"))
            .exits(code)
            .json()
    };
    let noop = erase("noop", 1)["verification"].take();
    assert_eq!(
        (noop["residue_sectors"].as_u64(), &noop["unreadable"]),
        (Some(SECTORS), &json!([]))
    );
    let skip = erase("skip", 1);
    assert_eq!(skip["verification"]["residue"], json!([{"lba": 4000, "sectors": 1}]));
    let unreadable = erase("unreadable", 4);
    assert_eq!(unreadable["verification"]["unreadable"], json!([{"lba": 4001, "sectors": 2}]));
    assert!(erase("reset", 1)["reasons"].to_string().contains("reset"));
    assert!(erase("unsized", 4)["disk"]["native_sectors"].is_null());
    guest.ok("hdparm -I reset").says("not\tenabled");
}
