//! The pages of an account: what is still open, then what is done.

use std::collections::HashMap;

use super::attachments::{Evidence, MAX_UNPACKED_BYTES, numbered};
use super::colour::Colour;
use super::part::{Banner, Block, Columns, Part, Row, Section, Signatory, TableRow, given};
use super::{Sheet, facts};
use crate::base::{Error, Result, units};
use crate::report::Verdict;
use crate::report::account::{Account, Drive, SignedAccount, State};

const COLUMNS: Columns = [
    ("Serial", 0.23),
    ("Asset tag", 0.12),
    ("When", 0.11),
    ("What became of it", 0.41),
    ("State", 0.13),
];
const STATED: &str = "nullproof did not observe the destruction of these drives. Each rests on a \
    person's signed statement.";
const EVIDENCE: &str = "The signed account is account.json. The reports and statements that it \
    rests on are attached too, and each report lists what it does not show.";

impl Sheet {
    /// `evidence` has each report and statement that the account cites, by its BLAKE3.
    pub fn of_account(
        signed: &SignedAccount,
        evidence: &HashMap<String, Evidence>,
    ) -> Result<Self> {
        let mut attachments =
            Vec::from_iter(Evidence::held(&signed.file, None).named("account.json"));
        let (reports, statements): (Vec<_>, _) =
            signed.account.citations().into_iter().partition(|it| it.verdict.is_some());
        for (kind, cited) in [("report", reports), ("statement", statements)] {
            for (citation, number) in cited.iter().zip(1..) {
                let files = evidence.get(&citation.blake3).cloned().ok_or_else(|| {
                    Error::failed(format!("the {kind} {} is missing", citation.id), "name it too")
                })?;
                attachments.extend(files.named(&(numbered(kind, number, cited.len()) + ".json")));
            }
        }
        if attachments.iter().map(|(_, it)| it.length()).sum::<usize>() > MAX_UNPACKED_BYTES {
            let most = units::bytes(MAX_UNPACKED_BYTES as u64);
            let cause = format!("one PDF carries at most {most} of evidence");
            return Err(Error::usage(cause, "split the job, or write only the JSON and the CSV"));
        }
        Ok(Self { parts: vec![part(signed)], attachments, compresses_signatures: false })
    }
}

fn part(SignedAccount { account, file }: &SignedAccount) -> Part {
    let (people, drives) = (&account.certificate, account.most_pressing_first());
    let customer = customer(account);
    let table = |wanted: fn(State) -> bool| {
        let rows = drives.iter().filter(|drive| wanted(drive.state)).map(|it| row(it, &customer));
        Some(Vec::from_iter(rows)).filter(|it| !it.is_empty()).map(|it| Block::Table(COLUMNS, it))
    };
    let open = [Block::List(account.problems.clone())].into_iter().chain(table(State::is_open));
    let destroyed = table(|state| state == State::Destroyed).map(|it| [it, Block::Aside(STATED)]);
    let job = given([
        ("Customer", customer.clone()),
        ("Case", people.case_number.clone()),
        (
            "Manifest",
            account
                .manifest
                .clone()
                .or(Some("none, so a drive that never reached a bench is not listed".into())),
        ),
        ("Made", Some(format!("{} on {}", facts::time(&account.made), account.host))),
        ("Signing key", Some(file.fingerprint())),
        ("BLAKE3", Some(file.digest())),
    ]);
    let notes = people.notes.clone().filter(|notes| !notes.trim().is_empty()).map(Block::Notes);
    let mut checking = Section::how_to_check("*.json", false);
    checking.blocks.insert(0, Block::Text(EVIDENCE.into()));
    let sections = [
        Section::new("Still open", open),
        Section::new("Warnings", [Block::List(account.warnings.clone())]),
        Section::new("Job", [Block::Facts(job)].into_iter().chain(notes)),
        Section::new("Stated to be destroyed", destroyed.into_iter().flatten()),
        Section::new("Erased", table(|state| state == State::Erased)),
        checking,
    ];
    let headline = account.headline().to_uppercase();
    Part {
        title: "Account of drives",
        issuer: people.organisation.clone().unwrap_or_default(),
        footer: format!("{headline} · Account {}", account.id),
        banner: Banner { colour: colour(account), headline, summary: account.summary() },
        rows: sections.map(Row::Whole).into(),
        signatories: Signatory::both(people),
    }
}

/// The page must not put one customer's name over another's drives.
fn customer(account: &Account) -> Option<String> {
    let first = &account.drives.first()?.customer;
    let is_shared = account.drives.iter().all(|drive| drive.customer == *first);
    account.certificate.customer.clone().or_else(|| first.clone().filter(|_| is_shared))
}

fn colour(account: &Account) -> Colour {
    let colours = || account.drives.iter().map(colour_of);
    match account.verdict() {
        Verdict::Failed => Colour::RED,
        Verdict::Passed if colours().all(|it| it == Colour::GREEN) => Colour::GREEN,
        Verdict::Passed if colours().all(|it| it != Colour::AMBER) => Colour::BLUE,
        _ => Colour::AMBER,
    }
}

/// Only a physical drive whose erase earned a category is green.
fn colour_of(drive: &Drive) -> Colour {
    match drive.state {
        State::Failed => Colour::RED,
        State::Erased if drive.category.is_none() => Colour::AMBER,
        State::Erased if !drive.is_virtual => Colour::GREEN,
        State::Erased | State::Destroyed => Colour::BLUE,
        _ => Colour::AMBER,
    }
}

fn row(drive: &Drive, named_above: &Option<String>) -> TableRow {
    let kind: Vec<_> =
        drive.model.clone().into_iter().chain(drive.bytes.map(units::capacity)).collect();
    let name =
        if drive.serial.is_empty() { drive.location.clone() } else { Some(drive.serial.clone()) };
    let unlisted = (drive.listed == Some(false)).then(|| "Not in the manifest.".to_owned());
    let owner = drive.customer.as_ref().filter(|_| drive.customer != *named_above);
    let owner = owner.map(|name| format!("Customer: {name}"));
    let qualifier = (drive.state == State::Destroyed).then_some("as stated");
    TableRow {
        cells: [
            name.into_iter().chain((!kind.is_empty()).then(|| kind.join(", "))).collect(),
            Vec::from_iter(drive.asset_tag.clone()),
            drive
                .since
                .iter()
                .map(|time| time.chars().take("2030-01-31".len()).collect())
                .collect(),
            [drive.why.clone()]
                .into_iter()
                .chain(unlisted)
                .chain(drive.remarks.clone())
                .chain(owner)
                .collect(),
            [drive.state.to_string()]
                .into_iter()
                .chain(drive.category_name().or(qualifier).map(String::from))
                .collect(),
        ],
        colour: colour_of(drive),
    }
}
