//! Erases a scratch image with the library: `cargo run --example library`.

use nullproof::{Method, Mode, Target, Verdict};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let image = scratch.path().join("disk.img");
    std::fs::write(&image, vec![0x5E; 8 << 20])?;

    let (state, copy) = (scratch.path().join("state"), scratch.path().join("report.json"));
    let target = Target::new(&image).state_dir(&state).report_to(&copy).mode(Mode::Full);
    assert_eq!(target.verify()?.verdict, Verdict::Failed);

    let disk = target.inspect()?;
    let report = target.erase(Method::Auto, &disk.serial)?;
    assert_eq!(report.verdict, Verdict::Passed);
    println!("{}", report.verification.statement);

    // What an auditor does, with the report and the keys that they trust.
    let checked = nullproof::check(&copy, state.join("allowed_signers"))?;
    assert_eq!((checked.id, checked.verdict), (report.id, Verdict::Passed));
    Ok(())
}
