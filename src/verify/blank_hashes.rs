//! A blank piece has the same BLAKE3 subtree at the same offset on every disk, so a file keeps those
//! for later runs. A disk may use one only for a piece that it has read, and found to be blank.
//!
//! The file is only a cache: a page of it that is missing, torn or wrong is computed again.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, OnceLock};

use blake3::hazmat::HasherExt;
use parking_lot::Mutex;

use super::digest::Hash;
use super::plan::PIECE;
use crate::base::durable::PRIVATE;
use crate::base::units::GIB;
use crate::store::device::file_system::free_bytes;

/// Another format gets another name, and another key for its checksums.
const FORMAT: &str = "nullproof.blank-hashes/1";
const FILE_NAME: &str = "blank-hashes-1";
/// A page is the hashes of this many pieces, and then its checksum.
const PIECES_IN_PAGE: usize = 127;
const PAGE_BYTES: usize = (PIECES_IN_PAGE + 1) * size_of::<Hash>();
/// 64 MiB of them cover about 2 TiB of a disk.
const MOST_PAGES: u64 = 16 << 10;
/// The pieces in flight lie on no more pages than this.
const OPEN_PAGES: usize = 4;
/// A report must never lack room because of a cache.
const SPARE_BYTES: u64 = GIB;

/// It is never written, so the kernel backs it all with one page, which stays in the cache.
static BLANK: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; PIECE as usize]);

type Page = [Option<Hash>; PIECES_IN_PAGE];

pub(super) struct BlankHashes {
    path: PathBuf,
    /// Opened when it is first needed. `None` if that failed.
    file: OnceLock<Option<File>>,
    pages: Mutex<BTreeMap<u64, Page>>,
}

/// The subtree of a blank piece at byte `offset` of a longer disk.
pub(super) fn hash_of_blank(offset: u64) -> Hash {
    blake3::Hasher::new().set_input_offset(offset).update(&BLANK).finalize_non_root()
}

impl BlankHashes {
    /// `None` for a disk that fills no page.
    pub fn in_folder(folder: &Path, disk_bytes: u64) -> Option<Self> {
        let (path, file, pages) = (folder.join(FILE_NAME), OnceLock::new(), Mutex::default());
        (disk_bytes >= PIECES_IN_PAGE as u64 * PIECE).then_some(Self { path, file, pages })
    }

    /// The hash of the blank piece at `offset`.
    pub fn get(&self, offset: u64, compute: impl FnOnce() -> Hash) -> Hash {
        let number = offset / PIECE / PIECES_IN_PAGE as u64;
        let index = (offset / PIECE) as usize % PIECES_IN_PAGE;
        if number >= MOST_PAGES {
            return compute();
        }
        let mut pages = self.pages.lock();
        if pages.len() == OPEN_PAGES && !pages.contains_key(&number) {
            pages.pop_first();
        }
        let unknown = [None; PIECES_IN_PAGE];
        if let Some(hash) =
            pages.entry(number).or_insert_with(|| self.load(number).unwrap_or(unknown))[index]
        {
            return hash;
        }
        drop(pages);
        let hash = compute();
        if let Some(page) = self.pages.lock().get_mut(&number) {
            page[index] = Some(hash);
            self.store_if_whole(number, page);
        }
        hash
    }

    fn file(&self) -> Option<&File> {
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(PRIVATE);
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let is_regular = |file: &File| file.metadata().is_ok_and(|it| it.is_file());
        self.file.get_or_init(|| options.open(&self.path).ok().filter(is_regular)).as_ref()
    }

    fn load(&self, number: u64) -> Option<Page> {
        let mut bytes = [0; PAGE_BYTES];
        self.file()?.read_exact_at(&mut bytes, number * PAGE_BYTES as u64).ok()?;
        let (sum, hashes) = bytes.as_chunks().0.split_last()?;
        // A checksum does not show that the hashes were right when they were stored.
        let tried = fastrand::usize(..PIECES_IN_PAGE);
        let offset = (number * PIECES_IN_PAGE as u64 + tried as u64) * PIECE;
        (*sum == checksum(number, hashes) && hashes[tried] == hash_of_blank(offset))
            .then(|| std::array::from_fn(|index| Some(hashes[index])))
    }

    /// Two runs that write one page at once write the same bytes.
    fn store_if_whole(&self, number: u64, page: &Page) {
        let has_room = |file: &&File| free_bytes(file).is_some_and(|free| free >= SPARE_BYTES);
        if let Some(mut hashes) = page.iter().copied().collect::<Option<Vec<_>>>()
            && let Some(file) = self.file().filter(has_room)
        {
            hashes.push(checksum(number, &hashes));
            let _ = file.write_all_at(hashes.as_flattened(), number * PAGE_BYTES as u64);
        }
    }
}

fn checksum(number: u64, hashes: &[Hash]) -> Hash {
    let mut sum = blake3::Hasher::new_derive_key(FORMAT);
    sum.update(&number.to_le_bytes()).update(hashes.as_flattened()).finalize().into()
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// How many hashes of the first page a new run computes. Each that it gets must be right.
    fn computed(folder: &Path, right: &[Hash]) -> usize {
        let (kept, count) = (BlankHashes::in_folder(folder, GIB).unwrap(), Cell::new(0));
        for (piece, hash) in (0..).zip(right) {
            let compute = || {
                count.set(count.get() + 1);
                *hash
            };
            assert_eq!(kept.get(piece * PIECE, compute), *hash);
        }
        count.get()
    }

    #[test]
    fn a_page_is_used_only_while_it_is_whole_and_right() {
        let folder = tempfile::tempdir().unwrap();
        let (folder, path) = (folder.path(), folder.path().join(FILE_NAME));
        let right = Vec::from_iter((0..PIECES_IN_PAGE as u64).map(|it| hash_of_blank(it * PIECE)));
        assert_eq!([computed(folder, &right), computed(folder, &right)], [PIECES_IN_PAGE, 0]);

        let good = std::fs::read(&path).unwrap();
        let mut flipped = good.clone();
        flipped[1000] ^= 1;
        let wrong = [[7; 32]; PIECES_IN_PAGE];
        let sealed = [wrong.as_flattened(), &checksum(0, &wrong)].concat();
        for damaged in [flipped, sealed, good[..2000].to_vec()] {
            std::fs::write(&path, damaged).unwrap();
            assert_eq!(computed(folder, &right), PIECES_IN_PAGE);
            assert_eq!(std::fs::read(&path).unwrap(), good);
        }
    }
}
