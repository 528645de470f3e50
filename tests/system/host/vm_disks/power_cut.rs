//! Records every change to a qcow2 image, and replays the record up to each point as a kill or a
//! power cut would leave it. `qemu-img` judges the result.

use rustix::process::{Pid, Signal, kill_process};

use crate::host::qcow2::{ERASE, EXPORT, assert_empty};
use crate::support::{MIB, Scratch, wait_for};

const RECORD: &str = "strace -f -z -qq -xx -s 4194304 -o log -P disk -e signal=none \
    -e trace=pwrite64,pwritev2,write,fallocate,ftruncate,fdatasync,fsync";

enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
    Sync,
}

fn recorded(scratch: &Scratch) -> Vec<Change> {
    let change = |line: &str| {
        let (call, arguments) = line.rsplit_once(')').unwrap().0.split_once('(').unwrap();
        match (call.split(' ').next_back().unwrap(), &arguments.split(", ").collect::<Vec<_>>()[..])
        {
            ("pwrite64", [_, data, _, offset]) => {
                let data = hex::decode(data.trim_matches('"').replace("\\x", "")).unwrap();
                Change::Write(offset.parse().unwrap(), data)
            }
            ("fallocate", [_, mode, offset, length]) if mode.contains("PUNCH_HOLE") => {
                Change::Write(offset.parse().unwrap(), vec![0; length.parse().unwrap()])
            }
            ("ftruncate", [_, length]) => Change::Resize(length.parse().unwrap()),
            ("fdatasync" | "fsync", _) => Change::Sync,
            _ => panic!("cannot replay {call}"),
        }
    };
    // strace also prints a call that a thread's end cut off, which has no result.
    let has_result =
        |line: &&str| line.rsplit_once(" = ").is_some_and(|(_, it)| it.parse::<u64>().is_ok());
    String::from_utf8(scratch.read("log")).unwrap().lines().filter(has_result).map(change).collect()
}

/// `lands` decides for each sector, and for each change of length.
fn apply(image: &mut Vec<u8>, change: &Change, lands: &mut dyn FnMut() -> bool) {
    match change {
        Change::Write(offset, data) => {
            let (mut at, mut rest) = (*offset, &data[..]);
            while !rest.is_empty() {
                let part = rest.split_off(..rest.len().min(512 - at % 512)).unwrap();
                if lands() {
                    if image.len() < at + part.len() {
                        image.extend(vec![0; at + part.len() - image.len()]);
                    }
                    image[at..][..part.len()].copy_from_slice(part);
                }
                at += part.len();
            }
        }
        Change::Resize(length) if lands() => image.resize(*length, 0),
        _ => {}
    }
}

/// Puts each state in `disk`, checks it and calls `judge`. Gives the number of states.
fn replay(scratch: &Scratch, original: Vec<u8>, mut judge: impl FnMut(&str)) -> usize {
    let (changes, finished) = (recorded(scratch), scratch.read("disk"));
    let (mut rng, mut durable, mut synced, mut states) =
        (fastrand::Rng::with_seed(1), original, 0, 0);
    for (cut, change) in changes.iter().enumerate() {
        let pending = &changes[synced..cut + 1];
        if matches!(change, Change::Sync) {
            pending.iter().for_each(|change| apply(&mut durable, change, &mut || true));
            synced = cut + 1;
            continue;
        }
        // A kill keeps every write. A power cut may keep only the last, or any mix of sectors.
        for kept in ["all", "last", "some"] {
            let mut image = durable.clone();
            for change in if kept == "last" { &changes[cut..=cut] } else { pending } {
                apply(&mut image, change, &mut || kept != "some" || rng.bool());
            }
            scratch.write("disk", image);
            let (check, state) = (scratch.run("qemu-img check disk"), format!("{kept} at {cut}"));
            // 3 means leaked clusters, which do no harm.
            assert!(matches!(check.code, Some(0 | 3)), "{state}: {check:#?}");
            if kept == "some" {
                judge(&state);
            }
            states += 1;
        }
    }
    assert!(durable == finished, "the record misses a change");
    states
}

#[test]
fn a_cut_at_any_point_of_serving_leaves_leaks_at_most() {
    needs!("qemu-img", "qemu-io", "strace");
    let scratch = Scratch::new();
    // With these sizes the refcount table counts 2 MiB, and the file has almost reached that.
    scratch.ok("qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 disk 3M");
    scratch.ok("qemu-io -c 'write -P 1 0 2k' disk && qemu-img snapshot -c s disk");
    scratch
        .ok("qemu-io -c 'write -c -P 2 32k 2k' -c 'write -P 3 64k 1k' -c 'write -z 64k 1k' disk");
    scratch.ok("qemu-io -c 'write -P 4 1M 1945k' disk && qemu-img convert -O raw disk old");
    let original = scratch.read("disk");
    // Each sector is written once: over a snapshot, compressed and flagged clusters, and new ones.
    let work = "qemu-io -t writeback -f raw -c 'write -P 5 100 600' -c 'write -z -u 1k 1k' \
        -c 'write -P 6 32k 2k' -c 'write -P 7 64k 512' -c flush -c 'write -P 8 128k 8k' -c flush \
        -c 'write -P 9 256k 33k' -c flush";
    let serve = "nullproof serve disk --format qcow2 --socket nbd.sock --control ctl.sock";
    let mut tracer = scratch.spawn(&format!("{RECORD} sh -c 'echo $$ >pid; exec {serve}' 2>>err"));
    wait_for("the server", || scratch.path("ctl.sock").exists());
    let worked = scratch.run(&format!("{work} {EXPORT}"));
    let server = Pid::from_raw(scratch.ok("cat pid").stdout.trim().parse().unwrap());
    kill_process(server.unwrap(), Signal::TERM).unwrap();
    tracer.wait();
    worked.exits(0);
    scratch.ok(&format!("cp old new && {work} new && qemu-img compare -F raw disk new"));
    scratch.ok("qemu-img check disk");
    assert!(scratch.read("disk")[48..56] != original[48..56], "the refcount table did not move");

    let (old, new) = (scratch.read("old"), scratch.read("new"));
    let states = replay(&scratch, original, |state| {
        scratch.ok("qemu-img convert -f qcow2 -O raw disk view");
        let view = scratch.read("view");
        let mut sectors = view.chunks(512).zip(old.chunks(512).zip(new.chunks(512)));
        assert!(sectors.all(|(seen, (old, new))| seen == old || seen == new), "{state}");
    });
    assert!(states > 200);
}

#[test]
fn a_cut_at_any_point_of_an_erase_leaves_an_image_that_a_second_erase_finishes() {
    needs!("qemu-img", "qemu-nbd", "strace");
    // The first takes witnesses, so it is small enough to take few.
    for (options, size) in [("cluster_size=512", 16 << 10), ("extended_l2=on", MIB)] {
        let scratch = Scratch::new();
        scratch.marked_image("marked", size);
        scratch.ok(&format!("qemu-img convert -O qcow2 -o {options} marked disk"));
        scratch.ok("qemu-img snapshot -c s disk");
        let original = scratch.read("disk");
        scratch.ok(&format!("{RECORD} -b execve {ERASE}"));
        let states = replay(&scratch, original, |_| {
            scratch.ok(&format!("rm -r state && {ERASE}"));
            assert_empty(&scratch, "disk", size);
        });
        assert!(states > 20);
    }
}
