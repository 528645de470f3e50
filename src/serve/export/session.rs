//! One client's attachment to a disk.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::served_disk::Facts;
use super::{Answer, Export};
use crate::base::{Error, Obstacle, Result};
use crate::job::{self, JobKind};
use crate::serve::errors::quarantined;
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
        self.attach_by(Weak::new(), front, peer)
    }

    /// For a client whose `socket` shows when it has gone.
    pub fn attach_by(
        self: &Arc<Self>,
        socket: Weak<OwnedFd>,
        front: Front,
        peer: String,
    ) -> Result<Session> {
        self.heed_others_quarantine();
        let mut facts = self.facts.lock();
        self.check_welcome(&facts, front)?;
        self.note_hang_ups(&facts.clients);
        let client = Arc::new(Client::new(front, peer, socket));
        facts.clients.push(client.clone());
        Ok(Session { export: self.clone(), client })
    }

    /// A connection that waits for storage reads no further, and so misses its own end. Its client
    /// may be the one that is coming back now.
    fn note_hang_ups(&self, clients: &[Arc<Client>]) {
        let open = Vec::from_iter(clients.iter().filter_map(|it| Some((it, it.socket.upgrade()?))));
        let mut sockets =
            Vec::from_iter(open.iter().map(|(_, it)| PollFd::new(it, PollFlags::RDHUP)));
        let _ = rustix::io::retry_on_intr(|| poll(&mut sockets, Some(&Timespec::default())));
        let gone = open.iter().zip(&sockets).filter(|(_, socket)| !socket.revents().is_empty());
        gone.for_each(|((client, _), _)| self.gate.order.note_hang_up(client.number));
    }

    /// Whether [`Self::save`] may have work to do. It never waits for the disk.
    pub fn may_have_unsaved(&self) -> bool {
        self.gate.may_have_unsaved()
    }

    /// Puts in the file whatever a kill would otherwise lose, where a raw image would keep it.
    pub fn save(&self) -> io::Result<()> {
        self.gate.save_unless_paused()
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
            )
            .because(Obstacle::Busy));
        }
        if self.gate.state().quarantined && front != Front::Scsi {
            return Err(quarantined(&self.name));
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

    /// The client has sent its last request.
    pub fn note_hang_up(&self) {
        self.export.gate.order.note_hang_up(self.client.number);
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
        self.export.gate.order.forget(self.client.number);
    }
}
