use super::*;
use crate::store::Access;

#[test]
fn a_plain_store_lends_its_identity_and_claims_no_more() {
    let bench = Bench(super::super::open(marked_memory(), Access::Write).unwrap());
    let identify = bench.identify();
    assert_eq!([identify.model(), identify.serial()], ["memory", "MEMORY"]);
    assert_eq!((identify.rotational(), identify.security().erase_minutes), (None, None));
    assert_eq!((&bench.0.traits().profile, bench.0.traits().format_unit), (&None, false));
}

#[test]
fn sector_sizes_are_512_512e_or_4kn() {
    for (profile, sector_size, sizes) in [
        (Profile::Generic, None, (512, 512)),
        (Profile::UltrastarHc310, None, (512, 4096)),
        (Profile::UltrastarHc310, Some(4096), (4096, 4096)),
    ] {
        let identify = Bench::new(&Settings { sector_size, ..hiding(profile, 0, 0) }).identify();
        assert_eq!((identify.sector_size(), identify.physical_sector_size()), sizes);
    }
}

#[test]
fn a_long_erase_time_uses_the_extended_format() {
    let bench = hollow(1 << 35, &Settings::default());
    assert_eq!(bench.security().erase_minutes, Some(1866));
}

#[test]
fn smart_reports_a_healthy_drive_with_a_valid_checksum() {
    let bench = Bench::of(Profile::Generic);
    assert_eq!(bench.send(Command::SmartStatus).lba, 0xC2_4F00);
    let data = bench.fetch(Command::SmartReadData);
    assert_eq!(data.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte)), 0);
    assert_eq!(bench.send(Command::CheckPowerMode).count, 0xFF);
}
