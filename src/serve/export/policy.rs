//! The options that a disk is served with.

use std::path::PathBuf;

use crate::job::ReportStore;
use crate::serve::socket::SocketAccess;
use crate::verify::ReadBack;

/// How a server treats a disk.
#[derive(Clone)]
pub struct Policy {
    pub read_only: bool,
    /// Trim and write-zeroes may hand blocks back to the host with their data still in them.
    pub punch_holes: bool,
    /// Withhold a disk whose erase did not pass.
    pub quarantine: bool,
    /// Clients may lock and erase a drive behind a USB or RAID bridge.
    pub allow_bridge: bool,
    /// The read-back after an intercepted erase.
    pub read_back: ReadBack,
    pub reports: ReportStore,
    /// Holds the keys of encrypted disks. It is canonical.
    pub key_dir: Option<PathBuf>,
    /// Further files and folders that no disk may reach.
    pub secrets: Vec<PathBuf>,
    /// The server's own, which no disk may have for itself.
    pub sockets: Vec<PathBuf>,
    /// Who may connect to the sockets for clients.
    pub socket_access: SocketAccess,
    /// Of this disk alone.
    pub own_socket: Option<PathBuf>,
}

#[cfg(any(test, fuzzing))]
impl Policy {
    pub fn plain(reports: ReportStore) -> Self {
        Self {
            read_only: false,
            punch_holes: false,
            quarantine: true,
            allow_bridge: false,
            read_back: ReadBack::default(),
            reports,
            key_dir: None,
            secrets: Vec::new(),
            sockets: Vec::new(),
            socket_access: SocketAccess::OWNER,
            own_socket: None,
        }
    }
}
