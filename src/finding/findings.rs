//! The findings of one run.

use std::fmt::Display;

use super::{Doubt, Failure, Limit, Unreached};

#[derive(Clone, Debug, Default)]
pub struct Findings {
    pub failures: Vec<Failure>,
    pub doubts: Vec<Doubt>,
    pub limits: Vec<Limit>,
}

impl Findings {
    pub fn of_limits(limits: Vec<Limit>) -> Self {
        let mut findings = Self::default();
        limits.into_iter().for_each(|limit| findings.limit(limit));
        findings
    }

    /// The parts of the disk that the limits and the doubts leave out.
    pub fn unreached(&self) -> Vec<Unreached> {
        let limits = self.limits.iter().filter_map(|it| Some(it.part()?.described(it)));
        limits.chain(self.doubts.iter().filter_map(|it| Some(it.part()?.described(it)))).collect()
    }

    pub fn fail(&mut self, failure: Failure) {
        self.failures.push(failure);
    }

    /// One failed flush is enough: every later one fails too.
    pub fn doubt(&mut self, doubt: Doubt) {
        let is_flush = |doubt: &Doubt| matches!(doubt, Doubt::FlushFailed { .. });
        if !(self.doubts.contains(&doubt) || is_flush(&doubt) && self.doubts.iter().any(is_flush)) {
            self.doubts.push(doubt);
        }
    }

    pub fn limit(&mut self, limit: impl Into<Limit>) {
        let limit = limit.into();
        if !self.limits.contains(&limit) {
            self.limits.push(limit);
        }
    }
}

/// A finding as a report holds it.
pub trait Worded {
    /// The sentence, and its code.
    fn worded(&self) -> (String, String);
}

impl<T: Display> Worded for T
where
    for<'a> &'a T: Into<&'static str>,
{
    fn worded(&self) -> (String, String) {
        (self.to_string(), Into::<&str>::into(self).into())
    }
}
