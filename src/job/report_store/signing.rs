//! The choice of the key that signs.

use std::sync::{Arc, OnceLock};

use crate::base::Result;
use crate::job::StateDir;
use crate::report::Key;

/// Where the state folder keeps its copy of each report.
pub(in crate::job) const FOLDER: &str = "reports";

/// Which key signs. By default it is the state folder's, which is made when it is first needed.
#[derive(Clone, Default)]
pub struct Signing {
    pub(super) chosen: Option<Arc<Key>>,
    of_state: Arc<OnceLock<Key>>,
    on_new_key: Option<fn(&Key, &StateDir)>,
}

impl Signing {
    pub fn new(chosen: Option<Key>, on_new_key: fn(&Key, &StateDir)) -> Self {
        Self { on_new_key: Some(on_new_key), ..Self::with(chosen) }
    }

    /// Makes no announcement.
    pub fn with(chosen: Option<Key>) -> Self {
        Self { chosen: chosen.map(Arc::new), ..Self::default() }
    }

    pub fn key(&self, state: &StateDir) -> Result<&Key> {
        self.chosen.as_deref().map_or_else(|| self.key_of_state(state), Ok)
    }

    /// It also stands in for a chosen key that has gone away.
    pub(super) fn key_of_state(&self, state: &StateDir) -> Result<&Key> {
        if let Some(key) = self.of_state.get() {
            return Ok(key);
        }
        state.folder(FOLDER).map_err(|error| state.unusable(error))?;
        let announce = |key: &Key| self.on_new_key.into_iter().for_each(|tell| tell(key, state));
        let key = Key::of_state(state.path(), announce)?;
        Ok(self.of_state.get_or_init(|| key))
    }
}
