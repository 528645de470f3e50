//! Transfers that bypass the page cache.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::{AtFlags, StatxAttributes, StatxFlags, statx};

use crate::store::device::MediumId;
use crate::store::device::claim::{Claim, replaced};
use crate::sys::AlignedBuffer;
use crate::sys::child::path_of;

/// The most that a misaligned read copies at a time.
const BOUNCE_BYTES: usize = 1 << 20;

/// A second handle on a claimed file, opened with `O_DIRECT`.
pub struct Direct {
    file: File,
    memory_alignment: usize,
    /// Offsets and lengths are multiples of this.
    unit: usize,
}

impl Direct {
    /// `None` where the file system has no direct I/O.
    pub fn open(claim: &Claim, write: bool) -> io::Result<Option<Self>> {
        let mut options = File::options();
        options.read(true).write(write).custom_flags(libc::O_DIRECT | libc::O_NONBLOCK);
        let same_inode = path_of(&claim.file);
        let file = match options.open(same_inode).or_else(|_| options.open(&claim.path)) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return Ok(None),
            other => other?,
        };
        if MediumId::of(&file.metadata()?) != claim.medium {
            return Err(replaced());
        }
        rustix::fs::fcntl_setfl(&file, rustix::fs::OFlags::DIRECT)?;
        let stat = statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok();
        let stated = stat.filter(|stat| stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0);
        // Before Linux 6.1 only these show that ext4 will fall back to the page cache.
        let cached = StatxAttributes::ENCRYPTED | StatxAttributes::VERITY;
        if stated.is_none() && stat.is_some_and(|stat| stat.stx_attributes.intersects(cached)) {
            return Ok(None);
        }
        let (memory_alignment, unit) = match stated {
            Some(stat) => (stat.stx_dio_mem_align as usize, stat.stx_dio_offset_align as usize),
            None if claim.sysfs.is_some() => {
                let sector = rustix::fs::ioctl_blksszget(&file)? as usize;
                (sector.min(AlignedBuffer::ALIGNMENT), sector)
            }
            None => (AlignedBuffer::ALIGNMENT, AlignedBuffer::ALIGNMENT),
        };
        // Zero means that the flag is accepted and ignored, as on ext4 with data=journal.
        let works = unit != 0 && (1..=AlignedBuffer::ALIGNMENT).contains(&memory_alignment);
        Ok(works.then_some(Self { file, memory_alignment, unit }))
    }

    fn accepts(&self, buffer: &[u8], offset: u64) -> bool {
        buffer.as_ptr().addr().is_multiple_of(self.memory_alignment)
            && buffer.len().is_multiple_of(self.unit)
            && offset.is_multiple_of(self.unit as u64)
    }

    pub fn read(&self, buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        if self.accepts(buffer, offset) {
            return self.read_at_least(buffer.len(), buffer, offset);
        }
        for piece in buffer.chunks_mut(BOUNCE_BYTES) {
            let skip = (offset % self.unit as u64) as usize;
            let needed = skip + piece.len();
            let mut bounce = AlignedBuffer::new(needed.next_multiple_of(self.unit));
            self.read_at_least(needed, &mut bounce, offset - skip as u64)?;
            piece.copy_from_slice(&bounce[skip..needed]);
            offset += piece.len() as u64;
        }
        Ok(())
    }

    fn read_at_least(&self, needed: usize, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut done = 0;
        while done < needed {
            match self.file.read_at(&mut buffer[done..], offset + done as u64) {
                // Only the end of the file stops a direct read inside a unit.
                Ok(count) if count == 0 || done + count < needed && count % self.unit != 0 => {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                Ok(count) => done += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Writes as much of the start of `data` as alignment allows, and says how much that was.
    pub fn write_prefix(&self, data: &[u8], offset: u64) -> io::Result<usize> {
        let prefix = &data[..data.len() - data.len() % self.unit];
        if !self.accepts(prefix, offset) {
            return Ok(0);
        }
        self.file.write_all_at(prefix, offset).map(|()| prefix.len())
    }
}
