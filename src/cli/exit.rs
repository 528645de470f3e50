use crate::base::ErrorKind;
use crate::job::JobResult;
use crate::report::Verdict;

/// How the program ends, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    Passed,
    Usage,
    Refused,
    Inconclusive,
    Failed,
}

impl Exit {
    /// How a batch ends whose disks ended so.
    pub fn worst<'a>(results: impl Iterator<Item = &'a JobResult>) -> Self {
        let exit = |result: &JobResult| match result {
            Ok(stored) => stored.report.verdict.into(),
            Err(error) if error.passes_over() => Self::Passed,
            Err(error) => error.kind().into(),
        };
        results.map(exit).max().unwrap_or(Self::Passed)
    }

    pub fn code(self) -> u8 {
        match self {
            Self::Passed => 0,
            Self::Failed => 1,
            Self::Usage => 2,
            Self::Refused => 3,
            Self::Inconclusive => 4,
        }
    }
}

impl From<Verdict> for Exit {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Passed => Self::Passed,
            Verdict::Failed => Self::Failed,
            Verdict::Inconclusive => Self::Inconclusive,
        }
    }
}

impl From<ErrorKind> for Exit {
    fn from(kind: ErrorKind) -> Self {
        match kind {
            ErrorKind::Failed => Self::Failed,
            ErrorKind::Usage => Self::Usage,
            ErrorKind::Refused => Self::Refused,
            ErrorKind::Inconclusive => Self::Inconclusive,
        }
    }
}
