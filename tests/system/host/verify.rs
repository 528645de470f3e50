//! `verify` on a target directly.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{MIB, Scratch, wait_for};

#[track_caller]
fn verify(scratch: &Scratch, options: &str, exit: i32) -> Value {
    scratch.run(&format!("nullproof verify d.img --json {options}")).exits(exit).json()["verification"].take()
}

fn blank(bytes: u64) -> Scratch {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", bytes);
    scratch
}

fn b3sum(scratch: &Scratch) -> String {
    scratch.ok("b3sum --no-names d.img").stdout.trim().to_owned()
}

#[test]
fn hashes_that_an_earlier_run_kept_hide_no_residue_and_change_no_digest() {
    needs!("b3sum");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 130 * MIB + 512);
    assert_eq!(verify(&scratch, "", 0)["blake3"], b3sum(&scratch));
    assert_eq!(scratch.read("state/blank-hashes-1").len(), 4096);
    assert_eq!(verify(&scratch, "", 0)["blake3"], b3sum(&scratch));
    scratch.patch("d.img", 77 * MIB + 5, &[1]);
    assert_eq!(verify(&scratch, "", 1)["blake3"], b3sum(&scratch));
    scratch.write("d.img", vec![0xFF; 130 << 20]);
    assert_eq!(verify(&scratch, "--expect ff", 0)["blake3"], b3sum(&scratch));
}

#[test]
fn residue_is_located_to_the_sector_and_the_digest_is_b3sums() {
    needs!("b3sum");
    let scratch = blank(37 * MIB + 123);
    assert_eq!(verify(&scratch, "", 0)["blake3"], b3sum(&scratch));
    scratch.patch("d.img", 2048 * 512 - 1, b"ab");
    scratch.patch("d.img", 37 * MIB + 122, b"c");
    let found = verify(&scratch, "", 1);
    assert_eq!(
        found["residue"],
        json!([{"lba": 2047, "sectors": 2}, {"lba": 75776, "sectors": 1}])
    );
    assert_eq!([&found["residue_sectors"], &found["residue_bytes"]], [3, 3]);
    assert_eq!(found["blake3"], b3sum(&scratch));
    scratch.run("nullproof verify d.img").says(&format!("[.X{}X]", ".".repeat(47)));
    assert_eq!(verify(&scratch, "--fail-fast", 1)["complete"], false);
}

#[test]
fn a_sample_follows_its_seed_and_its_coverage() {
    let scratch = blank(512 * MIB);
    let seeded = format!("--mode sampled --seed {}", "5e".repeat(32));
    let first = verify(&scratch, &seeded, 0);
    assert_eq!(first["transcript"], verify(&scratch, &seeded, 0)["transcript"]);
    assert_eq!(first["blake3"], Value::Null);
    assert!(first["statement"].as_str().unwrap().contains("99% probability"));
    for (options, share) in [("", 0.1), ("--coverage 25", 0.25), ("--coverage 1", 0.01)] {
        let sample = verify(&scratch, &format!("--mode sampled {options}"), 0);
        assert_ne!(sample["seed"], first["seed"]);
        let read =
            sample["sectors_read"].as_f64().unwrap() / sample["sectors_in_scope"].as_f64().unwrap();
        assert!((share..share + 0.005).contains(&read), "{read}");
    }
    for bad in ["--coverage 0", "--coverage 101", "--coverage nan", "--seed 12", "--expect xyz"] {
        scratch.run(&format!("nullproof verify d.img {bad}")).exits(2);
    }
}

#[test]
fn auto_samples_above_64_gib_and_says_what_came_from_the_hole_map() {
    let scratch = blank(1 << 42);
    scratch.patch("d.img", (1 << 42) - 1, b"x");
    let sample = verify(&scratch, "--coverage 1", 1);
    assert_eq!(
        (&sample["mode"], &sample["residue"][0]["lba"]),
        (&json!("sampled"), &json!((1u64 << 33) - 1))
    );
    assert!(sample["hole_bytes"].as_u64().unwrap() > 1 << 35);
}

#[test]
fn an_hpa_is_read_and_put_back_and_a_dco_needs_leave() {
    let scratch = blank(64 * MIB);
    scratch.ok("nullproof emulate d.img --hpa 30000");
    let state = scratch.read("d.img.nullproof");
    scratch.patch("d.img", 101_072 * 512, b"first hidden sector");
    for mode in ["full", "sampled"] {
        assert_eq!(verify(&scratch, &format!("--mode {mode}"), 1)["residue"][0]["lba"], 101_072);
    }
    assert_eq!(scratch.read("d.img.nullproof"), state);

    scratch.ok("nullproof emulate d.img --hpa 1000 --dco 30000");
    assert_eq!(verify(&scratch, "", 4)["sectors_in_scope"], 101_072);
    assert_eq!(verify(&scratch, "--restore-dco", 1)["sectors_in_scope"], 131_072);
    assert_eq!(scratch.ok("nullproof inspect d.img --json").json()["visible_sectors"], 100_072);
}

#[test]
fn unreadable_sectors_are_listed_and_residue_beyond_them_is_still_found() {
    let scratch = blank(8 * MIB);
    scratch.ok("nullproof emulate d.img --fault unreadable=2047+3");
    assert_eq!(verify(&scratch, "", 4)["unreadable"], json!([{"lba": 2047, "sectors": 3}]));
    scratch.patch("d.img", 2050 * 512, b"x");
    assert_eq!(verify(&scratch, "", 1)["residue"][0]["lba"], 2050);
}

#[test]
fn a_resumed_read_back_gives_the_same_digest_and_records_the_gap() {
    needs!("b3sum");
    let scratch = blank(64 * MIB);
    scratch.patch("d.img", 700, b"before the gap");
    for signal in [Signal::INT, Signal::KILL] {
        let mut first =
            scratch.spawn("nullproof verify d.img --rate 2M --digest md5,sha1 >/dev/null 2>&1");
        wait_for("a checkpoint", || scratch.run("ls state/checkpoints/*.json").code == Some(0));
        first.signal(signal);
        assert_ne!(first.wait(), Some(0));
        let report = scratch.run("nullproof verify d.img --resume --json").exits(1).json();
        let resumed = &report["verification"];
        assert_eq!(
            (&resumed["blake3"], &resumed["residue_bytes"]),
            (&json!(b3sum(&scratch)), &json!(14))
        );
        assert_eq!(resumed["md5"], scratch.ok("md5sum d.img").stdout[..32]);
        assert_eq!(resumed["sha1"], scratch.ok("sha1sum d.img").stdout[..40]);
        assert!(resumed["gaps"][0]["sectors_done"].as_u64().unwrap() > 0);
        assert!(report["limits"].to_string().contains("resumed"));
    }
}

#[test]
fn a_checkpoint_is_not_used_after_the_image_has_changed() {
    let scratch = blank(1 << 40);
    let interrupt = |options: &str| {
        let mut run = scratch
            .spawn(&format!("nullproof verify d.img --mode full {options} --json >out 2>log"));
        wait_for("the read-back", || scratch.holds("log", "reading back"));
        run.signal(Signal::INT);
        assert_eq!(run.wait(), Some(4));
        scratch.ok("rm log");
        scratch.json("out")["verification"]["gaps"].as_array().unwrap().len()
    };
    assert_eq!([interrupt(""), interrupt("--resume"), interrupt("--resume")], [0, 1, 2]);
    assert_eq!(interrupt(&format!("--resume --seed {}", "5e".repeat(32))), 0);
    scratch.patch("d.img", 0, b"written in the gap");
    scratch
        .run("nullproof verify d.img --mode full --resume --fail-fast")
        .exits(1)
        .says("has been written to");
}
