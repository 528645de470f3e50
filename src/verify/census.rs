//! Counts every sector of residue by its looks, in fixed memory.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{FindingKind, Pattern};
use crate::base::units;

/// The fills that are counted at a time. With more, the rarer half is forgotten.
const FILLS_COUNTED: usize = 8192;
const FILLS_LISTED: usize = 256;
const FILLS_IN_WORDS: usize = 3;

type Counts = BTreeMap<String, u64>;

/// Stored in checkpoints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Census {
    pub totals: BTreeMap<FindingKind, u64>,
    /// Fills are the only details of which there is no end.
    details: BTreeMap<FindingKind, Counts>,
}

impl Census {
    pub fn add(&mut self, kind: FindingKind, detail: Option<String>, sectors: u64) {
        let add = |count: &mut u64| *count = count.saturating_add(sectors);
        add(self.totals.entry(kind).or_default());
        let Some(detail) = detail else { return };
        let counts = self.details.entry(kind).or_default();
        add(counts.entry(detail).or_default());
        if counts.len() > FILLS_COUNTED {
            // What tools write is nearly always one byte, and there are few enough to keep.
            let mut all = Vec::from_iter(std::mem::take(counts));
            all.sort_by_key(|(hex, sectors)| (hex.len() > 2, Reverse(*sectors)));
            *counts = all.into_iter().take(FILLS_COUNTED / 2).collect();
        }
    }

    pub fn sectors(&self) -> u64 {
        self.totals.values().fold(0, |sum, &sectors| sum.saturating_add(sectors))
    }

    pub fn patterns(&self) -> Vec<Pattern> {
        let commonest = self.commonest(FindingKind::UniformFill).into_iter().take(FILLS_LISTED);
        commonest.map(|(hex, sectors)| Pattern { hex: hex.into(), sectors }).collect()
    }

    fn commonest(&self, kind: FindingKind) -> Vec<(&str, u64)> {
        let counts = self.details.get(&kind).into_iter().flatten();
        let mut all = Vec::from_iter(counts.map(|(detail, &sectors)| (detail.as_str(), sectors)));
        all.sort_by_key(|(_, sectors)| Reverse(*sectors));
        all
    }

    /// Each kind in words, the commonest first. Amounts are given if there are several, and all
    /// `residue` sectors were counted.
    pub fn in_words(&self, residue: u64) -> Vec<String> {
        let mut all =
            Vec::from_iter(self.totals.iter().flat_map(|(&kind, &n)| self.words(kind, n)));
        all.sort_by_key(|(_, sectors)| Reverse(*sectors));
        let has_amounts = all.len() > 1 && self.sectors() == residue;
        let phrase = |(what, sectors)| match has_amounts {
            true => format!("{what} in {}", units::sectors(sectors)),
            false => what,
        };
        all.into_iter().map(phrase).collect()
    }

    fn words(&self, kind: FindingKind, sectors: u64) -> Vec<(String, u64)> {
        let mut details = self.commonest(kind);
        if kind == FindingKind::UniformFill {
            details.truncate(FILLS_IN_WORDS);
        }
        let rest = details.iter().fold(sectors, |rest, (_, named)| rest.saturating_sub(*named));
        if kind == FindingKind::Other {
            let named = details.into_iter().map(|(name, n)| (kind.describe(Some(name)), n));
            return named.chain((rest > 0).then(|| (kind.describe(None), rest))).collect();
        }
        let names = details.iter().map(|(name, _)| *name).chain((rest > 0).then_some("others"));
        let names = (!details.is_empty()).then(|| Vec::from_iter(names).join("; "));
        vec![(kind.describe(names.as_deref()), sectors)]
    }
}
