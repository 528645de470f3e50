//! The commands that nullproof sends (`nvme_admin_opcode`, `nvme_io_opcode`).
//! The fields of their dwords are in libnvme's `src/nvme/ioctl.h`.

use super::bytes::IDENTIFY_BYTES;
use super::namespace::BlockFormat;
use crate::wire::opal;

/// The namespace identifier that stands for every namespace.
pub const ALL_NAMESPACES: u32 = u32::MAX;

const LOG_BYTES: usize = 512;
const ERROR_RECOVERY_FEATURE: u32 = 0x05;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    IdentifyController,
    IdentifyNamespace(u32),
    /// Answers for a detached namespace too.
    IdentifyAllocated(u32),
    /// The part of a namespace's data that gives the size of its protection information.
    IdentifyProtection(u32),
    /// The namespaces of this controller, from the first above `after`.
    ListActive {
        after: u32,
    },
    /// The namespaces of the whole drive, from the first above `after`.
    ListAllocated {
        after: u32,
    },
    /// The controllers that a namespace is attached to.
    ListControllers(u32),
    HealthLog,
    SanitizeLog,
    GetErrorRecovery(u32),
    /// The drive does not save the value, so a reset undoes this.
    SetErrorRecovery {
        namespace: u32,
        value: u32,
    },
    /// An Opal packet for this ComID.
    SecuritySend(u16),
    SecurityReceive(u16),
    Format {
        namespace: u32,
        keep: BlockFormat,
        erase: FormatErase,
    },
    Sanitize(Sanitize),
    /// Ends the state that a failed Sanitize leaves, without erasing anything.
    ExitFailureMode,
    Flush(u32),
    /// Protection information is transferred, and neither checked nor generated.
    Read {
        namespace: u32,
        lba: u64,
        blocks: u16,
    },
    Write {
        namespace: u32,
        lba: u64,
        blocks: u16,
    },
}

/// The Secure Erase Settings (SES) of a Format. The value 0 promises no erase, so it has no name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormatErase {
    UserData = 1,
    Crypto = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SanitizeAction {
    Block = 2,
    /// One pass of zeros.
    Overwrite = 3,
    Crypto = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sanitize {
    pub action: SanitizeAction,
    /// AUSE: after a failure, the drive can be made usable without a Sanitize that works.
    pub unrestricted: bool,
    /// NDAS: the blocks stay allocated, so that reads show what the medium holds.
    pub keep_allocated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    Admin,
    Io,
}

/// The fields of a submission queue entry that the host chooses (NVMe 1.0e, 4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub queue: Queue,
    pub opcode: u8,
    pub namespace: u32,
    /// Command dwords 10 to 12. The others are zero.
    pub dwords: [u32; 3],
}

impl Sanitize {
    pub fn dword(self) -> u32 {
        // A count of zero would mean 16 passes.
        let passes = u32::from(self.action == SanitizeAction::Overwrite);
        self.action as u32
            | u32::from(self.unrestricted) << 3
            | passes << 4
            | u32::from(self.keep_allocated) << 9
    }
}

impl Command {
    /// Whether it leaves the drive's state as it was.
    pub fn only_reads(&self) -> bool {
        use Command::*;
        match self {
            IdentifyController
            | IdentifyNamespace(_)
            | IdentifyAllocated(_)
            | IdentifyProtection(_)
            | ListActive { .. }
            | ListAllocated { .. }
            | ListControllers(_)
            | HealthLog
            | SanitizeLog
            | GetErrorRecovery(_)
            | SecurityReceive(opal::DISCOVERY)
            | Read { .. } => true,
            SetErrorRecovery { .. }
            | Format { .. }
            | Sanitize(_)
            | ExitFailureMode
            | SecuritySend(_)
            | SecurityReceive(_)
            | Flush(_)
            | Write { .. } => false,
        }
    }

    pub fn entry(self) -> Entry {
        let admin = |opcode, namespace, first, second| Entry {
            queue: Queue::Admin,
            opcode,
            namespace,
            dwords: [first, second, 0],
        };
        let identify = |namespace, what| admin(0x06, namespace, what, 0);
        let log =
            |page: u32| admin(0x02, ALL_NAMESPACES, page | (LOG_BYTES as u32 / 4 - 1) << 16, 0);
        let security = |opcode, com_id: u16, bytes: usize| {
            admin(opcode, 0, u32::from(opal::PROTOCOL) << 24 | u32::from(com_id) << 8, bytes as u32)
        };
        let io = |opcode, namespace, lba: u64, blocks: u16| Entry {
            queue: Queue::Io,
            opcode,
            namespace,
            dwords: [lba as u32, (lba >> 32) as u32, blocks.saturating_sub(1).into()],
        };
        match self {
            Self::IdentifyNamespace(namespace) => identify(namespace, 0x00),
            Self::IdentifyController => identify(0, 0x01),
            Self::ListActive { after } => identify(after, 0x02),
            Self::IdentifyProtection(namespace) => identify(namespace, 0x05),
            Self::ListAllocated { after } => identify(after, 0x10),
            Self::IdentifyAllocated(namespace) => identify(namespace, 0x11),
            Self::ListControllers(namespace) => identify(namespace, 0x12),
            Self::HealthLog => log(0x02),
            Self::SanitizeLog => log(0x81),
            Self::GetErrorRecovery(namespace) => admin(0x0A, namespace, ERROR_RECOVERY_FEATURE, 0),
            Self::SetErrorRecovery { namespace, value } => {
                admin(0x09, namespace, ERROR_RECOVERY_FEATURE, value)
            }
            Self::SecuritySend(com_id) => security(0x81, com_id, opal::SEND_BYTES),
            Self::SecurityReceive(com_id) => security(0x82, com_id, opal::RECEIVE_BYTES),
            Self::Format { namespace, keep, erase } => {
                admin(0x80, namespace, format_dword(keep, erase), 0)
            }
            Self::Sanitize(sanitize) => admin(0x84, 0, sanitize.dword(), 0),
            Self::ExitFailureMode => admin(0x84, 0, 1, 0),
            Self::Flush(namespace) => io(0x00, namespace, 0, 0),
            Self::Write { namespace, lba, blocks } => io(0x01, namespace, lba, blocks),
            Self::Read { namespace, lba, blocks } => io(0x02, namespace, lba, blocks),
        }
    }

    /// The length of the answer to an admin command.
    pub fn answer_bytes(self) -> usize {
        match self {
            Self::IdentifyController
            | Self::IdentifyNamespace(_)
            | Self::IdentifyAllocated(_)
            | Self::IdentifyProtection(_)
            | Self::ListActive { .. }
            | Self::ListAllocated { .. }
            | Self::ListControllers(_) => IDENTIFY_BYTES,
            Self::HealthLog | Self::SanitizeLog => LOG_BYTES,
            Self::SecurityReceive(_) => opal::RECEIVE_BYTES,
            _ => 0,
        }
    }

    /// The command's name in the standard, and what it is aimed at.
    pub fn name(self) -> String {
        let of = |name: &str, namespace| match namespace {
            ALL_NAMESPACES => format!("{name} (all namespaces)"),
            _ => format!("{name} (namespace {namespace})"),
        };
        match self {
            Self::IdentifyController => "Identify Controller".into(),
            Self::IdentifyNamespace(namespace) => of("Identify Namespace", namespace),
            Self::IdentifyAllocated(namespace) => of("Identify Allocated Namespace", namespace),
            Self::IdentifyProtection(namespace) => of("Identify NVM Namespace", namespace),
            Self::ListActive { .. } => "Identify Active Namespace List".into(),
            Self::ListAllocated { .. } => "Identify Allocated Namespace List".into(),
            Self::ListControllers(namespace) => of("Identify Controller List", namespace),
            Self::HealthLog => "Get Log Page (health)".into(),
            Self::SanitizeLog => "Get Log Page (sanitize status)".into(),
            Self::GetErrorRecovery(namespace) => of("Get Features: Error Recovery", namespace),
            Self::SetErrorRecovery { namespace, .. } => {
                of("Set Features: Error Recovery", namespace)
            }
            Self::SecuritySend(_) => "Security Send".into(),
            Self::SecurityReceive(opal::DISCOVERY) => "Security Receive (Level 0 Discovery)".into(),
            Self::SecurityReceive(_) => "Security Receive".into(),
            Self::Format { namespace, .. } => of("Format NVM", namespace),
            Self::Sanitize(sanitize) => match sanitize.action {
                SanitizeAction::Block => "Sanitize (block erase)".into(),
                SanitizeAction::Overwrite => "Sanitize (overwrite)".into(),
                SanitizeAction::Crypto => "Sanitize (crypto erase)".into(),
            },
            Self::ExitFailureMode => "Sanitize (exit failure mode)".into(),
            Self::Flush(_) => "Flush".into(),
            Self::Read { .. } => "Read".into(),
            Self::Write { .. } => "Write".into(),
        }
    }
}

/// Every field but the erase repeats the present format. Left at zero, each would change it.
fn format_dword(keep: BlockFormat, erase: FormatErase) -> u32 {
    let index = u32::from(keep.index);
    index & 0xF
        | u32::from(keep.inline_metadata) << 4
        | u32::from(keep.protection_type) << 5
        | u32::from(keep.protection_first) << 8
        | (erase as u32) << 9
        | index >> 4 << 12
}
