use std::fmt;

/// The result of anything that can stop with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation stopped without a report. Each kind has its own exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ErrorKind {
    /// Something was tried and did not work.
    Failed,
    /// The request makes no sense as given.
    Usage,
    /// The request was turned down and nothing was changed.
    Refused,
    /// The outcome is unknown.
    Inconclusive,
}

/// A cause, and what the user can do about it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Error {
    kind: ErrorKind,
    #[serde(rename = "error")]
    cause: String,
    remedy: String,
}

impl Error {
    pub(crate) fn new(
        kind: ErrorKind,
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self { kind, cause: cause.into(), remedy: remedy.into() }
    }

    pub(crate) fn failed(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::Failed, cause, remedy)
    }

    pub(crate) fn usage(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::Usage, cause, remedy)
    }

    pub(crate) fn refused(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::Refused, cause, remedy)
    }

    pub(crate) fn inconclusive(cause: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::new(ErrorKind::Inconclusive, cause, remedy)
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What went wrong.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// What to do about it.
    pub fn remedy(&self) -> &str {
        &self.remedy
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.remedy)
    }
}

impl std::error::Error for Error {}
