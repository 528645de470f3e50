//! How a command ended (NVMe 1.0e, 4.5.1; the codes are in `nvme_status_field`).

use std::fmt;

use crate::base::IoFault;

const MEDIA_ERRORS: u8 = 2;
const PATH_ERRORS: u8 = 3;

/// The status code and its type, without the bits that only advise on retries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(u16);

impl Status {
    pub const SUCCESS: Self = Self(0x000);
    pub const INVALID_OPCODE: Self = Self(0x001);
    pub const INVALID_FIELD: Self = Self(0x002);
    pub const INVALID_NAMESPACE: Self = Self(0x00B);
    pub const SEQUENCE_ERROR: Self = Self(0x00C);
    pub const OPERATION_DENIED: Self = Self(0x015);
    pub const SANITIZE_FAILED: Self = Self(0x01C);
    pub const SANITIZING: Self = Self(0x01D);
    pub const WRITE_PROTECTED: Self = Self(0x020);
    pub const PROHIBITED: Self = Self(0x023);
    pub const FORMATTING: Self = Self(0x084);
    pub const INVALID_FORMAT: Self = Self(0x10A);
    pub const ACCESS_DENIED: Self = Self(0x286);

    pub fn new(field: u16) -> Self {
        Self(field & 0x7FF)
    }

    pub fn code(self) -> u8 {
        self.0 as u8
    }

    pub fn code_type(self) -> u8 {
        (self.0 >> 8) as u8
    }

    pub fn succeeded(self) -> bool {
        self == Self::SUCCESS
    }

    /// The host gave up on the command, so the drive may have carried it out.
    pub fn is_from_path(self) -> bool {
        self.code_type() == PATH_ERRORS
    }

    /// The drive turned the command down before doing any of it.
    pub fn is_rejection(self) -> bool {
        matches!(self.fault(), IoFault::Shut | IoFault::Unsupported)
            || self == Self::INVALID_NAMESPACE
    }

    pub fn fault(self) -> IoFault {
        match self {
            Self::INVALID_OPCODE | Self::INVALID_FIELD | Self::INVALID_FORMAT => {
                IoFault::Unsupported
            }
            Self::SEQUENCE_ERROR
            | Self::OPERATION_DENIED
            | Self::SANITIZE_FAILED
            | Self::SANITIZING
            | Self::WRITE_PROTECTED
            | Self::PROHIBITED
            | Self::FORMATTING
            | Self::ACCESS_DENIED => IoFault::Shut,
            Self::INVALID_NAMESPACE => IoFault::Lost,
            _ if self.is_from_path() => IoFault::Transport,
            _ => IoFault::Media { at: None },
        }
    }

    fn meaning(self) -> &'static str {
        match self {
            Self::SUCCESS => "success",
            Self::INVALID_OPCODE => "invalid opcode",
            Self::INVALID_FIELD => "invalid field",
            Self::INVALID_NAMESPACE => "invalid namespace",
            Self::SEQUENCE_ERROR => "command sequence error",
            Self::OPERATION_DENIED => "operation denied",
            Self::SANITIZE_FAILED => "sanitize failed",
            Self::SANITIZING => "sanitize in progress",
            Self::WRITE_PROTECTED => "namespace is write protected",
            Self::PROHIBITED => "command prohibited",
            Self::FORMATTING => "format in progress",
            Self::INVALID_FORMAT => "invalid format",
            Self::ACCESS_DENIED => "access denied",
            _ if self.code_type() == MEDIA_ERRORS => "media error",
            _ if self.is_from_path() => "lost on its way, or timed out",
            _ => "an error",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (status {:03X}h)", self.meaning(), self.0)
    }
}
