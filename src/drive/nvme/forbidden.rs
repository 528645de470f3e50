//! A namespace to which this process may send no commands. Only the block layer reaches it.

use std::io;
use std::sync::Arc;

use crate::drive::store::SectorIo;
use crate::store::{Origin, Store};

pub struct Forbidden {
    /// The block device that was named.
    pub node: Arc<dyn Store>,
}

impl SectorIo for Forbidden {
    const WRITES_IN_FLIGHT: u64 = 1;
    const TAKES_COMMANDS: bool = false;

    fn identity(&self) -> &Origin {
        self.node.origin()
    }

    fn extent(&self) -> (u32, u64) {
        let sector_size = self.node.origin().sector_size.max(1);
        (sector_size, self.node.size() / u64::from(sector_size))
    }

    fn read_sectors(&self, sectors: &mut [u8], lba: u64, _: &dyn Fn() -> bool) -> io::Result<()> {
        self.node.read_back(sectors, lba * u64::from(self.extent().0))
    }

    fn write_sectors(&self, sectors: &[u8], lba: u64) -> io::Result<()> {
        self.node.write_at(sectors, lba * u64::from(self.extent().0))
    }

    fn flush_writes(&self) -> io::Result<()> {
        self.node.flush()
    }

    fn empty_cache(&self) -> io::Result<()> {
        self.node.flush()
    }

    fn paths(&self) -> Vec<Arc<dyn Store>> {
        vec![self.node.clone()]
    }

    fn block_layer(&self) -> Option<&dyn Store> {
        Some(&*self.node)
    }

    fn update_kernel(&self) -> io::Result<()> {
        Ok(())
    }

    fn check_same_drive(&self) -> io::Result<()> {
        self.node.check_unchanged()
    }

    fn stop(&self) {}
}
