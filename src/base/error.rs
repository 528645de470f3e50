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

/// What stands in the way of a refused run, where a caller can do something about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Obstacle {
    /// The disk is mounted, or something else holds it.
    InUse,
    /// The drive is running an earlier command, or the server a job.
    Busy,
    /// The drive takes no such command until it has lost power.
    Frozen,
    /// The drive needs a password that was not given, or was wrong.
    Locked,
    /// The disk cannot run the method.
    Unsupported,
    /// A bridge or a fabric lies in between, and was not allowed.
    Bridge,
    /// The erase would also destroy a disk that was not named.
    Siblings,
    /// The serial that confirms the erase is missing or wrong.
    NotConfirmed,
    /// The disk, or one that shares its bytes, is quarantined.
    Quarantined,
    /// There is too little room for what the run must store.
    NoRoom,
    /// The disk is to be erased only once, and an earlier erase of it passed.
    ErasedBefore,
    /// A server's disk has clients.
    Attached,
    /// The disk is served read-only.
    ReadOnly,
    /// There is no such file, disk or job.
    NotFound,
    /// The name, the file or the socket belongs to something else.
    Taken,
    /// The disk is no longer the one that was opened or added: it was resized or replaced.
    Changed,
    /// The name does not return by itself, since its tenant may have left.
    Retired,
    /// The server is stopping, or the disk is being removed.
    Stopping,
    /// The key of an encrypted disk cannot be had.
    KeyMissing,
    /// The disk is not known to be erased.
    NotErased,
    /// The image reaches a file that no client may see.
    Forbidden,
    /// None of these. Only a server gives it.
    Other,
}

/// A cause, and what the user can do about it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Error {
    kind: ErrorKind,
    #[serde(rename = "error")]
    cause: String,
    remedy: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    obstacle: Option<Obstacle>,
}

impl Error {
    pub(crate) fn new(
        kind: ErrorKind,
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self { kind, cause: cause.into(), remedy: remedy.into(), obstacle: None }
    }

    pub(crate) fn because(self, obstacle: Obstacle) -> Self {
        Self { obstacle: Some(obstacle), ..self }
    }

    /// Gives a refusal this obstacle, unless it has one.
    #[cfg(feature = "server")]
    pub(crate) fn or_because(self, obstacle: Obstacle) -> Self {
        let obstacle = self.obstacle.or((self.kind == ErrorKind::Refused).then_some(obstacle));
        Self { obstacle, ..self }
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

    /// For something that needs a Cargo feature which this build lacks.
    pub(crate) fn left_out(what: &str, feature: &str) -> Self {
        let cause = format!("{what} needs the feature `{feature}`, which this build left out");
        Self::usage(cause, "build nullproof with its default features")
    }

    /// The class of the error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// What stands in the way, if it is one of the known obstacles.
    pub fn obstacle(&self) -> Option<Obstacle> {
        self.obstacle
    }

    /// Whether the disk was left alone because its erase is already done, which is a success.
    pub(crate) fn passes_over(&self) -> bool {
        self.obstacle == Some(Obstacle::ErasedBefore)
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
