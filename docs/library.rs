//! Erases the disk whose serial you give: `cargo run --example library -- disk.img SERIAL [KEY]`.

use std::process::ExitCode;

use nullproof::{Digest, Method, Target, Verdict};

fn main() -> Result<ExitCode, Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let disk = arguments.next().ok_or("name a disk, its serial, and optionally a key")?;
    // The serial comes from a person who has read the label. One that this program had just read
    // from the disk would confirm the wrong disk too.
    let (serial, key) = (arguments.next(), arguments.next());

    let mut target = Target::new(disk).digests([Digest::Sha256]);
    target = target.on_step(|step| println!("Step: {step:?}"));
    if let Some(key) = key {
        target = target.key(key);
    }

    let plan = target.plan(Method::Auto)?;
    plan.steps.iter().chain(&plan.warnings).for_each(|line| println!("Plan: {line}"));
    let Some(serial) = serial else {
        println!("Nothing was changed. To erase the disk, give the serial on its label.");
        return Ok(ExitCode::SUCCESS);
    };

    let signed = target.erase_signed(plan.method, &serial)?;
    println!("{}: {}", signed.report.verdict, signed.report.verification.statement);
    signed.path.iter().for_each(|path| println!("The signed report is {}", path.display()));
    Ok(if signed.report.verdict == Verdict::Passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
