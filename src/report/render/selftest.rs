//! The pages of a selftest: what failed, what it cannot show, then every case.

use super::attachments::Evidence;
use super::colour::Colour;
use super::part::{Banner, Block, Columns, Part, Row, Section, Signatory, TableRow, given};
use super::{Sheet, facts};
use crate::base::{Error, Result};
use crate::report::selftest::{Case, SignedSelftest};

const NAME: &str = "selftest.json";
const COLUMNS: Columns =
    [("No.", 0.05), ("Case", 0.29), ("Expected", 0.29), ("Observed", 0.29), ("Result", 0.08)];

impl Sheet {
    /// Fails for a record that contradicts itself, which must not look good on paper.
    pub fn of_selftest(signed: &SignedSelftest) -> Result<Self> {
        if let Some(fault) = signed.selftest.contradictions().first() {
            let cause = format!("the selftest does not check: {fault}");
            return Err(Error::failed(cause, "run `nullproof selftest` again"));
        }
        let attachments = Evidence::held(&signed.file, None).named(NAME).collect();
        Ok(Self { parts: vec![part(signed)], attachments, compresses_signatures: true })
    }
}

fn part(SignedSelftest { selftest, file }: &SignedSelftest) -> Part {
    let (people, tool) = (&selftest.certificate, &selftest.tool);
    let table = |holds: bool| {
        let cases = selftest.cases.iter().zip(1..).filter(|(case, _)| case.holds == holds);
        let rows: Vec<_> = cases.map(|(case, number)| row(case, number)).collect();
        (!rows.is_empty()).then_some(Block::Table(COLUMNS, rows))
    };
    let run = given([
        ("Program", Some(format!("{} {}", tool.name, tool.version))),
        ("Build", tool.build.clone()),
        ("Computer", Some(format!("{}, with Linux {}", selftest.host, selftest.kernel))),
        ("Started", Some(facts::time(&selftest.started))),
        ("Finished", Some(facts::time(&selftest.finished))),
        ("Case", people.case_number.clone()),
    ]);
    let evidence = given([
        ("Its SHA-256", selftest.program_sha256.clone()),
        ("Record BLAKE3", Some(file.digest())),
        ("Signing key", Some(file.fingerprint())),
    ]);
    let notes = people.notes.clone().filter(|notes| !notes.trim().is_empty()).map(Block::Notes);
    let sections = [
        Section::new("Cases that failed", table(false)),
        Section::new("Run", [Block::Facts(run), Block::Digests(evidence)].into_iter().chain(notes)),
        Section::new("What this does not show", [Block::List(selftest.limits.clone())]),
        Section::new("Cases that hold", table(true)),
        Section::how_to_check(NAME, false),
    ];
    let (colour, summary) = match selftest.holds {
        true => (Colour::BLUE, "On scratch images, this build gave each known answer."),
        false => (Colour::RED, "Do not rely on this build on this computer."),
    };
    let headline = selftest.headline().to_uppercase();
    Part {
        title: "Record of a selftest",
        issuer: people.organisation.clone().unwrap_or_default(),
        footer: format!("{headline} · Selftest {}", selftest.id),
        banner: Banner { colour, headline, summary: summary.into() },
        rows: sections.map(Row::Whole).into(),
        signatories: Signatory::both(people),
    }
}

fn row(case: &Case, number: usize) -> TableRow {
    let (result, colour) =
        if case.holds { ("holds", Colour::BLUE) } else { ("fails", Colour::RED) };
    let cells = [&*number.to_string(), &case.name, &case.expected, &case.observed, result];
    TableRow { cells: cells.map(|text| vec![text.to_owned()]), colour }
}
