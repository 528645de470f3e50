//! The erase of an encrypted image by a change of its key.

use std::io;

use super::{
    DiskKey, EraseEnd, Eraser, Medium, Method, Offer, Request, Session, Undo, Unlock, Watcher,
};
use crate::base::text::printable;
use crate::base::{IoFault, Result};
use crate::finding::KeyLimit;
use crate::store::device::thin::DeviceOverwrite;
use crate::store::encrypted::{Encrypted, KeyFacts};
use crate::store::{Blocks, Store};

struct KeyEraser<'a> {
    image: &'a Encrypted,
    session: Box<dyn Session + 'a>,
    /// As it was planned.
    key: KeyFacts,
    /// `None` if the file's blocks are only given back.
    overwrite: Option<DeviceOverwrite>,
    witnesses: Vec<u64>,
}

/// For `auto` and `disk-key`.
pub fn eraser<'a>(
    disk: &'a dyn Medium,
    image: &'a Encrypted,
    request: &Request,
) -> Result<(Offer, Box<dyn Eraser + 'a>)> {
    let unlock = Unlock { credential: request.credential.clone(), restore_dco: true };
    let (session, key) = (disk.session(&unlock)?, image.key());
    image.check_key_may_go()?;
    // What cannot be read may be anything.
    let has_plain_text = image.has_plain_text().unwrap_or(true);
    let rests_on_key = key.copy.is_none() && !has_plain_text;
    let overwrites = (!rests_on_key || image.is_touched()) && request.method == Method::Auto;
    let overwrite = overwrites.then(|| DeviceOverwrite::plan(image)).transpose()?;
    let first = if overwrites { "Write zeros over the file" } else { "Empty the file" };
    let destruction = format!("{first}, then replace the key {} and destroy it", key.id);
    let mut limits = vec![key.copy.map_or(KeyLimit::KeyWasAFile, KeyLimit::KeyCopyMaySurvive)];
    limits.push(if has_plain_text { KeyLimit::PlainTextFound } else { KeyLimit::PlainTextUnseen });
    limits.extend((!rests_on_key && !overwrites).then_some(KeyLimit::BlocksNotOverwritten));
    let shared = image.key_record().former_image.map(|former| {
        let former = printable(&former);
        format!("This is a copy of the disk that was at {former}, which loses its key too.")
    });
    let KeyFacts { id, location, exported, .. } = key.clone();
    let offer = Offer {
        cancellable: true,
        rests_on_key,
        key: Some(DiskKey { id, location, exported }),
        limits: limits.into_iter().map(Into::into).collect(),
        warnings: overwrite.iter().flat_map(|plan| plan.warnings.clone()).chain(shared).collect(),
        ..Offer::new(Method::DiskKey, session.found(), image.size(), destruction)
    };
    Ok((offer, Box::new(KeyEraser { image, session, key, overwrite, witnesses: Vec::new() })))
}

impl KeyEraser<'_> {
    /// Overwritten blocks stay until they have been read back.
    fn empty(&self, watcher: &dyn Watcher) -> io::Result<()> {
        let progress = |done, total| watcher.progress(done, total);
        if let Some(overwrite) = &self.overwrite {
            return overwrite.run(self.image, &progress);
        }
        match self.image.reclaim(0..self.image.size()) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                DeviceOverwrite::default().run(self.image, &progress)
            }
            freed => freed,
        }
    }
}

impl Eraser for KeyEraser<'_> {
    fn session(&self) -> &dyn Session {
        &*self.session
    }

    fn session_mut(&mut self) -> &mut dyn Session {
        &mut *self.session
    }

    /// A snapshot of the key folder may have been taken since the plan.
    fn check_identity(&mut self) -> io::Result<()> {
        match self.image.key() == self.key {
            true => Ok(()),
            false => Err(IoFault::Lost.error("its key, or what lies beneath that, has changed")),
        }
    }

    fn unlock(&mut self, _: &Undo) -> Result<()> {
        self.session.unlock()
    }

    fn planted(&mut self, lbas: &[u64]) {
        self.witnesses = lbas.into();
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        let mut has_begun = false;
        let ended = self.image.change_key(&self.witnesses, || {
            let emptied = self.empty(watcher);
            has_begun = emptied.is_ok() || self.image.overwrite_log().read() != Default::default();
            emptied
        });
        match ended {
            Ok(0) => EraseEnd::Done,
            Ok(count) => {
                EraseEnd::Broken(io::Error::other(format!("{count} witnesses still decrypt")))
            }
            Err(error) if has_begun => EraseEnd::Broken(error),
            Err(error) => EraseEnd::Unsent(error),
        }
    }
}
