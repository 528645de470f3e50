//! The library's builder and its check of a report, and builds without the default features.

use std::sync::{Arc, Mutex};

use nullproof::{Category, Digest, ErrorKind, Method, Mode, Step, Target, Verdict, check};

use crate::support::{MIB, Scratch};

fn target(scratch: &Scratch) -> Target {
    Target::new(scratch.path("a.img")).state_dir(scratch.path("state"))
}

#[test]
fn a_program_plans_and_erases_with_its_own_key() {
    needs!("ssh-keygen");
    let scratch = Scratch::new();
    scratch.marked_image("a.img", MIB);
    scratch.ok("ssh-keygen -t ecdsa -a 2 -N secret -f key && echo \"lab $(cat key.pub)\" >signers");
    let (before, steps) = (scratch.read("a.img"), Arc::new(Mutex::new(Vec::new())));
    let keyed = || target(&scratch).key(scratch.path("key"));

    let plan = keyed().passphrase("secret").plan(Method::Auto).unwrap();
    assert_eq!((plan.category, plan.mode), (Some(Category::Clear), Mode::Full));
    let serial = &plan.disk.serial;
    assert_eq!(keyed().erase(plan.method, serial).unwrap_err().kind(), ErrorKind::Refused);
    assert!(scratch.read("a.img") == before && !scratch.path("state").exists());

    let noted = steps.clone();
    let target = keyed().passphrase("secret").digests([Digest::Sha256]).rate(64 * MIB);
    let target = target.on_step(move |step| noted.lock().unwrap().push(step));
    let signed = target.erase_signed(plan.method, serial).unwrap();
    assert!(steps.lock().unwrap().ends_with(&[Step::Verify, Step::Finish]));
    let sum = signed.report.verification.sha256.as_deref().unwrap();
    scratch.ok("sha256sum a.img").says(sum);
    assert_eq!(std::fs::read(signed.path.unwrap()).unwrap(), signed.bytes);
    scratch.write("r.json", &signed.bytes);
    scratch.write("r.sig", signed.signature.unwrap());
    scratch.ok("ssh-keygen -Y verify -f signers -I lab -n nullproof -s r.sig < r.json");
}

#[test]
fn a_program_sets_the_read_back_and_sees_the_quarantine() {
    let scratch = Scratch::new();
    scratch.write("a.img", [0xAA, 0x55].repeat(32 << 20));
    let sample = |percent| target(&scratch).mode(Mode::Sampled).coverage(percent);
    let [less, more] =
        [10.0, 60.0].map(|it| sample(it).expect_fill([0xAA, 0x55]).verify().unwrap());
    assert_eq!([less.verdict, more.verdict], [Verdict::Passed; 2]);
    assert!(less.verification.sectors_read < more.verification.sectors_read);
    for wrong in [
        sample(0.0),
        sample(f64::NAN),
        sample(1.0).digests([Digest::Md5]),
        target(&scratch).expect_fill([]),
        target(&scratch).rate(1),
    ] {
        assert_eq!(wrong.verify().unwrap_err().kind(), ErrorKind::Usage);
    }

    scratch.marked_image("a.img", MIB);
    scratch.ok("nullproof emulate a.img --fault noop-erase");
    let (target, mut seen) = (target(&scratch), Vec::new());
    for method in [Method::Security, Method::Overwrite] {
        let verdict = target.erase(method, &target.inspect().unwrap().serial).unwrap().verdict;
        seen.push((verdict, target.is_quarantined().unwrap()));
    }
    assert_eq!(seen, [(Verdict::Failed, true), (Verdict::Passed, false)]);
}

#[test]
fn check_gives_only_a_report_that_is_intact_and_from_a_trusted_key() {
    let scratch = Scratch::new();
    scratch.marked_image("a.img", MIB);
    scratch.run("nullproof verify a.img --report failed.json").exits(1);
    scratch.ok("nullproof erase a.img --yes --report passed.json --render pdf");
    scratch.ok("nullproof verify a.img --state-dir other --report stranger.json");
    scratch.ok("nullproof render failed.json passed.json --output both.pdf");
    scratch.ok("sed 's/\"failed\"/\"passed\"/' failed.json >forged.json");
    scratch.ok("cp failed.json.sig forged.json.sig && cp passed.json unsigned.json");
    for (file, expected) in [
        ("passed.json", Ok(Verdict::Passed)),
        ("passed.pdf", Ok(Verdict::Passed)),
        ("failed.json", Ok(Verdict::Failed)),
        ("stranger.json", Err(ErrorKind::Inconclusive)),
        ("forged.json", Err(ErrorKind::Failed)),
        ("unsigned.json", Err(ErrorKind::Failed)),
        ("missing.json", Err(ErrorKind::Failed)),
        ("both.pdf", Err(ErrorKind::Usage)),
    ] {
        let checked = check(scratch.path(file), scratch.path("state/allowed_signers"));
        let outcome = checked.map(|report| report.verdict).map_err(|error| error.kind());
        assert_eq!(outcome, expected, "{file}");
    }
}

#[test]
fn each_feature_alone_brings_its_crates() {
    let manifest = concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml");
    let crates = [("server", "tokio"), ("render", "krilla"), ("tui", "ratatui")];
    for chosen in ["", "server", "render", "tui"] {
        let tree = Scratch::new().ok(&format!(
            "{} tree --manifest-path '{manifest}' --locked --edges normal --prefix none \
             --no-default-features --features '{chosen}'",
            env!("CARGO")
        ));
        for (feature, name) in crates {
            let is_built = tree.stdout.lines().any(|line| line.starts_with(name));
            assert_eq!(is_built, feature == chosen, "{name} with {chosen:?}");
        }
    }
}
