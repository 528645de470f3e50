use parking_lot::Mutex;

use super::*;
use crate::base::units::MIB;
use crate::store::{Blocks, Memory, Zeroing};
use crate::verify::{
    Coverage, Digest, Fill, Fingerprints, Geometry, Mode, Run, Seed, Verification, digests_of_fill,
};

/// A medium whose reads are replaced where a test says so.
struct Flaky<F>(Arc<Memory>, F);

impl<F: Fn(Range<u64>) -> Option<io::Result<()>> + Send + Sync> Blocks for Flaky<F> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        panic!("a read-back must not use the cache")
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.1(offset / 512..(offset + buffer.len() as u64) / 512)
            .unwrap_or_else(|| self.0.read_back(buffer, offset))
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        panic!("a read-back must not write")
    }

    fn write_zeroes(&self, _: Range<u64>, _: Zeroing) -> io::Result<()> {
        panic!("a read-back must not write")
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

fn plan_for(medium: &dyn Blocks, mode: Mode) -> Plan {
    Plan::new(
        Geometry { sector_size: 512, bytes: medium.size() },
        mode,
        Coverage::default(),
        Seed([7; 32]),
    )
}

fn read(medium: &dyn Blocks, mode: Mode, expected: &Expected) -> Verification {
    let plan = plan_for(medium, mode);
    let mut tally = Tally::new(&plan);
    scan(medium, &plan, expected, &mut tally, |_| true);
    tally.record(&plan, expected)
}

fn zeros() -> Expected {
    Expected::Fill(Fill::zeros())
}

fn noise(seed: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

#[test]
fn the_full_digest_is_the_plain_blake3_of_the_medium() {
    for length in [1, 512, MIB - 1, MIB, MIB + 1, 2 * MIB, 3 * MIB + 700, 4 * MIB, 13 * MIB + 512] {
        let mut bytes = vec![0; length as usize];
        bytes.iter_mut().step_by(100_003).zip(1..=255).for_each(|(byte, value)| *byte = value);
        let record = read(&*Memory::new(bytes.clone()), Mode::Full, &zeros());
        assert_eq!(record.blake3.unwrap(), blake3::hash(&bytes).to_string(), "{length}");
        assert_eq!(record.residue_bytes, length.div_ceil(100_003));
    }
}

#[test]
fn digests_can_be_recomputed_from_the_fill_alone() {
    let fill: Fill = "010203".parse().unwrap();
    let medium = Memory::new([1, 2, 3].repeat(4_000_000));
    for mode in [Mode::Full, Mode::Sampled] {
        let record = read(&*medium, mode, &Expected::Fill(fill.clone()));
        assert_eq!(record.residue_sectors, 0);
        let plan = Plan::from_record(&record, 512).unwrap();
        assert_eq!(
            digests_of_fill(&plan, &fill),
            (record.blake3, record.transcript.clone().unwrap())
        );
        assert_ne!(Some(digests_of_fill(&plan, &Fill::zeros()).1), record.transcript);
    }
}

#[test]
fn lists_are_capped_and_counts_stay_exact() {
    let mut bytes = vec![0; 4 * MIB as usize];
    bytes.iter_mut().step_by(1024).for_each(|byte| *byte = 1);
    let record = read(&*Memory::new(bytes), Mode::Full, &zeros());
    assert_eq!(
        (record.residue_sectors, record.residue_bytes, record.residue.len()),
        (4096, 4096, 1000)
    );
    assert_eq!(record.residue[999], Run { lba: 1998, sectors: 1 });
    assert_eq!(record.map, "X".repeat(200));
    let suspects = record.suspects(&[(1..2).into()]);
    assert_eq!((suspects[0], suspects.last()), ((0..3).into(), Some(&(1998..8192).into())));
}

#[test]
fn read_errors_are_narrowed_to_the_sector_and_reading_goes_on() {
    let memory = Memory::new(vec![0; 3 * MIB as usize]);
    memory.write_at(b"x", 2050 * 512).unwrap();
    let bad = |read: Range<u64>| {
        (read.start < 2050 && read.end > 2047).then(|| Err(io::Error::other("bad")))
    };
    let record = read(&Flaky(memory, bad), Mode::Full, &zeros());
    assert_eq!(record.unreadable, [Run { lba: 2047, sectors: 3 }]);
    assert_eq!(record.residue, [Run { lba: 2050, sectors: 1 }]);
    assert_eq!((record.sectors_read, record.blake3, record.transcript), (6141, None, None));
}

#[test]
fn a_read_that_transfers_nothing_is_not_zeros() {
    let silent = |read: Range<u64>| (read.start == 2048).then_some(Ok(()));
    let record = read(&Flaky(Memory::new(vec![0; 2 * MIB as usize]), silent), Mode::Full, &zeros());
    assert_eq!(record.residue, [Run { lba: 2048, sectors: 2048 }]);
}

#[test]
fn a_lost_target_ends_the_read_back() {
    let gone =
        |read: Range<u64>| (read.start >= 2048).then(|| Err(io::ErrorKind::NotConnected.into()));
    let record = read(&Flaky(Memory::new(vec![0; 3 * MIB as usize]), gone), Mode::Full, &zeros());
    assert_eq!((record.complete, record.sectors_read, record.transcript), (false, 2048, None));
}

#[test]
fn a_stopped_read_back_continues_to_the_same_result() {
    let medium = Memory::new(vec![0; 11 * MIB as usize + 5]);
    medium.write_at(b"residue", 77).unwrap();
    for mode in [Mode::Full, Mode::Sampled] {
        let plan = plan_for(&*medium, mode);
        let mut tally = Tally::new(&plan);
        while !matches!(
            scan(&*medium as &dyn Blocks, &plan, &zeros(), &mut tally, |t| t.sectors_done() % 3
                != 0),
            Ending::Complete
        ) {
            tally = serde_json::from_str(&serde_json::to_string(&tally).unwrap()).unwrap();
            assert!(tally.fits(&plan));
        }
        assert_eq!(tally.record(&plan, &zeros()), read(&*medium, mode, &zeros()));
    }
}

#[test]
fn random_contents_must_look_random_and_differ_from_before() {
    let old = noise(1, MIB);
    let medium = Memory::new(old.clone());
    let spool = tempfile::tempfile().unwrap();
    let mut before = Fingerprints::new(plan_for(&*medium, Mode::Full), spool).unwrap();
    before.take((&*medium as &dyn Blocks).into(), &|_, _| true).unwrap();
    medium.write_at(&noise(2, MIB), 0).unwrap();
    medium.write_at(&old[5 * 512..6 * 512], 5 * 512).unwrap();
    medium.write_at(&b"plain text, not cipher text. ".repeat(18)[..512], 9 * 512).unwrap();
    medium.write_at(&[0; 512], 12 * 512).unwrap();
    let record = read(&*medium, Mode::Full, &Expected::Random(before));
    assert_eq!(record.residue, [Run { lba: 5, sectors: 1 }, Run { lba: 9, sectors: 1 }]);
}

#[test]
fn odd_sector_sizes_give_the_plain_digests_too() {
    for (sector_size, sectors) in [(520, 1000), (520, 1025), (528, 9001), (4160, 2048), (4104, 777)]
    {
        let bytes = noise(3, u64::from(sector_size) * sectors);
        let medium: &dyn Blocks = &*Memory::new(bytes.clone());
        let plan = Plan {
            geometry: Geometry { sector_size, bytes: medium.size() },
            ..plan_for(medium, Mode::Full)
        };
        let mut tally = Tally::with_digests(
            &plan,
            &[Digest::Md5, Digest::Sha1, Digest::Sha256].into_iter().collect(),
        );
        // Stopped and stored after each piece, as a checkpoint is.
        while !matches!(scan(medium, &plan, &zeros(), &mut tally, |_| false), Ending::Complete) {
            tally = serde_json::from_str(&serde_json::to_string(&tally).unwrap()).unwrap();
        }
        let record = tally.record(&plan, &zeros());
        assert_eq!(
            (record.blake3.unwrap(), record.residue_sectors),
            (blake3::hash(&bytes).to_string(), sectors)
        );
        assert_eq!(record.md5.unwrap(), hex::encode(<md5::Md5 as md5::Digest>::digest(&bytes)));
        assert_eq!(record.sha1.unwrap(), hex::encode(<sha1::Sha1 as sha1::Digest>::digest(&bytes)));
        assert_eq!(
            record.sha256.unwrap(),
            hex::encode(<sha2::Sha256 as sha2::Digest>::digest(&bytes))
        );
    }
}

#[test]
fn a_spinning_disk_gets_one_ascending_stream() {
    let next = Mutex::new(0);
    let in_order = |read: Range<u64>| {
        let mut next = next.try_lock().expect("two reads at once");
        std::thread::yield_now();
        assert_eq!(std::mem::replace(&mut *next, read.end), read.start);
        None
    };
    let medium: &dyn Blocks = &Flaky(Memory::new(vec![0; 64 * MIB as usize]), in_order);
    let (plan, source) = (plan_for(medium, Mode::Full), Source { spins: true, ..medium.into() });
    assert!(matches!(
        scan(source, &plan, &zeros(), &mut Tally::new(&plan), |_| true),
        Ending::Complete
    ));
}

#[test]
fn a_read_that_was_lost_on_its_way_costs_a_retry_and_not_the_digest() {
    let failures = Mutex::new(2);
    let resets = |read: Range<u64>| {
        let mut left = failures.lock();
        (read.contains(&3000) && *left > 0).then(|| {
            *left -= 1;
            Err(IoFault::Transport.error("the link was reset"))
        })
    };
    let bytes = vec![0; 3 * MIB as usize];
    let record = read(&Flaky(Memory::new(bytes.clone()), resets), Mode::Full, &zeros());
    assert_eq!((record.blake3, *failures.lock()), (Some(blake3::hash(&bytes).to_string()), 0));
}

#[test]
fn a_source_in_memory_is_judged_to_the_byte_though_it_is_read_in_parts() {
    let read_in_parts = |medium: &dyn Blocks| {
        let plan = plan_for(medium, Mode::Full);
        let (source, mut tally) =
            (Source { is_in_memory: true, ..medium.into() }, Tally::new(&plan));
        scan(source, &plan, &zeros(), &mut tally, |_| true);
        tally.record(&plan, &zeros())
    };
    let size = 3 * MIB as usize + 512;
    for stray in [0, CACHED_PART - 1, CACHED_PART, 2 * MIB as usize - 1, size - 1] {
        let mut bytes = vec![0; size];
        bytes[stray] = 1;
        let record = read_in_parts(&*Memory::new(bytes.clone()));
        assert_eq!(record.residue, [Run { lba: stray as u64 / 512, sectors: 1 }]);
        assert_eq!(record.blake3, Some(blake3::hash(&bytes).to_string()));
    }
    // The part before it has left zeros in the buffer.
    let untouched = |read: Range<u64>| read.contains(&2500).then_some(Ok(()));
    assert!(read_in_parts(&Flaky(Memory::new(vec![0; size]), untouched)).residue_sectors > 0);
}

#[test]
fn a_sector_that_the_erase_cured_is_uncompared_and_not_unreadable() {
    let bad = |read: Range<u64>| {
        let error = || IoFault::Media { at: Some(300 * 512) }.error("a bad sector");
        read.contains(&300).then(|| Err(error()))
    };
    let sick: &dyn Blocks = &Flaky(Memory::new(noise(1, MIB)), bad);
    let spool = tempfile::tempfile().unwrap();
    let mut before = Fingerprints::new(plan_for(sick, Mode::Full), spool).unwrap();
    before.take(sick.into(), &|_, _| true).unwrap();
    let record = read(&*Memory::new(noise(2, MIB)), Mode::Full, &Expected::Random(before));
    assert_eq!((record.unreadable_sectors, record.sectors_read), (0, MIB / 512));
    assert_eq!(record.uncompared, [Run { lba: 300, sectors: 1 }]);
    assert_eq!(record.suspects(&[]), record.uncompared);
}

#[test]
fn zeros_are_no_residue_after_a_change_of_key() {
    let medium: &dyn Blocks = &*Memory::new(vec![0; MIB as usize]);
    let spool = tempfile::tempfile().unwrap();
    let mut before = Fingerprints::new(plan_for(medium, Mode::Full), spool).unwrap();
    before.take(medium.into(), &|_, _| true).unwrap();
    assert_eq!(read(medium, Mode::Full, &Expected::Random(before)).residue, []);
}

#[test]
fn much_allocated_data_is_read_to_at_least_the_stated_share() {
    // All of this medium counts as data, so the plan alone comes close to the share.
    let medium = Flaky(Memory::new(Vec::new()), |_| None);
    let geometry = Geometry { sector_size: 512, bytes: 100 << 30 };
    let plan = Plan::new(geometry, Mode::Sampled, Coverage::default(), Seed([7; 32]));
    let data = AllocatedData::find(Some(&medium), &plan).unwrap();
    let mut read = 0;
    for Part::Planned(sectors) | Part::Added(sectors) in data.chosen() {
        read += sectors.end - sectors.start;
        assert!(read >= sectors.end / 10);
    }
    assert!(read < geometry.sectors() / 8, "{read}");
}

#[test]
fn a_checkpoint_without_a_census_gives_true_totals_or_none() {
    for (runs, totals) in [(100, Some(&101)), (101, None)] {
        let medium = Memory::new(vec![0; 2 * MIB as usize]);
        for offset in (0..runs).map(|run| run * 1024).chain([MIB]) {
            medium.write_at(b"a line", offset).unwrap();
        }
        let (medium, plan) = (&*medium as &dyn Blocks, plan_for(&*medium, Mode::Full));
        let mut tally = Tally::new(&plan);
        scan(medium, &plan, &zeros(), &mut tally, |_| false);
        let mut stored = serde_json::to_value(&tally).unwrap();
        stored.as_object_mut().unwrap().remove("census").unwrap();
        tally = serde_json::from_value(stored).unwrap();
        scan(medium, &plan, &zeros(), &mut tally, |_| true);
        assert_eq!(tally.record(&plan, &zeros()).totals.values().next(), totals);
    }
}
