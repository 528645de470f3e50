//! What a certificate is made of. Its text is raw; each format makes it safe in its own way.

use super::colour::Colour;
use super::map::Map;
use crate::report::Certificate;

/// One report, or the cover of a batch. It starts on a page of its own.
pub(super) struct Part {
    pub title: &'static str,
    pub issuer: String,
    pub banner: Banner,
    pub rows: Vec<Row>,
    pub signatories: [Signatory; 2],
    pub footer: String,
}

pub(super) struct Banner {
    pub colour: Colour,
    pub headline: String,
    pub summary: String,
}

pub(super) enum Row {
    Whole(Section),
    Halves(Section, Section),
}

/// Left out if its blocks show nothing.
pub(super) struct Section {
    pub heading: &'static str,
    pub blocks: Vec<Block>,
}

pub(super) enum Block {
    Text(String),
    /// In small, grey type.
    Aside(&'static str),
    List(Vec<String>),
    Facts(Facts),
    FactsInTwoColumns(Facts),
    /// Facts whose values are in fixed-width type.
    Digests(Facts),
    /// The one field whose line breaks are kept.
    Notes(String),
    Map(Map),
    /// The commands that check a report, once it is out of the PDF.
    Commands(Vec<String>),
    Table(Columns, Vec<TableRow>),
}

/// Labels and values.
pub(super) type Facts = Vec<(&'static str, String)>;

/// Each heading, and its column's share of the width.
pub(super) type Columns = [(&'static str, f32); 5];

pub(super) struct TableRow {
    /// The lines of each cell.
    pub cells: [Vec<String>; 5],
    /// Of the last cell.
    pub colour: Colour,
}

pub(super) struct Signatory {
    pub role: &'static str,
    /// Name, title, place and contact, as far as they were given.
    pub details: Vec<String>,
}

impl Signatory {
    pub fn both(people: &Certificate) -> [Self; 2] {
        let signatory = |role, details: [&Option<String>; 4]| {
            let stated = details.into_iter().flatten().filter(|text| !text.is_empty());
            Self { role, details: stated.cloned().collect() }
        };
        let Certificate { operator, operator_title, location, operator_contact, .. } = people;
        let Certificate { verifier, verifier_title, verifier_location, verifier_contact, .. } =
            people;
        [
            signatory("Operator", [operator, operator_title, location, operator_contact]),
            signatory("Verifier", [verifier, verifier_title, verifier_location, verifier_contact]),
        ]
    }
}

impl Section {
    pub fn new(heading: &'static str, blocks: impl IntoIterator<Item = Block>) -> Self {
        Self { heading, blocks: blocks.into_iter().collect() }
    }

    /// How to check the report or the reports that `name` matches, without nullproof.
    pub fn how_to_check(name: &str, timestamped: bool) -> Self {
        const TRUST: &str = "The signed file is the record; this page only shows it. Get the \
            checker or allowed_signers from the issuer by a route that you trust. After -I, put \
            the signer's name. Or run: nullproof check FILE --signers allowed_signers";
        const IN_A_BROWSER: &str = "In a browser: drop the PDF or the signed files on the issuer's \
            checker, a page that works offline. In a terminal:";
        let commands = |file: &str| {
            let signature = format!(
                "ssh-keygen -Y verify -f allowed_signers -I nullproof -n nullproof -s {file}.sig < {file}"
            );
            let time =
                format!("openssl ts -verify -data {file} -in {file}.tsr -CAfile service-root.pem");
            [signature].into_iter().chain(timestamped.then_some(time))
        };
        let lines = match name.contains('*') {
            false => commands(name).collect(),
            true => {
                let each = commands("$r").map(|command| format!("  {command}"));
                [format!("for r in {name}; do")]
                    .into_iter()
                    .chain(each)
                    .chain(["done".into()])
                    .collect()
            }
        };
        let blocks =
            [Block::Text(IN_A_BROWSER.into()), Block::Commands(lines), Block::Aside(TRUST)];
        Self::new("How to check this", blocks)
    }
}

/// The facts that have a value.
pub(super) fn given(facts: impl IntoIterator<Item = (&'static str, Option<String>)>) -> Facts {
    let stated =
        |(label, text): (_, Option<String>)| Some((label, text.filter(|t| !t.is_empty())?));
    facts.into_iter().filter_map(stated).collect()
}
