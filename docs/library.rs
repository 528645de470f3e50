//! Erases a scratch image with the library: `cargo run --example library`.

use nullproof::{Method, Mode, Target, Verdict};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let scratch = tempfile::tempdir()?;
    let image = scratch.path().join("disk.img");
    std::fs::write(&image, vec![0x5E; 8 << 20])?;

    let target = Target::new(&image).state_dir(scratch.path().join("state")).mode(Mode::Full);
    assert_eq!(target.verify()?.verdict, Verdict::Failed);

    let disk = target.inspect()?;
    let report = target.erase(Method::Auto, &disk.serial)?;
    assert_eq!(report.verdict, Verdict::Passed);
    println!("{}", report.verification.statement);
    Ok(())
}
