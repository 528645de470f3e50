//! E01, Ex01, split and rescued images, against libewf's tools, GNU split and GNU ddrescue.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{MIB, Ran, Scratch, wait_for};

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/ewf");

/// `disk.dd`: noise, zeros and text, which are each stored another way. It ends inside a chunk.
fn mixed_disk() -> Scratch {
    let (scratch, mut rng) = (Scratch::new(), fastrand::Rng::with_seed(4));
    let noise = Vec::from_iter((0..3 * MIB / 2).map(|_| rng.u8(..)));
    scratch.write("disk.dd", [noise, vec![0; MIB as usize], b"exhibit ".repeat(33_280)].concat());
    scratch
}

fn blank_disk(bytes: u64) -> Scratch {
    let scratch = Scratch::new();
    scratch.sparse_image("disk.dd", bytes);
    scratch
}

/// Makes `NAME.E01` and more segments, of 1 MiB each.
fn acquire(scratch: &Scratch, name: &str, options: &str) {
    scratch.ok(&format!("ewfacquire -u -q -S 1048576 {options} -t $PWD/{name} $PWD/disk.dd"));
}

fn verify(scratch: &Scratch, first: &str) -> Ran {
    scratch.run(&format!("nullproof verify {first} --format ewf --json"))
}

fn sum(scratch: &Scratch, program: &str) -> String {
    scratch.ok(&format!("{program} disk.dd")).stdout.split(' ').next().unwrap().into()
}

fn has_code(report: &Value, code: &str) -> bool {
    ["reason_codes", "limit_codes"]
        .iter()
        .any(|it| report[it].as_array().unwrap().contains(&code.into()))
}

fn adler32(bytes: &[u8]) -> [u8; 4] {
    simd_adler32::adler32(&bytes).to_le_bytes()
}

/// Where the body of the first E01 section of this kind starts.
fn body_of(segment: &[u8], kind: &str) -> usize {
    let name = format!("{kind:\0<16}");
    segment.windows(16).position(|it| it == name.as_bytes()).unwrap() + 76
}

/// Changes `length` bytes of a section's body, and makes the checksum after them agree.
fn forge(scratch: &Scratch, file: &str, kind: &str, length: usize, edit: impl Fn(&mut [u8])) {
    let mut segment = scratch.read(file);
    let at = body_of(&segment, kind);
    let (body, rest) = segment[at..].split_at_mut(length);
    edit(body);
    rest[..4].copy_from_slice(&adler32(body));
    scratch.write(file, segment);
}

#[test]
fn each_kind_of_e01_gives_the_disk_that_was_acquired() {
    needs!("ewfacquire");
    let scratch = mixed_disk();
    let kinds = [
        "-f encase6 -c none -d sha1",
        "-f encase7 -c best -b 16",
        "-f encase6 -c fast -b 4096",
        "-f encase5 -c empty-block -P 4096",
        "-f encase1",
        "-f ftk -c fast",
        "-f smart -c fast",
        "-f ewfx -c fast",
    ];
    for (options, name) in kinds.into_iter().zip('a'..) {
        acquire(&scratch, &name.to_string(), options);
        let report = verify(&scratch, &format!("{name}.?01")).exits(1).json();
        assert_eq!(report["verification"]["md5"], sum(&scratch, "md5sum"), "{options}");
        assert_eq!(report["disk"]["stored_hashes"]["md5"], report["verification"]["md5"]);
        assert_eq!(report["reason_codes"], json!(["residue"]), "{options}");
    }
    scratch
        .ok("nullproof inspect a.E01 --format ewf")
        .says("a.E03")
        .says(&sum(&scratch, "sha1sum"));
    scratch.ok("nullproof dump c.E01 --format ewf --lba 5120").says("|exhibit exhibit |");
    scratch.run("nullproof verify a.E01").exits(3).says("--format ewf");
    verify(&scratch, "a.E02").exits(3).says("not the first segment");
    verify(&scratch, "disk.dd").exits(3).says("does not start like an E01");
}

/// Debian's libewf cannot write Ex01. The README beside the samples says what they hold.
#[test]
fn ex01_is_read_in_each_compression() {
    let scratch = Scratch::new();
    scratch.ok(&format!("cp '{SAMPLES}'/* ."));
    for first in ["zlib.Ex01", "bzip2.Ex01", "plain.Ex01"] {
        let report = verify(&scratch, first).exits(1).json();
        assert_eq!(report["reason_codes"], json!(["residue"]), "{first}");
        assert_eq!(report["verification"]["residue"], json!([{"lba": 17, "sectors": 31}]));
        assert_eq!(report["verification"]["sha1"], report["disk"]["stored_hashes"]["sha1"]);
        assert!(report["verification"]["sha1"].is_string());
    }
    scratch.ok("mv plain.Ex02 away");
    verify(&scratch, "plain.Ex01").exits(3).says("plain.Ex02 is missing");
}

#[test]
fn what_the_imager_could_not_read_is_unreadable() {
    let scratch = Scratch::new();
    for first in ["errors.E01", "errors.Ex01"] {
        let first = format!("'{SAMPLES}/{first}'");
        let report = verify(&scratch, &first).exits(4).json();
        let runs = json!([{"lba": 100, "sectors": 7}, {"lba": 108, "sectors": 300}]);
        assert_eq!(report["verification"]["unreadable"], runs);
        assert_eq!(report["disk"]["unreached"][0]["kind"], "never-read");
        let dump = format!("nullproof dump {first} --format ewf --lba 106 --sectors 2");
        scratch.run(&dump).exits(4).says("LBA 106 cannot be read: the imager did not read it");
    }
}

#[test]
fn a_set_that_is_not_whole_is_refused() {
    needs!("ewfacquire");
    let scratch = blank_disk(3 * MIB);
    acquire(&scratch, "whole", "-c none");
    // Debian's ewfacquire gives no set an identifier.
    scratch.ok("cp whole.E02 other.E02");
    forge(&scratch, "other.E02", "data", 1048, |volume| volume[64] = 1);
    verify(&scratch, "whole.E01").exits(0);
    for (damage, why) in [
        ("rm ev.E02", "ev.E02 is missing"),
        ("rm ev.E04", "ev.E04 is missing"),
        ("truncate -s 500000 ev.E03", "cut short"),
        ("cp ev.E03 ev.E02", "not segment 2"),
        ("cp other.E02 ev.E02", "another acquisition"),
        ("rm ev.E02 && mkfifo ev.E02", "not a regular file"),
    ] {
        scratch.ok(&format!("rm -f ev.*; for f in whole.*; do cp $f ev.${{f#*.}}; done; {damage}"));
        verify(&scratch, "ev.E01").exits(3).says(why);
    }
}

#[test]
fn a_bad_chunk_is_unreadable_and_the_rest_is_judged() {
    needs!("ewfacquire", "ewfverify");
    for compression in ["none", "fast"] {
        let scratch = blank_disk(MIB / 2);
        acquire(&scratch, "ev", &format!("-c {compression}"));
        let chunk = body_of(&scratch.read("ev.E01"), "sectors");
        scratch.patch("ev.E01", chunk as u64 + 2, b"x");
        scratch.run("ewfverify -q ev.E01").says("at sector(s): 0 - 63");
        let read = verify(&scratch, "ev.E01").exits(4).json()["verification"].take();
        assert_eq!(read["unreadable"], json!([{"lba": 0, "sectors": 64}]));
        assert_eq!(read["sectors_read"], 1024 - 64);
    }
}

#[test]
fn a_damaged_table_gives_way_to_its_mirror_and_then_hides_nothing() {
    needs!("ewfacquire");
    let scratch = blank_disk(MIB / 2);
    scratch.patch("disk.dd", 0, b"data");
    acquire(&scratch, "ev", "-c none");
    for (table, code) in [("table", 1), ("table2", 4)] {
        // The first entry now leads to the second chunk, which is intact and blank.
        let (segment, entries) = (scratch.read("ev.E01"), |it: &[u8]| body_of(it, table) + 24);
        scratch.patch("ev.E01", entries(&segment) as u64, &segment[entries(&segment) + 4..][..8]);
        verify(&scratch, "ev.E01").exits(code);
    }
}

#[test]
fn a_stored_hash_that_differs_rules_out_a_pass() {
    needs!("ewfacquire", "ewfverify");
    let scratch = blank_disk(MIB / 2);
    scratch.patch("disk.dd", 0, b"data");
    acquire(&scratch, "ev", "-c none");
    forge(&scratch, "ev.E01", "sectors", 32_768, |chunk| chunk.fill(0));
    assert_ne!(scratch.run("ewfverify -q ev.E01").code, Some(0));
    assert!(has_code(&verify(&scratch, "ev.E01").exits(4).json(), "stored-hash-differs"));

    scratch.ok("truncate -s 0 disk.dd && truncate -s 512K disk.dd");
    scratch.ok("nullproof verify disk.dd --report raw.json");
    let check = "nullproof check raw.json --signers state/allowed_signers --as-copy --format ewf";
    scratch.run(&format!("{check} --against ev.E01")).exits(4).says("stores the MD5");
    acquire(&scratch, "sha", "-c none -d sha1");
    scratch.ok(&format!("{check} --against sha.E01"));
    forge(&scratch, "sha.E01", "digest", 76, |digest| digest[16] ^= 1);
    verify(&scratch, "sha.E01").exits(4).says("stores the SHA-1");
}

#[test]
fn no_damage_makes_a_set_with_data_pass_or_panic() {
    needs!("ewfacquire");
    let scratch = blank_disk(128 << 10);
    scratch.patch("disk.dd", 40_000, b"data");
    acquire(&scratch, "ev", "-c fast");
    scratch.ok(&format!("cp '{SAMPLES}/zlib.Ex01' ev.Ex01"));
    let mut rng = fastrand::Rng::with_seed(9);
    for (whole, name) in [("ev.E01", "bad.E01"), ("ev.Ex01", "bad.Ex01")].repeat(30) {
        let mut bytes = scratch.read(whole);
        let at = rng.usize(..bytes.len());
        if rng.bool() {
            bytes.truncate(at)
        } else {
            bytes[at] ^= rng.u8(1..)
        }
        scratch.write(name, bytes);
        let ran = verify(&scratch, name);
        assert!(matches!(ran.code, Some(1 | 3 | 4)), "{name} at {at}: {ran:?}");
    }
}

#[test]
fn evidence_is_served_only_for_reading_and_never_erased() {
    needs!("ewfacquire", "nbdcopy");
    let scratch = mixed_disk();
    acquire(&scratch, "ev", "-c fast");
    scratch.ok("split -d -b 1000001 disk.dd ev. && md5sum ev.* >sums");
    for target in ["ev.E01 --format ewf", "ev.00 --format split"] {
        for command in ["erase --yes ", "serve --socket nbd.sock vm="] {
            scratch.run(&format!("nullproof {command}{target}")).exits(3).says("never written");
        }
        let _server = scratch.serve(&format!("vm={target} --read-only"));
        scratch.ok("nbdcopy 'nbd+unix:///vm?socket=nbd.sock' - | cmp - disk.dd");
        scratch.run("nullproof erase --control ctl.sock vm --yes").exits(3);
    }
    scratch.ok("md5sum -c sums");
}

/// The sections of an E01 that holds `tables` times 2 GiB of zeros.
fn huge_e01(tables: u64) -> Vec<u8> {
    const CHUNKS: u32 = 65_536;
    let summed = |body: &[u8]| [body, &adler32(body)].concat();
    let mut file = b"EVF\x09\x0D\x0A\xFF\0\x01\x01\0\0\0".to_vec();
    let mut add = |kind: &str, body: &[u8]| {
        let (at, size) = (file.len() as u64, 76 + body.len() as u64);
        let place = [at + size, size, 0, 0, 0, 0, 0].map(u64::to_le_bytes).concat();
        file.extend(summed(&[format!("{kind:\0<16}").as_bytes(), &place].concat()));
        file.extend(body);
        at + 76
    };
    let mut volume = [1, tables as u32 * CHUNKS, 64, 512].map(u32::to_le_bytes).concat();
    volume.extend((tables * u64::from(CHUNKS) * 64).to_le_bytes());
    volume.resize(1048, 0);
    add("volume", &summed(&volume));
    let chunk = miniz_oxide::deflate::compress_to_vec_zlib(&[0; 32_768], 9);
    let offsets = (0..CHUNKS).map(|index| (1 << 31) | (index * chunk.len() as u32));
    let entries = summed(&Vec::from_iter(offsets.flat_map(u32::to_le_bytes)));
    // Every table leads to the same chunks, which keeps the file small.
    let base = add("sectors", &chunk.repeat(CHUNKS as usize));
    let header =
        summed(&[&u64::from(CHUNKS).to_le_bytes(), &base.to_le_bytes()[..], &[0; 4]].concat());
    let table = [header, entries].concat();
    for _ in 0..tables {
        add("table", &table);
    }
    add("done", &[]);
    file
}

#[test]
fn a_tebibyte_takes_under_64_mib() {
    needs!("python3");
    let scratch = Scratch::new();
    scratch.write("ev.E01", huge_e01(512));
    scratch.write(
        "peak.py",
        "import resource, subprocess, sys\nsubprocess.run(sys.argv[1:], check=True)\n\
         print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=open('peak', 'w'))",
    );
    let verify = "nullproof verify ev.E01 --format ewf --coverage 0.01 --json";
    let report = scratch.ok(&format!("python3 peak.py {verify}")).json();
    assert_eq!(report["verification"]["bytes_in_scope"], 1_u64 << 40);
    assert!(has_code(&report, "no-stored-hash"));
    let peak = scratch.json("peak").as_u64().unwrap();
    // A test build's own code takes more than the other 32 MiB, so the growth is what counts.
    scratch.ok("truncate -s 1M small.img && python3 peak.py nullproof verify small.img");
    assert!(peak < scratch.json("peak").as_u64().unwrap() + (32 << 10), "{peak} KiB");
}

#[test]
fn a_split_image_is_all_its_segments_with_few_descriptors() {
    let scratch = mixed_disk();
    for (options, first) in [("-b 9001 -d", "ev.00"), ("-n 7 -a 3", "ev.aaa")] {
        scratch.ok(&format!("rm -f ev.*; split {options} disk.dd ev."));
        let verify = format!("nullproof verify {first} --format split --digest md5 --json");
        let report = scratch.run(&format!("ulimit -n 128; {verify}")).exits(1).json();
        assert_eq!(report["verification"]["md5"], sum(&scratch, "md5sum"));
        assert_eq!(report["reason_codes"], json!(["residue"]));
        assert!(has_code(&report, "last-segment-assumed"));
    }
    let verify =
        |name: &str| scratch.run(&format!("nullproof verify {name} --format split")).exits(3);
    verify("ev.aab").says("name only ev.aaa");
    verify("disk.dd").says("not named like a segment");
    scratch.ok("truncate -s -512 ev.aac");
    verify("ev.aaa").says("ev.aac seems cut short");
    scratch.ok("rm ev.aac");
    verify("ev.aaa").says("ev.aac is missing");
}

#[test]
fn a_segment_that_is_not_held_open_cannot_be_swapped() {
    let scratch = blank_disk(8 * MIB);
    scratch.ok("split -b 128K disk.dd ev.");
    for change in ["cp ev.aa new && mv new ev.cl", "printf x | dd of=ev.ba conv=notrunc"] {
        scratch.write("log", "");
        let verify = "nullproof verify ev.aa --format split --rate 4M";
        let mut run = scratch.spawn(&format!("prlimit --nofile=128 {verify} >log 2>&1"));
        wait_for("the read-back", || scratch.holds("log", "reading back"));
        run.signal(Signal::STOP);
        scratch.ok(change);
        run.signal(Signal::CONT);
        assert!(matches!(run.wait(), Some(1 | 4)), "{change}");
    }
}

#[test]
fn what_ddrescue_could_not_read_is_unreadable() {
    needs!("ddrescue");
    let scratch = blank_disk(4 * MIB);
    // Every other sector of the second MiB is bad, and one between them holds data.
    let bad = (2048..4096).map(|lba| format!("{} 512 {}\n", lba * 512, ["-", "+"][lba % 2]));
    let faults = format!("0 +\n0 1048576 +\n{}2097152 2097152 +\n", String::from_iter(bad));
    scratch.write("faults", faults);
    scratch.ok("ddrescue -q disk.dd good.img good.map");
    scratch.ok("ddrescue -q --sparse --test-mode=faults disk.dd d.img d.map");
    scratch.ok("nullproof verify good.img --mapfile good.map && nullproof verify d.img");
    let verify = "nullproof verify d.img --mapfile d.map --json";
    let report = scratch.run(&format!("{verify} --mode sampled --coverage 0.01")).exits(4).json();
    assert_eq!(report["disk"]["unreached"][0]["kind"], "never-read");
    scratch.patch("d.img", 3001 * 512, b"data");
    let read = scratch.run(verify).exits(1).json()["verification"].take();
    assert_eq!([&read["unreadable_sectors"], &read["residue"][0]["lba"]], [1024, 3001]);

    scratch.run("nullproof dump d.img --mapfile d.map --lba 2048").exits(4).says("did not read");
    scratch.ok("nullproof verify disk.dd --report r.json");
    let check = "nullproof check r.json --signers state/allowed_signers --as-copy";
    scratch.ok(&format!("{check} --against good.img --mapfile good.map"));
    scratch.run(&format!("{check} --against good.img --mapfile d.map")).exits(4);
    scratch.run("nullproof verify good.img d.img --mapfile d.map").exits(2);
    scratch.run("nullproof verify good.img --mapfile d.img").exits(3).says("line 1");
    // A rescue that was stopped early leaves a short image.
    scratch
        .ok("truncate -s 1M d.img && printf '0 ?\\n0 0x100000 +\\n0x100000 0x300000 ?\\n' >d.map");
    scratch.run(verify).exits(4).says("3,145,728 bytes");
}

#[test]
fn a_link_to_the_first_segment_leads_to_the_others() {
    let scratch = blank_disk(MIB);
    scratch.patch("disk.dd", MIB - 4, b"data");
    scratch.ok("mkdir set && split -d -n 2 disk.dd set/d. && ln -s set/d.00 d.00");
    scratch.run("nullproof verify d.00 --format split").exits(1);
}

#[test]
fn a_set_without_an_identifier_says_that_nothing_ties_its_segments() {
    needs!("ewfacquire");
    let scratch = blank_disk(2 * MIB);
    acquire(&scratch, "ev", "-c none -f encase4");
    assert!(has_code(&verify(&scratch, "ev.E01").exits(0).json(), "segments-untied"));
}
