//! A report says only what was observed, uses what is known, and follows no change without consent.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{MIB, Scratch, wait_for};

const EXPORT: &str = "'nbd+unix:///?socket=s'";

fn words(report: &Value, field: &str) -> String {
    report[field].to_string()
}

#[test]
fn a_plain_device_is_overwritten_whatever_method_is_named() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 2 * MIB);
    let device = scratch.attach("d.img", "");
    let erase =
        |method| scratch.run(&format!("nullproof erase {device} --yes --json --method {method}"));
    erase("nvme-format").exits(3).says("use --method overwrite");
    let report = erase("sanitize-crypto").exits(0).says("will write zeros instead").json();
    let (disk, erase) = (&report["disk"], &report["erase"]);
    assert_eq!(
        json!([
            erase["method"],
            erase["requested_method"],
            erase["technique"],
            erase["commands"],
            erase["bytes_overwritten"]
        ]),
        json!(["overwrite", "sanitize-crypto", "overwrite", [], 2 * MIB])
    );
    assert_eq!(
        json!([
            disk["protocol"],
            disk["firmware"],
            disk["security"]["supported"],
            disk["native_sectors"]
        ]),
        json!([null, "", false, null])
    );
    assert!(words(&report, "limits").contains("hidden areas"));
}

#[test]
fn holes_are_not_counted_as_overwritten() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 256 * MIB);
    scratch.patch("d.img", 8 * MIB, &[1; MIB as usize]);
    let erase = &scratch.ok("nullproof erase d.img --yes --json --mode sampled").json()["erase"];
    assert_eq!((&erase["method"], &erase["technique"]), (&json!("security"), &json!("overwrite")));
    assert!((MIB..3 * MIB).contains(&erase["bytes_overwritten"].as_u64().unwrap()));
}

#[test]
fn a_stopped_or_killed_erase_signs_what_it_saw() {
    let scratch = Scratch::new();
    for signal in [Signal::TERM, Signal::KILL] {
        scratch.marked_image("d.img", 64 * MIB);
        scratch.ok("rm -rf log r.json* state/journal");
        let mut erase = scratch.spawn(
            "nullproof erase d.img --yes --method overwrite --rate 4K --report r.json >log 2>&1",
        );
        let is_on_record = r#"grep -qs '"technique": *"overwrite"' state/journal/*"#;
        wait_for("the overwrite", || scratch.run(is_on_record).code == Some(0));
        erase.signal(signal);
        erase.wait();
        if signal == Signal::KILL {
            scratch.ok("nullproof recover d.img --report r.json --operator 'Day shift'");
            assert_eq!(scratch.json("r.json")["certificate"]["operator"], "Day shift");
        }
        let erase = &scratch.json("r.json")["erase"];
        assert_eq!(erase["witnesses"]["examined"], 0);
        assert!(
            erase["witnesses"]["planted"].as_u64() > Some(250)
                && !scratch.holds("log", ", 0 survived")
        );
        let overwritten = erase["bytes_overwritten"].as_u64();
        assert!(overwritten.is_none() == (signal == Signal::KILL) && overwritten < Some(64 * MIB));
    }
}

#[test]
fn a_run_that_is_killed_just_before_its_erase_signs_neither_that_it_came_nor_that_it_did_not() {
    needs!("strace");
    let scratch = Scratch::new();
    // The first flush after the witnesses are on record is the last step before the erase.
    let killed_at = |flush| {
        scratch.marked_image("d.img", MIB);
        let kill =
            format!("strace -f -o trace -P d.img -e inject=fdatasync:signal=KILL:when={flush}");
        scratch.run(&format!("rm -rf state r.json* && {kill} nullproof erase d.img --yes"));
        scratch.ok("nullproof recover d.img --report r.json");
        scratch.path("r.json").exists().then(|| scratch.json("r.json")["erase"].clone())
    };
    let has_witnesses = |erase: &Value| erase["witnesses"]["planted"].as_u64() > Some(0);
    let erase = (1..10).filter_map(killed_at).find(has_witnesses).unwrap();
    assert!(erase["technique"].is_null() && erase["witnesses"]["examined"].is_null(), "{erase}");
}

#[test]
fn a_step_of_the_clock_is_on_record() {
    needs!("cc", "nbdkit");
    let scratch = Scratch::new();
    scratch.write(
        "clock.c",
        "#define _GNU_SOURCE\n#include <dlfcn.h>\n#include <time.h>\n#include <unistd.h>\n\
         int clock_gettime(clockid_t id, struct timespec *t) {\n\
           int r = ((int (*)(clockid_t, struct timespec *))dlsym(RTLD_NEXT, \"clock_gettime\"))(id, t);\n\
           if (id == CLOCK_REALTIME && !access(\"stepped\", F_OK)) t->tv_sec += STEP;\n\
           return r;\n}\n",
    );
    scratch.sparse_image("d.img", MIB);
    // Only the read-back itself reads this much at once.
    let _export = scratch.serve_by_script("[ $3 -lt 65536 ] || touch stepped", ":");
    for (step, way) in [(7200, "forward"), (-7200, "back")] {
        scratch.ok(&format!(
            "rm -f stepped && cc -shared -fPIC -DSTEP={step} -o clock.so clock.c -ldl"
        ));
        let report = scratch
            .ok(&format!("LD_PRELOAD=$PWD/clock.so nullproof verify {EXPORT} --json"))
            .json();
        assert!(words(&report, "limits").contains(&format!("clock was set {way}")), "{report}");
    }
}

#[test]
fn a_dry_run_makes_no_key_and_no_folder() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch.ok("nullproof erase d.img --dry-run --report-dir out/reports");
    scratch.run("nullproof erase d.img --confirm OTHER --report-dir out/reports").exits(3);
    assert_eq!(scratch.ok("ls -A").stdout, "d.img\n");
}

/// Leaves `d.img` with the drive state of a SANITIZE that was killed.
fn kill_a_sanitize(scratch: &Scratch) {
    scratch.marked_image("d.img", 32 * MIB);
    scratch.ok("nullproof emulate d.img");
    wait_for("a kill in time", || {
        let mut erase =
            scratch.spawn("nullproof erase d.img --yes --method sanitize-overwrite >log 2>&1");
        while erase.is_running() && !scratch.holds("d.img.nullproof", "running") {}
        let _ = erase.0.kill();
        erase.wait();
        scratch.holds("d.img.nullproof", "running")
    });
}

#[test]
fn an_interrupted_sanitize_erases_nothing_that_it_was_not_ordered_for() {
    needs!("b3sum", "jq");
    let scratch = Scratch::new();
    kill_a_sanitize(&scratch);
    scratch.ok("cp d.img.nullproof left && b3sum d.img d.img.nullproof >sums");
    for command in ["erase d.img --dry-run", "inspect d.img", "erase d.img"] {
        scratch.run(&format!("nullproof {command}"));
        scratch.ok("b3sum --check sums");
    }
    let first_release = "jq 'del(.image, .end_digest)' left >d.img.nullproof";
    for replace in ["cp new.img d.img", "rm d.img && cp new.img d.img", first_release] {
        scratch.marked_image("new.img", 32 * MIB);
        scratch.ok(&format!("cp left d.img.nullproof && {replace}"));
        let server = scratch.serve("d.img --no-quarantine");
        let status = scratch.run("nullproof ata --control ctl.sock d sanitize-status");
        assert!(!status.stdout.contains('%'), "{status:?}");
        drop(server);
        scratch.ok("cmp new.img d.img");
    }
    scratch.ok("nullproof erase d.img --yes");
}

#[test]
fn drive_state_does_not_pass_to_another_file_of_the_name() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch
        .ok("nullproof emulate d.img --hpa 100 --fault noop-erase && cp d.img new && mv new d.img");
    let disk = scratch.ok("nullproof inspect d.img --json").says("made for another file").json();
    assert_eq!((&disk["visible_sectors"], &disk["profile"]), (&json!(2048), &Value::Null));
}

#[test]
fn a_sample_of_a_thin_image_reads_all_its_data_and_calls_no_hole_read() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 1 << 37);
    scratch.patch("d.img", 100_000_000 * 512, &[0; 4096]);
    let read = &scratch.ok("nullproof verify d.img --json").json()["verification"];
    assert_eq!(
        (&read["allocated"]["bytes"], &read["allocated"]["bytes_tried"]),
        (&json!(4096), &json!(4096))
    );
    assert!(
        words(read, "statement").contains("as holes")
            && !words(read, "statement").contains("Read ")
    );
    scratch.patch("d.img", 100_000_003 * 512, b"x");
    scratch
        .run("nullproof verify d.img --coverage 0.1")
        .exits(1)
        .says("1 sector, at LBA 100000003");
}

#[test]
fn a_later_sample_reads_what_an_earlier_read_back_found() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 64 * MIB);
    scratch.patch("d.img", 70_001 * 512, b"x");
    let device = scratch.attach("d.img", "");
    scratch.run(&format!("nullproof verify {device} --mode full")).exits(1);
    let sample = format!("nullproof verify {device} --mode sampled --coverage 0.01");
    scratch.run(&sample).exits(1).says("at LBA 70001");
    scratch.ok(&format!("nullproof erase {device} --yes && {sample}"));
    assert_eq!(scratch.ok("ls state/journal").stdout, "");
}

/// Serves a disk of 16 MiB whose methods are these lines of Python. `data` holds its bytes.
fn serve_python(scratch: &Scratch, pread: &str, pwrite: &str) -> crate::support::Process {
    scratch.write(
        "disk.py",
        format!(
            "import socket, struct\ndata = bytearray(b'secret..' * (2 << 20))\n\
             def pread(at, n): {pread}\ndef pwrite(at, new): {pwrite}\n\
             s = socket.socket(socket.AF_UNIX); s.bind('s'); s.listen(); open('ready', 'w')\n\
             c = s.accept()[0]; read = c.makefile('rb').read\n\
             c.sendall(b'NBDMAGICIHAVEOPT\\0\\0'); read(4)\n\
             read(struct.unpack('>QII', read(16))[2]); c.sendall(struct.pack('>QH', len(data), 5) + bytes(124))\n\
             while len(h := read(28)) == 28:\n \
               _, _, kind, cookie, at, n = struct.unpack('>IHHQQI', h)\n \
               if kind == 1: pwrite(at, read(n))\n \
               c.sendall(struct.pack('>IIQ', 0x67446698, 0, cookie) + (pread(at, n) if kind == 0 else b''))\n"
        ),
    );
    let server = scratch.spawn("python3 disk.py 2>python.log");
    wait_for("the export", || scratch.path("ready").exists());
    server
}

#[test]
fn an_overwrite_passes_only_on_the_zeros_that_it_wrote() {
    needs!("python3");
    let scratch = Scratch::new();
    let dying = "data[at:at + len(new)] = new if any(new) else b'\\xff' * len(new)";
    let _export = serve_python(&scratch, "return bytes(data[at:at + n])", dying);
    scratch.run(&format!("nullproof erase {EXPORT} --yes")).exits(1).says("the pattern ff");
}

#[test]
fn a_disk_that_wraps_around_does_not_pass() {
    needs!("python3");
    for real in [4 * MIB, 9_999 * 512, 15 * MIB] {
        let scratch = Scratch::new();
        let pread = format!(
            "return b''.join(data[o % {real}:o % {real} + 512] for o in range(at, at + n, 512))"
        );
        let pwrite = format!(
            "[data.__setitem__(slice((at + o) % {real}, (at + o) % {real} + 512), new[o:o + 512]) for o in range(0, len(new), 512)]"
        );
        let _export = serve_python(&scratch, &pread, &pwrite);
        scratch.run(&format!("nullproof erase {EXPORT} --yes")).exits(4).says("capacity is fake");
    }
}

#[test]
fn a_batch_reserves_the_room_for_its_fingerprints() {
    needs!("root");
    let scratch = Scratch::new();
    let _state = scratch.mount("-t tmpfs -o size=7M none", "state");
    for name in ["a.img", "b.img"] {
        scratch.sparse_image(name, 128 * MIB);
        scratch.ok(&format!("nullproof emulate {name}"));
    }
    let ran = scratch.run("nullproof erase a.img b.img --yes --method sanitize-block");
    ran.exits(3).says("passed: a.img").says("of fingerprints");
}

#[test]
fn a_run_holds_a_sleep_inhibitor_and_lets_it_go() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 64 * MIB);
    scratch.write("systemd-inhibit", "#!/bin/sh\necho \"$$ $*\" >asked\nexec cat\n");
    scratch.ok("chmod +x systemd-inhibit");
    let mut erase =
        scratch.spawn("env PATH=$PWD:$PATH nullproof erase d.img --yes --rate 4K >log 2>&1");
    wait_for("the inhibitor", || scratch.holds("asked", "--what=sleep"));
    erase.signal(Signal::TERM);
    erase.wait();
    scratch.ok("! kill -0 $(cut -d' ' -f1 asked)");
}

#[test]
fn a_run_that_ends_before_its_erase_names_no_technique() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 8 * MIB);
    scratch.ok("nullproof emulate d.img");
    let mut erase =
        scratch.spawn("nullproof erase d.img --yes --method security-enhanced --rate 4K >log 2>&1");
    wait_for("the journal", || scratch.run("ls state/journal/*.json").code == Some(0));
    erase.signal(Signal::KILL);
    erase.wait();
    scratch.ok("nullproof recover d.img --report r.json");
    assert_eq!(scratch.json("r.json")["erase"]["technique"], Value::Null);
    scratch
        .run("nullproof check r.json --signers state/allowed_signers")
        .says("No erase on record");
}

#[test]
fn part_of_a_sector_at_the_end_of_a_device_is_out_of_scope() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB + 2048);
    let device = scratch.attach("d.img", "-b 4096");
    let report = scratch.ok(&format!("nullproof erase {device} --yes --json")).json();
    assert_eq!(report["verification"]["sectors_in_scope"], 256);
    assert!(words(&report, "limits").contains("2048 bytes that fill no sector"));
}

#[test]
fn a_refused_dump_removes_no_limit() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch.ok("nullproof emulate d.img --dco 100");
    let disk = || scratch.ok("nullproof inspect d.img --json").json();
    let before = disk();
    scratch.run("nullproof dump d.img --lba 2048 --restore-dco").exits(3).says("past the last");
    assert_eq!(disk(), before);
}

#[test]
fn a_sample_of_an_image_without_witnesses_is_not_called_full() {
    needs!("qemu-img");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -q -f vdi d.vdi 64M");
    let report =
        scratch.ok("nullproof erase d.vdi --format vdi --yes --json --mode sampled").json();
    let is_full = report["verification"]["mode"] == "full";
    assert!(words(&report, "limit_codes").contains("no-witnesses"));
    assert_eq!(words(&report, "limits").contains("therefore full"), is_full);
}

#[test]
fn check_against_has_the_doubts_of_a_read_back() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 4 * MIB);
    scratch.ok("nullproof emulate d.img && nullproof erase d.img --yes --report r.json");
    let check = |target: &str| {
        scratch.run(&format!(
            "nullproof check r.json --signers state/allowed_signers --against {target}"
        ))
    };
    check(&scratch.attach("d.img", "").to_string()).exits(0);
    scratch.ok("nullproof emulate d.img --fault no-native-max");
    check("d.img").exits(4).says("Native MAX");
}

#[test]
fn a_report_under_a_later_table_of_methods_is_not_confirmed() {
    needs!("jq", "ssh-keygen");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch.ok("nullproof erase d.img --yes --report r.json");
    let check = |change: &str| {
        scratch.run(&format!(
            "jq '{change} | .erase.category = \"purge\"' r.json > x.json && rm -f x.json.sig && \
             ssh-keygen -q -Y sign -n nullproof -f state/signing_key x.json && \
             nullproof check x.json --signers state/allowed_signers"
        ))
    };
    check(".tool.rules = 2").exits(4).says("table 2");
    check("del(.tool.rules)").exits(1).says("category");
}

#[test]
fn a_full_state_folder_leaves_no_pass_in_the_history() {
    needs!("root");
    let scratch = Scratch::new();
    let _state = scratch.mount("-t tmpfs -o size=512k none", "state");
    scratch.marked_image("d.img", MIB);
    scratch.ok("nullproof erase d.img --yes");
    // The history's last page has room for the entry, and nothing has room for the report.
    let _export = scratch
        .serve_by_script("test $3 -lt 524288 || cat /dev/zero >>state/ballast 2>/dev/null", ":");
    let report = scratch.run(&format!("nullproof verify {EXPORT} --json")).exits(4).json();
    assert_eq!(report["reason_codes"], json!(["not-stored"]));
    let history = String::from_utf8(scratch.read("state/history.jsonl")).unwrap();
    let mut entries = history.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert!(!entries.any(|it| it["id"] == report["id"] && it["verdict"] == "passed"));
}
