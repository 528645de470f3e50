use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tempfile::NamedTempFile;

use super::*;
use crate::base::ErrorKind;
use crate::base::units::MIB;
use std::io;
use std::sync::Arc;

const GO_ON: Progress = &|_, _| true;

/// A sparse file on a disk and one on tmpfs, which tell holes in different ways.
fn sparse_files(size: u64) -> [NamedTempFile; 2] {
    [NamedTempFile::new(), NamedTempFile::new_in("/dev/shm")].map(|file| {
        let file = file.unwrap();
        file.as_file().set_len(size).unwrap();
        file
    })
}

/// One cluster each of header, refcount table, refcount block and L1 table.
fn empty_qcow2(size: u64, cluster: u64) -> NamedTempFile {
    // Only tmpfs takes writes on the spot.
    let file =
        if cluster == 512 { NamedTempFile::new_in("/dev/shm") } else { NamedTempFile::new() };
    let file = file.unwrap();
    let (bits, l1_entries) = (cluster.ilog2(), size.div_ceil(cluster / 8 * cluster));
    let header = format!(
        "514649fb00000003{:024x}{bits:08x}{size:016x}{l1_entries:016x}{:016x}{cluster:016x}\
         00000001{:072x}0000000400000068",
        0,
        3 * cluster,
        0
    );
    let tables = [header, format!("{:016x}", 2 * cluster), "0001".repeat(4)];
    for (table, index) in tables.iter().zip(0..) {
        file.as_file().write_all_at(&hex::decode(table).unwrap(), index * cluster).unwrap();
    }
    file.as_file().set_len(4 * cluster).unwrap();
    file
}

fn writer(file: &NamedTempFile, format: Format) -> Arc<dyn Store> {
    open(file.path().as_os_str(), Some(format), Access::Write).unwrap()
}

fn contents(store: &dyn Store) -> Vec<u8> {
    let mut bytes = vec![0xEE; store.size() as usize];
    store.read_back(&mut bytes, 0).unwrap();
    bytes
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes == vec![0; bytes.len()]
}

/// Does random things to `store` and to a vector, which must stay alike.
fn follow_a_model(store: &dyn Store, seed: u64) -> Vec<u8> {
    let (mut rng, mut model) = (fastrand::Rng::with_seed(seed), contents(store));
    for _ in 0..300 {
        let unit = [1, 512, 4096][rng.usize(..3)];
        let start = rng.usize(..model.len()) / unit * unit;
        let end = model.len().min(start + rng.usize(1..40_000).next_multiple_of(unit));
        let (range, part) = (start as u64..end as u64, &mut model[start..end]);
        match rng.u8(..6) {
            0 | 1 => {
                rng.fill(part);
                if rng.bool() || store.write_now(part, range.start).is_err() {
                    store.write_at(part, range.start).unwrap();
                }
            }
            2 => {
                let how =
                    Zeroing { allocate: rng.bool(), punch: rng.bool(), fast_only: rng.bool() };
                match store.write_zeroes(range.clone(), how) {
                    Ok(()) => part.fill(0),
                    Err(e) => assert!(how.fast_only && e.kind() == io::ErrorKind::Unsupported),
                }
            }
            3 if rng.u8(..4) == 0 => {
                store.overwrite(range.clone(), Contents::Zeros, GO_ON).unwrap();
                part.fill(0);
            }
            _ => {}
        }
        // Before any direct read, which would clean the dirty pages.
        let mut at = range.start;
        for Extent { range: run, hole } in store.extents(range.clone(), rng.usize(1..5)).unwrap() {
            assert!(run.start == at && at < run.end && run.end <= range.end);
            assert!(!hole || is_zeros(&model[at as usize..run.end as usize]));
            at = run.end;
        }
        let mut seen = vec![0xEE; end - start];
        let read = if rng.bool() { Blocks::read_at } else { Blocks::read_back };
        if rng.bool() || store.read_now(&mut seen, range.start).is_err() {
            read(store, &mut seen, range.start).unwrap();
        }
        assert!(seen == model[start..end], "seed {seed}, {range:?}");
    }
    assert!(contents(store) == model);
    model
}

#[test]
fn a_raw_file_behaves_like_memory_to_its_ragged_end() {
    for file in sparse_files(MIB + 777) {
        let model = follow_a_model(&*writer(&file, Format::Raw), 1);
        assert!(fs::read(file.path()).unwrap() == model);
    }
}

#[test]
fn a_qcow2_image_behaves_like_memory_before_and_after_an_erase() {
    for cluster in [512, 4096, 65536] {
        let file = empty_qcow2(MIB + 512, cluster);
        let store = writer(&file, Format::Qcow2);
        follow_a_model(&*store, 2);
        store.overwrite(0..store.size(), Contents::Zeros, GO_ON).unwrap();
        assert!(is_zeros(&contents(&*store)));
        assert!(fs::read(file.path()).unwrap().iter().filter(|byte| **byte != 0).count() < 40);
        let model = follow_a_model(&*store, 3);
        assert_eq!(store.leftovers(GO_ON).unwrap().unwrap().file_bytes, length(&file));
        drop(store);
        assert!(contents(&*writer(&file, Format::Qcow2)) == model);
    }
}

fn length(file: &NamedTempFile) -> u64 {
    file.as_file().metadata().unwrap().len()
}

#[test]
fn a_stopped_qcow2_erase_leaves_the_old_image_or_an_empty_one_with_leftovers() {
    for steps in 0..3 {
        let file = empty_qcow2(8 * MIB, 65536);
        let store = writer(&file, Format::Qcow2);
        store.write_at(&vec![7; 8 << 20], 0).unwrap();
        let (asked, whole) = (AtomicU32::new(0), 0..store.size());
        let go_on = |_, _| asked.fetch_add(1, Relaxed) < steps;
        let stopped = store.overwrite(whole, Contents::Zeros, &go_on).unwrap_err();
        assert_eq!(stopped.kind(), io::ErrorKind::Interrupted);
        assert!(contents(&*store) == vec![if steps == 0 { 7 } else { 0 }; 8 << 20]);
        if steps == 1 {
            assert!(store.leftovers(GO_ON).unwrap().unwrap().residue_bytes >= 8 * MIB);
        }
    }
}

#[test]
fn the_container_scan_skips_live_data_and_can_be_stopped() {
    let file = empty_qcow2(8 * MIB, 65536);
    let store = writer(&file, Format::Qcow2);
    store.write_at(&vec![7; 8 << 20], 0).unwrap();
    let found = store.leftovers(&|done, total| done <= total).unwrap().unwrap();
    assert!(found.residue_bytes == 0 && found.bytes_read < MIB);
    for steps in 0..2 {
        let asked = AtomicU32::new(0);
        let stopped = store.leftovers(&|_, _| asked.fetch_add(1, Relaxed) < steps).unwrap_err();
        assert_eq!(stopped.kind(), io::ErrorKind::Interrupted);
    }
}

#[test]
fn a_damaged_qcow2_image_gives_errors_and_no_panic() {
    let file = empty_qcow2(256 << 10, 512);
    writer(&file, Format::Qcow2).write_at(&[9; 3000], 40_000).unwrap();
    let sound = fs::read(file.path()).unwrap();
    let in_tables: Vec<_> = (0..sound.len()).filter(|at| !matches!(sound[*at], 0 | 9)).collect();
    let (mut rng, mut opened) = (fastrand::Rng::with_seed(4), 0);
    for _ in 0..300 {
        let mut damaged = sound.clone();
        let at = if rng.bool() { rng.usize(..104) } else { rng.choice(&in_tables).unwrap() ^ 1 };
        damaged[at ^ rng.usize(..8)] = rng.u8(..);
        fs::write(file.path(), damaged).unwrap();
        match open(file.path().as_os_str(), Some(Format::Qcow2), Access::Write) {
            Ok(store) => {
                opened += 1;
                let _ = store.read_back(&mut [0; 4096], 39_000);
                let _ = (store.extents(0..store.size(), 9), store.leftovers(GO_ON));
                let _ = store.write_at(&[1; 4096], 38_000);
            }
            Err(error) => assert_eq!(error.kind(), ErrorKind::Refused),
        }
    }
    assert!((1..300).contains(&opened));
}

#[test]
fn an_overwrite_works_in_proportion_to_data_and_keeps_holes() {
    for file in sparse_files(1 << 40) {
        let store = writer(&file, Format::Raw);
        store.write_at(&[1; 8192], 1 << 39).unwrap();
        let small = |_, total| total <= MIB;
        store.overwrite(0..store.size(), Contents::Zeros, &small).unwrap();
        let holes = store.extents(0..store.size(), 9).unwrap().into_iter().map(|e| e.hole);
        assert_eq!(holes.collect::<Vec<_>>(), [true, false, true]);
        let mut bytes = [1; 8192];
        file.as_file().read_exact_at(&mut bytes, 1 << 39).unwrap();
        assert!(is_zeros(&bytes));
    }
}

#[test]
fn an_overwrite_follows_a_map_of_many_batches() {
    for file in sparse_files(8 * MIB) {
        let store = writer(&file, Format::Raw);
        for offset in (0..8 * MIB).step_by(16384) {
            store.write_at(&[1], offset).unwrap();
        }
        store.overwrite(0..store.size(), Contents::Zeros, GO_ON).unwrap();
        assert!(is_zeros(&fs::read(file.path()).unwrap()));
        assert_eq!(store.extents(0..store.size(), usize::MAX).unwrap().len(), 1024);
    }
}

#[test]
fn a_generated_overwrite_fills_holes_with_the_bytes_for_each_offset() {
    let generate = |offset: u64, bytes: &mut [u8]| bytes.fill((offset / (2 * MIB)) as u8 + 1);
    let expected = [vec![0; 100], vec![1; (2 << 20) - 100], vec![2; 2 << 20], vec![3; 9]].concat();
    for file in sparse_files(4 * MIB + 9) {
        let store = writer(&file, Format::Raw);
        store.overwrite(100..store.size(), Contents::Generated(&generate), GO_ON).unwrap();
        assert!(contents(&*store) == expected);
    }
}

#[test]
fn zeroing_frees_blocks_only_when_told_to_punch() {
    for file in sparse_files(MIB) {
        let store = writer(&file, Format::Raw);
        let allocated = || file.as_file().metadata().unwrap().blocks() * 512;
        store.write_at(&[1; 65536], 0).unwrap();
        store.write_zeroes(0..MIB, Zeroing::default()).unwrap();
        assert_eq!(allocated(), 65536);
        store.write_zeroes(0..MIB, Zeroing { punch: true, ..Zeroing::default() }).unwrap();
        assert_eq!(allocated(), 0);
        store.write_zeroes(0..MIB, Zeroing { allocate: true, ..Zeroing::default() }).unwrap();
        assert!(allocated() >= MIB);
    }
}

#[test]
fn a_file_that_shrank_is_lost_and_never_zeros() {
    for file in sparse_files(MIB) {
        let store = writer(&file, Format::Raw);
        file.as_file().set_len(5000).unwrap();
        let mut aligned = crate::sys::AlignedBuffer::new(8192);
        for result in [
            store.read_back(&mut aligned, 0),
            store.read_back(&mut [0; 2], 4999),
            store.read_at(&mut [0; 2], 4999),
            store.extents(8192..MIB, 1).map(drop),
            store.overwrite(0..MIB, Contents::Zeros, GO_ON),
            store.check_unchanged(),
        ] {
            assert_eq!(crate::base::IoFault::of(&result.unwrap_err()), crate::base::IoFault::Lost);
        }
    }
}

#[test]
fn a_range_past_the_end_is_invalid() {
    let [file, _] = sparse_files(1000);
    let store = writer(&file, Format::Raw);
    for offset in [999, u64::MAX] {
        for result in [store.write_at(&[1; 2], offset), store.read_back(&mut [0; 2], offset)] {
            assert_eq!(result.unwrap_err().kind(), io::ErrorKind::InvalidInput);
        }
    }
    assert_eq!(length(&file), 1000);
}

#[test]
fn a_replaced_or_deleted_file_is_noticed() {
    let ([file, _], [other, _]) = (sparse_files(MIB), sparse_files(MIB));
    let store = writer(&file, Format::Raw);
    store.check_unchanged().unwrap();
    fs::rename(other.path(), file.path()).unwrap();
    assert!(store.check_unchanged().unwrap_err().to_string().contains("replaced"));
    fs::remove_file(file.path()).unwrap();
    assert!(store.check_unchanged().unwrap_err().to_string().contains("deleted"));
}

#[test]
fn a_write_changes_the_stamp_and_a_read_does_not() {
    let [file, _] = sparse_files(MIB);
    file.as_file().set_modified(std::time::UNIX_EPOCH).unwrap();
    let store = writer(&file, Format::Raw);
    let before = store.writes_by_others().unwrap();
    contents(&*store);
    assert_eq!(store.writes_by_others().unwrap(), before);
    store.write_at(&[1], 0).unwrap();
    assert_ne!(store.writes_by_others().unwrap(), before);
}

#[test]
fn readers_share_and_a_writer_is_alone() {
    use Access::{Inspect, Read, Write};
    for (first, second, allowed) in [
        (Read, Read, true),
        (Read, Write, false),
        (Write, Read, false),
        (Write, Write, false),
        (Write, Inspect, true),
        (Inspect, Write, true),
    ] {
        let [file, _] = sparse_files(MIB);
        let _held = open(file.path().as_os_str(), None, first).unwrap();
        assert_eq!(open(file.path().as_os_str(), None, second).is_ok(), allowed);
    }
}

#[test]
fn a_failed_flush_is_final() {
    let guard = blocks::FlushGuard::default();
    guard.run(|| Ok(())).unwrap();
    guard.run(|| Err(io::ErrorKind::StorageFull.into())).unwrap_err();
    assert_eq!(guard.run(|| Ok(())).unwrap_err().kind(), io::ErrorKind::StorageFull);
}

#[test]
fn dirty_pages_among_unwritten_extents_are_never_called_a_hole() {
    let [file, _] = sparse_files(8 * MIB);
    for offset in (0..8 * MIB).step_by(1 << 20) {
        rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), offset, 4096).unwrap();
    }
    let (store, dirty) = (writer(&file, Format::Raw), 5 * MIB / 2);
    store.write_at(&[1], dirty).unwrap();
    let extents = store.extents(0..store.size(), usize::MAX).unwrap();
    assert!(extents.iter().any(|extent| !extent.hole && extent.range.contains(&dirty)));
    assert!(extents.iter().filter(|extent| extent.hole).count() >= 8);
}
