//! The signed word on what became of each drive of a job.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use serde::{Deserialize, Serialize};

use super::spreadsheet::{self, Cell, Column, Dialect, text, value, word};
use super::{Certificate, Key, SignedFile, Tool, Verdict};
use crate::base::text::json_file;
use crate::base::{self, Result, units};
use crate::sanitize::Category;

const SCHEMA: &str = "nullproof.account/1";

#[derive(Serialize, Deserialize)]
pub struct Account {
    schema: String,
    pub id: String,
    /// Every drive is erased or destroyed, and there is no problem.
    pub closed: bool,
    pub made: String,
    pub tool: Tool,
    pub host: String,
    /// What its maker stated. `customer` and `case_number` chose the drives.
    pub certificate: Certificate,
    /// The name of the manifest's file.
    pub manifest: Option<String>,
    pub totals: BTreeMap<State, usize>,
    /// Why the evidence may be incomplete.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    pub drives: Vec<Drive>,
}

/// The most pressing comes first.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    derive_more::Display,
)]
#[serde(rename_all = "kebab-case")]
#[display(rename_all = "kebab-case")]
pub enum State {
    Failed,
    Unfinished,
    Refused,
    #[default]
    NotSeen,
    Destroyed,
    Erased,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Drive {
    /// Empty if it is not known.
    pub serial: String,
    pub asset_tag: Option<String>,
    pub customer: Option<String>,
    pub case_number: Option<String>,
    pub state: State,
    /// Whether the manifest has it; `None` without a manifest.
    pub listed: Option<bool>,
    /// What its erase earned; `None` unless it is erased.
    pub category: Option<Category>,
    /// Why it has that state.
    pub why: String,
    /// When it came to have it.
    pub since: Option<String>,
    /// The BLAKE3 of the report or the statement that gave it that state.
    pub decided_by: Option<String>,
    pub model: Option<String>,
    pub wwn: Option<String>,
    pub bytes: Option<u64>,
    pub location: Option<String>,
    /// It was an image, or another disk with no physical medium of its own.
    pub is_virtual: bool,
    pub remarks: Vec<String>,
    /// The oldest first.
    pub reports: Vec<Citation>,
    pub statements: Vec<Citation>,
}

/// Names a signed report or statement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Citation {
    pub id: String,
    pub blake3: String,
    /// `None` for a statement.
    pub verdict: Option<Verdict>,
    pub time: String,
    pub signer: String,
    pub trusted: bool,
}

pub struct SignedAccount {
    pub account: Account,
    pub file: SignedFile,
}

impl State {
    pub fn is_open(self) -> bool {
        !matches!(self, Self::Erased | Self::Destroyed)
    }
}

impl Drive {
    /// Its category, or for an erased drive that it has none.
    pub fn category_name(&self) -> Option<&'static str> {
        (self.state == State::Erased).then_some(self.category.map_or("no category", Category::name))
    }

    pub fn decider(&self) -> Option<&Citation> {
        let cited = if self.state == State::Destroyed { &self.statements } else { &self.reports };
        cited.iter().find(|it| Some(&it.blake3) == self.decided_by.as_ref())
    }
}

impl Account {
    pub fn new(
        id: String,
        certificate: Certificate,
        manifest: Option<String>,
        drives: Vec<Drive>,
        problems: Vec<String>,
    ) -> Self {
        Self {
            schema: SCHEMA.into(),
            id,
            closed: is_closed(&drives, &problems),
            made: base::now(),
            tool: Tool::this(),
            host: base::host_name(),
            certificate,
            manifest,
            totals: totals(&drives),
            problems,
            warnings: Vec::new(),
            drives,
        }
    }

    pub fn sign(self, key: &Key) -> io::Result<SignedAccount> {
        Ok(SignedAccount { file: SignedFile::new(json_file(&self), key)?, account: self })
    }

    pub fn count(&self, holds: impl Fn(&Drive) -> bool) -> usize {
        self.drives.iter().filter(|drive| holds(drive)).count()
    }

    /// What an exit code makes of it.
    pub fn verdict(&self) -> Verdict {
        match self.closed {
            true => Verdict::Passed,
            false if self.totals.contains_key(&State::Failed) => Verdict::Failed,
            false => Verdict::Inconclusive,
        }
    }

    /// The drives that are still open come first.
    pub fn most_pressing_first(&self) -> Vec<&Drive> {
        let mut drives = Vec::from_iter(&self.drives);
        drives.sort_by_key(|drive| drive.state);
        drives
    }

    /// Such as `1 of 3 drives still open`.
    pub fn headline(&self) -> String {
        let number = |count: usize| units::count(count as u64);
        let all = match self.drives.len() {
            1 => "1 drive".into(),
            count => format!("{} drives", number(count)),
        };
        match self.count(|drive| drive.state.is_open()) {
            0 if self.closed => format!("{all}, all accounted for"),
            0 => "Not closed: evidence is lacking".into(),
            open => format!("{} of {all} still open", number(open)),
        }
    }

    /// The totals, as sentences.
    pub fn summary(&self) -> String {
        let total = |(state, count): (&State, &usize)| match state {
            State::Destroyed => format!("{count} stated to be destroyed"),
            State::NotSeen => format!("{count} not seen"),
            _ => format!("{count} {state}"),
        };
        let totals: Vec<_> = self.totals.iter().rev().map(total).collect();
        let mut summary = if totals.is_empty() { "No drives".into() } else { totals.join(", ") };
        let is_erased = |drive: &Drive| drive.state == State::Erased;
        for (count, words) in [
            (self.count(|it| is_erased(it) && it.category.is_none()), "Erased with no category"),
            (self.count(|it| is_erased(it) && it.is_virtual), "Images or virtual drives"),
            (self.count(|it| it.listed == Some(false)), "Not in the manifest"),
        ] {
            if count > 0 {
                summary += &format!(". {words}: {count}");
            }
        }
        summary + "."
    }

    /// Each report and statement that it names, once.
    pub fn citations(&self) -> Vec<&Citation> {
        let mut seen = BTreeSet::new();
        let all = self.drives.iter().flat_map(|it| it.reports.iter().chain(&it.statements));
        all.filter(|it| seen.insert(&it.blake3)).collect()
    }

    /// Every way in which it contradicts itself.
    pub fn contradictions(&self) -> Vec<&'static str> {
        let has_ground = |drive: &Drive| {
            let wanted = (drive.state == State::Erased).then_some(Verdict::Passed);
            drive.decider().is_some_and(|it| it.trusted && it.verdict == wanted)
        };
        let rules = [
            (self.totals == totals(&self.drives), "its totals are not those of its drives"),
            (
                self.closed == is_closed(&self.drives, &self.problems),
                "whether it is closed does not follow from its drives",
            ),
            (
                self.drives.iter().all(|drive| drive.state.is_open() || has_ground(drive)),
                "a drive is erased or destroyed without a trusted report or statement",
            ),
        ];
        rules.into_iter().filter(|(holds, _)| !holds).map(|(_, fault)| fault).collect()
    }

    /// A row for each drive. It starts with [`Self::CSV_START`].
    pub fn to_csv(&self, dialect: Dialect) -> io::Result<Vec<u8>> {
        let mut table = Vec::new();
        spreadsheet::write(&COLUMNS, &self.drives, dialect, &mut table).map(|()| table)
    }

    pub const CSV_START: &str = "serial,asset_tag,customer,state,listed,category,why,";
}

impl SignedAccount {
    /// The cause of an error reads on from the name of the file.
    pub(super) fn of(file: SignedFile) -> Result<Self> {
        Ok(Self { account: file.parse(SCHEMA)?, file })
    }
}

fn is_closed(drives: &[Drive], problems: &[String]) -> bool {
    !drives.is_empty() && problems.is_empty() && !drives.iter().any(|it| it.state.is_open())
}

fn totals(drives: &[Drive]) -> BTreeMap<State, usize> {
    let mut totals = BTreeMap::new();
    drives.iter().for_each(|drive| *totals.entry(drive.state).or_default() += 1);
    totals
}

/// Scripts count on this order, so new columns go at the end.
const COLUMNS: [Column<Drive>; 17] = [
    ("serial", |drive| text(&drive.serial)),
    ("asset_tag", |drive| Cell::Text(drive.asset_tag.as_deref())),
    ("customer", |drive| Cell::Text(drive.customer.as_deref())),
    ("state", |drive| value(drive.state)),
    ("listed", |drive| Cell::Value(drive.listed.map(|it| it.to_string()))),
    ("category", |drive| match drive.category {
        None if drive.state == State::Erased => value("none"),
        category => word(category),
    }),
    ("why", |drive| text(&drive.why)),
    ("since", |drive| Cell::Text(drive.since.as_deref())),
    ("case_number", |drive| Cell::Text(drive.case_number.as_deref())),
    ("model", |drive| Cell::Text(drive.model.as_deref())),
    ("wwn", |drive| Cell::Text(drive.wwn.as_deref())),
    ("bytes", |drive| Cell::Value(drive.bytes.map(|it| it.to_string()))),
    ("capacity", |drive| Cell::Value(drive.bytes.and_then(units::label))),
    ("location", |drive| Cell::Text(drive.location.as_deref())),
    ("reports", |drive| value(drive.reports.len())),
    ("decided_by", |drive| Cell::Text(drive.decided_by.as_deref())),
    ("remarks", |drive| Cell::Sentences(&drive.remarks)),
];
