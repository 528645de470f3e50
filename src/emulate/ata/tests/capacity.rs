use super::*;
use Width::{Lba28, Lba48};

/// Visible, native and factory sectors.
fn capacities(bench: &Bench) -> [u64; 3] {
    let identify = bench.identify();
    assert_eq!(bench.0.size(), identify.sectors() * 512);
    let query = match identify.has_amac() {
        true => Command::AmacGetNative,
        false => Command::ReadNativeMax(identify.width()),
    };
    let factory = Dco::decode(&bench.fetch(Command::DcoIdentify)).unwrap().last_lba + 1;
    [identify.sectors(), bench.send(query).lba + 1, factory]
}

#[test]
fn the_dco_hides_the_last_sectors_and_the_hpa_those_before() {
    for profile in all_profiles() {
        assert_eq!(capacities(&Bench::new(&hiding(profile, 20, 10))), [70, 90, 100]);
    }
}

#[test]
fn only_a_persistent_limit_outlasts_the_power() {
    for (width, persistent, after) in [(Lba28, false, 80), (Lba48, false, 80), (Lba28, true, 50)] {
        let bench = Bench::new(&hiding(Profile::Generic, 20, 0));
        assert!(bench.set_max(width, 50, persistent).succeeded());
        assert_eq!(capacities(&bench), [50, 100, 100]);
        bench.cycle();
        assert_eq!(capacities(&bench), [after, 100, 100]);
    }
}

#[test]
fn a_second_persistent_set_needs_a_power_cycle() {
    let bench = Bench::of(Profile::Generic);
    assert!(bench.set_max(Lba48, 50, true).succeeded());
    assert_eq!(bench.set_max(Lba48, 60, true), Registers::NOT_FOUND);
    assert!(bench.set_max(Lba48, 60, false).succeeded());
    bench.cycle();
    assert!(bench.set_max(Lba48, 60, true).succeeded());
}

#[test]
fn set_max_must_follow_the_query_of_its_own_width_and_stay_within_it() {
    let bench = Bench::of(Profile::Generic);
    let set = Command::SetMax { width: Lba48, last_lba: 9, persistent: false };
    assert_eq!(bench.send(set), ABORTED);
    bench.send(Command::ReadNativeMax(Lba28));
    assert_eq!(bench.send(set), ABORTED);
    assert_eq!(bench.set_max(Lba48, SECTORS + 1, false), ABORTED);
    assert_eq!(capacities(&bench), [100; 3]);
}

#[test]
fn an_hpa_yields_only_to_the_width_that_made_it() {
    for (made, other) in [(Lba28, Lba48), (Lba48, Lba28)] {
        let bench = Bench::of(Profile::Generic);
        bench.set_max(made, 50, true);
        bench.cycle();
        assert_eq!(bench.set_max(other, SECTORS, false), ABORTED);
        assert!(bench.set_max(made, SECTORS, false).succeeded());
    }
}

#[test]
fn narrow_answers_saturate_beyond_2_to_the_32_sectors() {
    let sectors = (1 << 33) + 5;
    let bench = hollow(sectors, &hiding(Profile::Generic, 2, 3));
    assert_eq!(capacities(&bench), [sectors - 5, sectors - 3, sectors]);
    assert_eq!([bench.identify().word(60), bench.identify().word(61)], [0xFFFF, 0x0FFF]);
    assert_eq!(bench.send(Command::ReadNativeMax(Lba28)).lba, 0x0FFF_FFFF);
    assert!(bench.set_max(Lba28, 1 << 28, false).succeeded());
    assert_eq!(bench.identify().sectors(), sectors - 3);
}

#[test]
fn a_28_bit_drive_aborts_wide_commands() {
    let bench = Bench::of(Profile::Dk23ea);
    let read = Command::Read { width: Lba48, dma: true, lba: 0, sectors: 1 };
    for command in [Command::ReadNativeMax(Lba48), Command::Flush(Lba48), read] {
        assert_eq!(bench.send(command), ABORTED);
    }
}

#[test]
fn the_overlay_changes_only_with_the_limit_lifted_and_then_clears_the_hpa() {
    let bench = Bench::new(&hiding(Profile::Generic, 20, 10));
    assert_eq!(bench.send(Command::DcoRestore), ABORTED);
    bench.set_max(Lba48, 90, false);
    assert_eq!(bench.dco_set(95), ABORTED, "an overlay is already set");
    assert_eq!(bench.send(Command::DcoRestore), OK);
    assert_eq!(bench.send(Command::DcoRestore), ABORTED, "nothing is set");
    bench.cycle();
    assert_eq!(capacities(&bench), [100; 3]);
    bench.set_max(Lba48, 50, true);
    assert_eq!(bench.dco_set(60), ABORTED);
    bench.set_max(Lba48, 100, false);
    assert_eq!([bench.dco_set(101), bench.dco_set(60)], [ABORTED, OK]);
    bench.cycle();
    assert_eq!(capacities(&bench), [60, 60, 100]);
}

#[test]
fn an_overlay_with_a_wrong_checksum_aborts() {
    let mut block = Dco { last_lba: 50, features: 0 }.encode();
    block[6] ^= 1;
    assert_eq!(Bench::of(Profile::Generic).try_send(Command::DcoSet, &mut block).unwrap(), ABORTED);
}

#[test]
fn a_dco_freeze_bars_even_identify_until_power_off() {
    let bench = Bench::new(&hiding(Profile::Generic, 0, 10));
    assert_eq!(bench.send(Command::DcoFreeze), OK);
    for command in [Command::DcoIdentify, Command::DcoRestore, Command::DcoFreeze] {
        assert_eq!(bench.send(command), ABORTED);
    }
    bench.cycle();
    assert_eq!(capacities(&bench), [90, 90, 100]);
}

#[test]
fn amac_replaces_the_hpa_and_changes_once_a_power_cycle() {
    let bench = Bench::new(&Settings { amac: 20, dco: 10, ..Settings::default() });
    let set = |sectors: u64| bench.send(Command::AmacSet { last_lba: sectors - 1 }).succeeded();
    assert!(!bench.identify().has_hpa());
    assert_eq!(bench.send(Command::ReadNativeMax(Lba48)), ABORTED);
    assert_eq!(capacities(&bench), [70, 90, 100]);
    assert_eq!([set(91), set(90), set(80)], [false, true, false]);
    bench.cycle();
    assert_eq!(capacities(&bench), [90, 90, 100]);
    assert_eq!(bench.send(Command::AmacFreeze), OK);
    assert!(!set(80));
    assert_eq!(Bench::of(Profile::Generic).send(Command::AmacGetNative), ABORTED);
}
