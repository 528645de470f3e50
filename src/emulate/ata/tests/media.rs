use super::*;

fn every_access(drive: &dyn Drive, offset: u64) -> [Option<io::ErrorKind>; 6] {
    let range = offset..offset.saturating_add(2);
    [
        drive.read_at(&mut [0; 2], offset),
        drive.read_back(&mut [0; 2], offset),
        drive.write_at(&[0; 2], offset),
        drive.write_zeroes(range.clone(), Zeroing::default()),
        drive.extents(range.clone(), 1).map(drop),
        drive.overwrite(range, Contents::Zeros, &|_, _| true),
    ]
    .map(|result| result.err().map(|error| error.kind()))
}

#[test]
fn a_locked_drive_serves_no_data() {
    let bench = Bench::of(Profile::Generic);
    bench.lock(&user("u"));
    assert_eq!(every_access(&*bench.0, 0), [Some(io::ErrorKind::PermissionDenied); 6]);
    assert!(bench.0.flush().is_err() && bench.0.store().drop_caches().is_ok());
    bench.assert_left(0..SECTORS);
    bench.unlock(&user("u"));
    assert_eq!(every_access(&*bench.0, 0), [None; 6]);
}

#[test]
fn hidden_sectors_are_out_of_reach() {
    let bench = Bench::new(&hiding(Profile::Generic, 20, 0));
    for offset in [80 * 512 - 1, u64::MAX - 1] {
        assert_eq!(every_access(&*bench.0, offset), [Some(io::ErrorKind::InvalidInput); 6]);
    }
    for lba in [79, u64::MAX] {
        let write = Command::Write { width: Width::Lba48, dma: true, lba, sectors: 2 };
        assert_eq!(bench.send(write).error, Registers::NOT_FOUND.error);
    }
    bench.assert_left(0..SECTORS);
}

#[test]
fn commands_move_data_in_logical_sectors() {
    let settings = Settings { sector_size: Some(4096), ..Settings::default() };
    let bench = Bench::over(Memory::new(vec![0; 4 * 4096]), &settings);
    let (width, dma) = (Width::Lba48, false);
    let write = Command::Write { width, dma, lba: 2, sectors: 1 };
    assert_eq!(bench.try_send(write, &mut [DATA; 4096]).unwrap(), OK);
    bench.assert_left(16..24);
    let mut data = [1; 8192];
    bench.try_send(Command::Read { width, dma, lba: 1, sectors: 2 }, &mut data).unwrap();
    assert_eq!(data, [[0; 4096], [DATA; 4096]].concat()[..]);
    assert!(bench.try_send(write, &mut [0; 512]).is_err());
}

#[test]
fn a_short_last_sector_counts_and_is_erased() {
    let bench = Bench::over(Memory::new(vec![DATA; 1000]), &Settings::default());
    assert_eq!((bench.identify().sectors(), bench.0.size()), (2, 1000));
    assert_eq!(bench.0.traits().ragged_size, Some(1000));
    let last = bench.fetch(Command::Read { width: Width::Lba28, dma: true, lba: 1, sectors: 1 });
    assert_eq!(last, [&[DATA; 488][..], &[0; 24]].concat()[..]);
    assert_eq!(bench.secure_erase(false), OK);
    assert_eq!(bench.medium(), [0; 1000]);
}

#[test]
fn no_sequence_of_commands_gets_past_an_unknown_password() {
    const OPCODES: [u8; 20] = [
        0x20, 0x25, 0x27, 0x30, 0x35, 0x37, 0x78, 0x91, 0xB0, 0xB1, 0xB4, 0xF1, 0xF2, 0xF3, 0xF4,
        0xF5, 0xF6, 0xF7, 0xF8, 0xF9,
    ];
    let mut rng = fastrand::Rng::with_seed(2);
    for profile in all_profiles() {
        let bench = Bench::new(&hiding(profile, 20, 10));
        bench.set_password(&master("m"));
        bench.lock(&user("u"));
        for _ in 0..2000 {
            let command = Command::decode(crate::wire::ata::TaskFile {
                command: rng.choice(OPCODES).unwrap(),
                feature: rng.choice([0, 1, 2, 0x11, 0x12, 0xC0, 0xC3]).unwrap(),
                count: 1,
                lba: rng.choice([0, 50, 0x426B_4572]).unwrap(),
                device: 0x40,
            });
            let mut data = vec![rng.u8(..2); command.transfer(512).bytes()];
            bench.try_send(command, &mut data).unwrap();
            assert!(!data.contains(&DATA), "{command:?}");
            if rng.u8(..50) == 0 {
                bench.cycle();
            }
        }
        assert!(bench.security().locked && bench.identify().sectors() == 70);
        bench.assert_left(0..SECTORS);
    }
}
