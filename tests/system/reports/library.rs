//! The library's check of a report, and builds without the default features.

use nullproof::{ErrorKind, Verdict, check};

use crate::support::{MIB, Scratch};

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
