//! The verdict at the top of a certificate.

use super::colour::Colour;
use super::facts::expects_zeros;
use super::part::Banner;
use crate::report::{Report, Verdict};
use crate::sanitize::{Method, Performer};
use crate::verify::{Finding, FindingKind};

const OLD_BLOCKS: &str = "The old data may remain on the storage beneath this disk, so this erase \
    earns no category. The limits say where, and how to reach it.";

impl Banner {
    /// Only a passed erase by a physical drive's firmware is green, and it says just `PASSED`
    /// only after a full read-back.
    pub fn of(report: &Report) -> Self {
        let (colour, headline, remark) = match report.verdict {
            Verdict::Failed if found_only_another_fill(report) => {
                (Colour::RED, "FAILED".into(), "It found a uniform fill, but not the expected one.")
            }
            Verdict::Failed => {
                (Colour::RED, "FAILED".into(), "Treat this disk as still holding data.")
            }
            Verdict::Inconclusive => (
                Colour::AMBER,
                "INCONCLUSIVE".into(),
                "This disk was not shown to be free of data.",
            ),
            Verdict::Passed if report.erase.is_some() && report.disk.keeps_old_blocks() => {
                let summary = format!("{OLD_BLOCKS} {}", report.what_happened());
                let headline = "OLD BLOCKS NOT REACHED; READ-BACK PASSED".into();
                return Self { colour: Colour::AMBER, headline, summary };
            }
            Verdict::Passed => {
                let (kind, remark) = kind_of_pass(report);
                let sampled = report.verification.sample.as_ref().map(|_| "SAMPLED");
                let qualifiers: Vec<_> = kind.into_iter().chain(sampled).collect();
                let colon = if qualifiers.is_empty() { "" } else { ": " };
                let colour = if kind.is_none() { Colour::GREEN } else { Colour::BLUE };
                (colour, format!("PASSED{colon}{}", qualifiers.join(", ")), remark)
            }
        };
        let tail = match report.erase.as_ref().and_then(|erase| erase.category) {
            Some(category) => format!("Category: {}.", category.name()),
            None if report.disk.profile.is_some() => "The drive was emulated by the host.".into(),
            None => String::new(),
        };
        let mut sentences = vec![report.what_happened(), remark.into(), tail];
        sentences.retain(|sentence| !sentence.is_empty());
        Self { colour, headline, summary: sentences.join(" ") }
    }
}

/// Such as a disk of FFh, read back in the expectation of zeros.
fn found_only_another_fill(report: &Report) -> bool {
    let read = &report.verification;
    let Some(first) = read.findings.first().filter(|it| it.detail.is_some()) else { return false };
    let is_that_fill =
        |it: &Finding| it.kind == FindingKind::UniformFill && it.detail == first.detail;
    report.erase.is_none()
        && report.reasons.len() == 1
        && read.residue_sectors >= read.sectors_read
        && read.findings.iter().all(is_that_fill)
        // The findings are only the first runs. A report from before the patterns has no more.
        && read.patterns.first().is_none_or(|it| it.sectors == read.residue_sectors)
}

/// What sets a pass apart from an erase by a physical drive, for the headline and as a sentence.
fn kind_of_pass(report: &Report) -> (Option<&'static str>, &'static str) {
    let Some(erase) = &report.erase else {
        return (Some("READ-BACK ONLY"), "What was read was as expected.");
    };
    let (kind, remark) = match erase.performed_by {
        _ if erase.method == Method::LuksKeys => (
            "KEYS DESTROYED",
            "Anyone with a copy of the header or of the volume key can still decrypt it.",
        ),
        _ if erase.method == Method::DiskKey => {
            ("KEY DESTROYED", "A copy of the key would still open old copies of the image.")
        }
        Performer::Host if report.disk.profile.is_some() => {
            ("EMULATED DRIVE", "No drive firmware took part.")
        }
        Performer::Host if expects_zeros(report) => {
            ("HOST OVERWRITE", "The host wrote zeros. This was not a firmware erase.")
        }
        Performer::Host => ("HOST OVERWRITE", "This was not a firmware erase."),
        Performer::Firmware if report.disk.is_virtual() => {
            ("VIRTUAL DRIVE", "The storage behind it was not seen.")
        }
        Performer::Firmware => return (None, ""),
    };
    (Some(kind), remark)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::finding::Part;
    use crate::report::example;
    use crate::verify::Mode;

    #[test]
    fn only_a_passed_firmware_erase_of_a_physical_drive_is_green() {
        type Change = fn(&mut Report);
        let cases: [(Change, bool, &str); 9] = [
            (|_| (), true, "PASSED"),
            (|r| *r = example::read_back(Mode::Sampled, 4 << 20), true, "PASSED: SAMPLED"),
            (|r| r.verdict = Verdict::Failed, false, "FAILED"),
            (|r| r.verdict = Verdict::Inconclusive, false, "INCONCLUSIVE"),
            (
                |r| r.disk.unreached.push(Part::OldBlocks.described(&"")),
                false,
                "OLD BLOCKS NOT REACHED; READ-BACK PASSED",
            ),
            (|r| r.erase = None, false, "PASSED: READ-BACK ONLY"),
            (|r| r.disk.model = "QEMU HD".into(), false, "PASSED: VIRTUAL DRIVE"),
            (
                |r| r.erase.as_mut().unwrap().performed_by = Performer::Host,
                false,
                "PASSED: HOST OVERWRITE",
            ),
            (
                |r| r.erase.as_mut().unwrap().method = Method::LuksKeys,
                false,
                "PASSED: KEYS DESTROYED",
            ),
        ];
        for (change, green, headline) in cases {
            let mut report = example::passed();
            change(&mut report);
            let banner = Banner::of(&report);
            assert_eq!((banner.colour == Colour::GREEN, &*banner.headline), (green, headline));
            assert_eq!(banner.summary.contains("ciphertext remains"), headline.contains("KEYS"));
        }
    }
}
