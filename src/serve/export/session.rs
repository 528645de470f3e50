//! One client's attachment to a disk.

use std::io;
use std::sync::Arc;

use super::served_disk::Facts;
use super::{Answer, Export};
use crate::base::{Error, Result};
use crate::job::{self, JobKind};
use crate::serve::gate::{Client, Front, Permit};
use crate::store::Kind;
use crate::wire::ata::Command;

/// Dropping it detaches the client.
pub struct Session {
    export: Arc<Export>,
    client: Arc<Client>,
}

impl Export {
    pub fn attach(self: &Arc<Self>, front: Front, peer: String) -> Result<Session> {
        self.heed_others_quarantine();
        let mut facts = self.facts.lock();
        self.check_welcome(&facts, front)?;
        let client = Arc::new(Client::new(front, peer));
        facts.clients.push(client.clone());
        Ok(Session { export: self.clone(), client })
    }

    /// No lock keeps another run from erasing a remote export while it is served.
    fn heed_others_quarantine(&self) {
        if self.origin.kind == Kind::Nbd
            && self.policy.quarantine
            && let Some(_channel) = self.channel.try_lock()
            && self.running_job().is_none()
            && job::is_quarantined(&self.policy.reports.state, &self.origin, &self.disk())
        {
            self.gate.change(|gate| gate.quarantined = true);
        }
    }

    /// Refuses as [`Self::attach`] would now.
    pub fn check_attachable(&self, front: Front) -> Result<()> {
        self.check_welcome(&self.facts.lock(), front)
    }

    /// A guest may attach to a quarantined disk, since it can erase it again; it gets no data.
    fn check_welcome(&self, facts: &Facts, front: Front) -> Result<()> {
        if facts.closed {
            return Err(self.gone());
        }
        if facts.running().is_some_and(|job| job.kind == JobKind::Erase) {
            return Err(Error::refused(
                format!("{} is being erased", self.name),
                "connect again when that has ended",
            ));
        }
        if self.gate.state().quarantined && front != Front::Scsi {
            let cause =
                format!("{} is quarantined, because its last erase did not pass", self.name);
            return Err(Error::refused(cause, "erase it again, or run `nullproof release`"));
        }
        Ok(())
    }
}

impl Session {
    pub fn export(&self) -> &Arc<Export> {
        &self.export
    }

    /// Waits while a job has the drive to itself. Fails with `ConnectionAborted` once revoked,
    /// and with `PermissionDenied` in quarantine.
    pub fn enter(&self) -> io::Result<Permit<'_>> {
        self.export.gate.enter(&self.client)
    }

    /// The same, but fails with `WouldBlock` instead of waiting.
    pub fn try_enter(&self) -> io::Result<Permit<'_>> {
        self.export.gate.try_enter(&self.client)
    }

    /// Whether an erase or a shutdown has ended this session for good.
    pub fn is_revoked(&self) -> bool {
        self.client.is_revoked()
    }

    /// Completes once [`Self::is_revoked`].
    pub async fn revoked(&self) {
        self.client.revoked().await;
    }

    /// Has `hook` run when the session is revoked, unless it already is. The erase waits for it.
    pub fn on_revoke(&self, hook: impl FnOnce() + Send + 'static) {
        *self.client.on_revoke.lock() = Some(Box::new(hook));
    }

    /// [`Export::ata`], except that this session outlives an erase that it orders.
    pub fn ata(&self, command: Command, data: &mut [u8]) -> Result<Answer> {
        self.export.ata_from(Some(&self.client), command, data)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.export.facts.lock().clients.retain(|client| !Arc::ptr_eq(client, &self.client));
    }
}
