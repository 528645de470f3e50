//! `kill -9` at 200 random moments of erasing, serving and report writing.

use std::io::{Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nbd::client::NbdClient;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::{MIB, Scratch};

const IMAGE_BYTES: u64 = MIB;
const BLOCK: u64 = 4096;

fn drive() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", IMAGE_BYTES);
    scratch.ok("nullproof emulate d.img --hpa 256");
    scratch
}

fn time(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

/// What must hold after any kill. `untouched` is the image as it was before the erase began.
/// Says whether the erase was caught in the act.
fn check_aftermath(scratch: &Scratch, untouched: bool) -> bool {
    let stored = scratch.ok("find . -name '*.json' -o -name '*.nullproof'").stdout;
    for file in stored.lines() {
        assert!(serde_json::from_slice::<Value>(&scratch.read(file)).is_ok(), "{file} is torn");
    }
    if scratch.path("r.json").exists() {
        assert!(scratch.json("r.json")["verdict"] == "passed" && scratch.is_all_zeros("d.img"));
        scratch.ok("nullproof check r.json --signers state/allowed_signers");
    }
    let quarantined = scratch.ok("nullproof recover d.img").stdout.contains("quarantined");
    assert!(
        quarantined || untouched || scratch.path("r.json").exists(),
        "half erased and not quarantined"
    );
    let disk = scratch.ok("nullproof inspect d.img --json").json();
    assert_eq!(
        (&disk["security"]["enabled"], &disk["visible_sectors"]),
        (&false.into(), &1792.into())
    );
    scratch.ok("nullproof history >/dev/null && nullproof release d.img && rm -rf r.json* state/reports/.nullproof-*");
    quarantined
}

#[test]
fn a_killed_erase_strands_nothing_and_tears_nothing() {
    let (scratch, mut rng) = (drive(), fastrand::Rng::with_seed(7));
    let erase = "nullproof erase d.img --yes --report r.json >/dev/null 2>&1";
    let mut span = time(|| drop(scratch.ok(erase)));
    let mut caught = 0;
    for _ in 0..140 {
        scratch.ok("rm -f r.json*");
        scratch.marked_image("d.img", IMAGE_BYTES);
        let before = scratch.read("d.img");
        let mut run = scratch.spawn(erase);
        std::thread::sleep(span.mul_f64(rng.f64()));
        run.signal(Signal::KILL);
        // Keeps about one kill in eight past the end, whatever the machine's speed and load.
        span = span.mul_f64(if run.wait().is_some() { 0.8 } else { 1.03 });
        caught += u32::from(check_aftermath(&scratch, scratch.read("d.img") == before));
    }
    assert!(caught >= 10, "only {caught} kills hit an erase under way");
}

/// Writes and flushes numbered blocks until that fails, and gives the number that were flushed.
fn write_until_cut_off(scratch: &Scratch, connected: impl FnOnce()) -> u64 {
    let mut stream = UnixStream::connect(scratch.path("nbd.sock")).unwrap();
    let export = nbd::client::handshake(&mut stream, b"").unwrap();
    let mut client = NbdClient::new(stream, &export);
    connected();
    let mut write = |number: u64| {
        client.seek(SeekFrom::Start(number * BLOCK % export.size))?;
        client.write_all(&(number + 1).to_le_bytes())?;
        client.flush()
    };
    (0..).find(|&number| write(number).is_err()).unwrap()
}

#[test]
fn a_killed_server_loses_no_flushed_write_and_lets_none_land_after_an_erase() {
    let (scratch, mut rng) = (drive(), fastrand::Rng::with_seed(8));
    let span = time(|| drop(scratch.ok("nullproof erase d.img --yes")));
    for round in 0..60 {
        scratch.marked_image("d.img", IMAGE_BYTES);
        let before = scratch.read("d.img");
        let mut server = scratch.serve("vm=d.img --report-dir reports");
        let erasing = round % 3 != 0;
        let (connected, wait) = std::sync::mpsc::channel();
        let flushed = std::thread::scope(|scope| {
            let writer =
                scope.spawn(|| write_until_cut_off(&scratch, move || connected.send(()).unwrap()));
            wait.recv().unwrap();
            let _client = erasing.then(|| {
                scratch
                    .spawn("nullproof erase --control ctl.sock vm --yes --detach >/dev/null 2>&1")
            });
            std::thread::sleep(span.mul_f64(2.0 * rng.f64()));
            server.signal(Signal::KILL);
            server.wait();
            writer.join().unwrap()
        });
        let image = scratch.read("d.img");
        if let (false, Some(last)) = (erasing, flushed.checked_sub(1)) {
            assert_eq!(image[(last * BLOCK % (1792 * 512)) as usize..][..8], flushed.to_le_bytes());
        }
        scratch.run("for report in reports/*.json; do mv $report r.json && mv $report.sig r.json.sig; done 2>/dev/null; rm -rf reports");
        // The client writes only the first 8 bytes of a block.
        let untouched = image
            .chunks(BLOCK as usize)
            .zip(before.chunks(BLOCK as usize))
            .all(|(now, then)| now[8..] == then[8..]);
        check_aftermath(&scratch, untouched);
    }
}
