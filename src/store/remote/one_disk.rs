//! Whether the connections to an export are known to lead to one disk.
//!
//! Behind a load balancer they may not. So a client that can write keeps to its first connection,
//! until a lone sector that it wrote there has come back over each. An erase's witnesses are such
//! sectors, and no other disk can hold them.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::store::blocks::is_zeros;

/// The length of a witness.
pub const SECTOR: usize = 512;
/// More than the witnesses of one erase.
const WRITES_KEPT: usize = 1024;

#[derive(Default)]
pub struct OneDisk {
    is_shown: AtomicBool,
    /// The offset and digest of each lone sector, the latest first.
    written: Mutex<VecDeque<(u64, blake3::Hash)>>,
}

impl OneDisk {
    pub fn is_shown(&self) -> bool {
        self.is_shown.load(SeqCst)
    }

    /// Call it before the write is sent. A lone sector opens the question again, so that each erase
    /// rests on its own witnesses, and not on a sector that two clones may share.
    pub fn note_write(&self, data: &[u8], offset: u64) {
        if data.len() == SECTOR && !is_zeros(data) {
            let mut written = self.written.lock();
            written.truncate(WRITES_KEPT - 1);
            written.push_front((offset, blake3::hash(data)));
            self.is_shown.store(false, SeqCst);
        }
    }

    /// Every connection has given this `sector`.
    pub fn note_agreement(&self, sector: &[u8], offset: u64) {
        let written = self.written.lock();
        let latest = written.iter().find(|(at, _)| *at == offset);
        if latest.is_some_and(|(_, digest)| *digest == blake3::hash(sector)) {
            self.is_shown.store(true, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_contents_of_a_written_sector_show_one_disk() {
        let (one_disk, old, new) = (OneDisk::default(), [1; SECTOR], [2; SECTOR]);
        one_disk.note_write(&[0; SECTOR], 512);
        one_disk.note_write(&old, 0);
        one_disk.note_write(&new, 0);
        for (sector, offset) in [(&old, 0), (&new, 512), (&[0; SECTOR], 512)] {
            one_disk.note_agreement(sector, offset);
            assert!(!one_disk.is_shown());
        }
        one_disk.note_agreement(&new, 0);
        assert!(one_disk.is_shown());
        one_disk.note_write(&old, 1024);
        assert!(!one_disk.is_shown());
    }
}
