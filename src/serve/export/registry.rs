//! The disks that are being served, found at once by number, by name or by their bytes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use tokio::sync::oneshot;

use super::overlap::Whereabouts;
use super::{DiskSpec, Export};
use crate::base::Result;
use crate::serve::socket::SocketFile;

pub struct Served {
    pub export: Arc<Export>,
    /// As it was asked for.
    pub spec: DiskSpec,
    pub whereabouts: Whereabouts,
    /// Dropping these ends the listening on its own socket.
    pub socket: Option<(SocketFile, oneshot::Sender<()>)>,
}

#[derive(Default)]
pub struct Registry {
    by_number: BTreeMap<u32, Served>,
    by_name: HashMap<String, u32>,
    /// See [`Whereabouts::keys`].
    by_key: HashMap<String, BTreeSet<u32>>,
}

impl Registry {
    pub fn all(&self) -> impl ExactSizeIterator<Item = &Served> {
        self.by_number.values()
    }

    pub fn numbered(&self, number: u32) -> Option<&Served> {
        self.by_number.get(&number)
    }

    pub fn named(&self, name: &str) -> Option<&Served> {
        self.numbered(*self.by_name.get(name)?)
    }

    /// Refuses a disk that shares bytes with one of another name.
    pub fn check_apart(&self, new: &Whereabouts) -> Result<()> {
        let near = new.keys().filter_map(|key| self.by_key.get(key)).flatten();
        let mut others = near.filter_map(|number| self.numbered(*number));
        others.try_for_each(|other| new.check_apart_from(&other.whereabouts))
    }

    pub fn insert(&mut self, new: Served) {
        let number = new.export.number;
        self.by_name.insert(new.spec.name.clone(), number);
        for key in new.whereabouts.keys() {
            self.by_key.entry(key.clone()).or_default().insert(number);
        }
        self.by_number.insert(number, new);
    }

    pub fn close_sockets(&mut self) {
        self.by_number.values_mut().for_each(|served| served.socket = None);
    }

    pub fn remove(&mut self, number: u32) -> Option<Served> {
        let old = self.by_number.remove(&number)?;
        self.by_name.remove(&old.spec.name);
        for key in old.whereabouts.keys() {
            if self.by_key.get_mut(key).is_some_and(|it| it.remove(&number) && it.is_empty()) {
                self.by_key.remove(key);
            }
        }
        Some(old)
    }
}
