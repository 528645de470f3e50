//! What shows that data may remain. Any one makes a run `failed`.

use derive_more::Display;
use strum::{IntoStaticStr, VariantNames};

use crate::base::units;

const RANDOM_PASS: &str =
    " If a crypto erase or another tool left random contents, `verify --expect random` tests them.";

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum Failure {
    #[display("The erase failed: {_0}.")]
    EraseFailed(String),
    #[display(
        "Sectors that could not be overwritten may still hold data. Destroy the disk physically."
    )]
    UnwritableSectors,
    #[display("{survived} of {planted} witnesses survived the erase, the first at LBA {first}.")]
    WitnessesSurvived { survived: u64, planted: u64, first: u64 },
    #[display("Residue remains in {place}.{}{}", found(kinds), if *may_be_random_pass { RANDOM_PASS } else { "" })]
    Residue { place: Place, kinds: Vec<String>, may_be_random_pass: bool },
    #[display(
        "Every sector read holds {fill}, which was not expected ({place}). If that fill is \
         intended, `verify --expect {hex}` passes it."
    )]
    UnexpectedFill { place: Place, fill: String, hex: String },
    #[display("The part that was read before the gap now has residue in {_0}.")]
    ResidueBeforeGap(Place),
    #[display(
        "The container file holds {} non-zero bytes that the guest cannot see.",
        units::count(*_0)
    )]
    ContainerResidue(u64),
}

/// Some sectors, and the first of them.
#[derive(Clone, Debug, PartialEq, Display)]
#[display(
    "{}, {} LBA {first}",
    units::sectors(*sectors),
    if *sectors == 1 { "at" } else { "the first at" }
)]
pub struct Place {
    pub sectors: u64,
    pub first: u64,
}

fn found(kinds: &[String]) -> String {
    if kinds.is_empty() { String::new() } else { format!(" Found: {}.", kinds.join(", ")) }
}
