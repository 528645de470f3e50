use super::super::Fault;
use super::*;

type Method = (Profile, fn(&Bench) -> Registers);

const METHODS: [Method; 5] = [
    (Profile::Generic, |bench| bench.secure_erase(false)),
    (Profile::Generic, |bench| bench.secure_erase(true)),
    (Profile::Travelstar5k100, Bench::format),
    (Profile::Generic, |bench| bench.sanitize(Sanitize::Block)),
    (Profile::Generic, |bench| bench.sanitize(Sanitize::Crypto)),
];

fn faulty(profile: Profile, faults: &str) -> Settings {
    let faults = faults.split(' ').map(|text| text.parse().unwrap()).collect();
    Settings { faults, ..hiding(profile, 20, 0) }
}

/// Lifts the HPA and erases by each method in turn; each must claim success.
fn erased_with(faults: &str) -> [Bench; 5] {
    METHODS.map(|(profile, erase)| {
        let bench = Bench::new(&faulty(profile, faults));
        assert!(bench.set_max(Width::Lba48, SECTORS, false).succeeded());
        assert!(erase(&bench).succeeded() && !bench.security().enabled);
        bench
    })
}

#[test]
fn faults_print_as_they_parse() {
    let all = "noop-erase skip-hpa skip=1+2 unreadable=0+1 reassigned=9+9 fill=33CC55AA \
               random-fill reset-mid-erase no-native-max";
    for text in all.split(' ') {
        assert_eq!(text.parse::<Fault>().unwrap().to_string(), text);
    }
    let long = format!("fill={}", "00".repeat(65));
    let overflow = "skip=18446744073709551615+1";
    for text in ["", "skip", "skip=1", "skip=1+0", overflow, "fill=", "fill=F", &long, "skip-hpa=1"]
    {
        assert!(text.parse::<Fault>().is_err(), "{text}");
    }
}

#[test]
fn skipping_faults_spare_their_sectors_under_every_erasing_command() {
    erased_with("noop-erase").iter().for_each(|bench| bench.assert_left(0..SECTORS));
    erased_with("skip-hpa").iter().for_each(|bench| bench.assert_left(80..SECTORS));
    for bench in erased_with("skip=99+1 skip=5+3 skip=0+1 skip=6+1 skip=7+2") {
        bench.assert_left([0, 5, 6, 7, 8, 99]);
    }
}

#[test]
fn a_fill_keeps_its_phase_across_a_skipped_range() {
    let mut expected: Vec<u8> =
        [1, 2, 3].into_iter().cycle().take(SECTORS as usize * 512).collect();
    expected[512..1024].fill(DATA);
    erased_with("fill=010203 skip=1+1").iter().for_each(|it| assert_eq!(it.medium(), expected));
}

#[test]
fn a_random_fill_never_repeats_a_sector() {
    let media = erased_with("random-fill").map(|bench| bench.medium()).concat();
    let distinct: std::collections::HashSet<_> = media.chunks(512).collect();
    assert_eq!(distinct.len(), 5 * SECTORS as usize);
}

#[test]
fn erase_faults_leave_the_hosts_own_writes_alone() {
    let bench = Bench::new(&faulty(Profile::Generic, "noop-erase fill=FF reset-mid-erase"));
    bench.0.overwrite(0..512, Contents::Zeros, &|_, _| true).unwrap();
    bench.0.write_zeroes(512..1024, Zeroing::default()).unwrap();
    bench.assert_left(2..SECTORS);
}

#[test]
fn a_reset_leaves_half_the_data_the_password_and_the_hpa() {
    for (index, (profile, erase)) in METHODS.into_iter().enumerate() {
        let bench = Bench::new(&faulty(profile, "reset-mid-erase"));
        bench.set_password(&user("u"));
        bench.set_max(Width::Lba48, SECTORS, false);
        let answer = erase(&bench);
        assert_eq!((answer.status, answer.error), if index < 3 { (0x50, 1) } else { (0x51, 4) });
        assert!(bench.security().locked && bench.identify().sectors() == 80);
        bench.assert_left(50..SECTORS);
    }
}

#[test]
fn unreadable_sectors_fail_every_kind_of_read_and_no_others() {
    let bench = Bench::new(&faulty(Profile::Generic, "unreadable=10+2"));
    assert_eq!(bench.secure_erase(false), OK);
    for (offset, fails) in [(5118, false), (5119, true), (6143, true), (6144, false)] {
        for read in [Blocks::read_at, Blocks::read_back] {
            let mut buffer = [0; 2];
            let error = read(&*bench.0, &mut buffer, offset).err().and_then(|it| it.raw_os_error());
            assert_eq!((error, buffer != [0; 2]), (fails.then_some(libc::EIO), fails));
        }
    }
    let read = Command::Read { width: Width::Lba48, dma: true, lba: 8, sectors: 8 };
    assert_eq!(bench.send(read), Registers { lba: 10, ..Registers::UNCORRECTABLE });
}

#[test]
fn an_unreadable_sector_is_never_a_hole() {
    let bench = hollow(SECTORS, &faulty(Profile::Generic, "unreadable=10+2"));
    let holes = [0..5120, 0..5121].map(|range| bench.0.extents(range, 9).unwrap()[0].hole);
    assert_eq!(holes, [true, false]);
}

#[test]
fn no_native_max_aborts_each_query_and_so_set_max() {
    let settings = faulty(Profile::Generic, "no-native-max");
    let bench = Bench::new(&settings);
    for width in [Width::Lba28, Width::Lba48] {
        assert_eq!(bench.send(Command::ReadNativeMax(width)), ABORTED);
        assert_eq!(bench.set_max(width, SECTORS, false), ABORTED);
    }
    let amac = Bench::new(&Settings { hpa: 0, amac: 20, ..settings });
    assert_eq!(amac.send(Command::AmacGetNative), ABORTED);
}
