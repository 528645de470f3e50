//! One test for each statement that the vendors' manuals make.

use super::super::firmware::State;
use super::*;
use crate::wire::ata::TaskFile;
use Profile::{Dk23ea, Toshiba2005, Travelstar5k100, UltrastarHc310};

const GB: u64 = 1_000_000_000;
const VENDORS: [Profile; 4] = [Travelstar5k100, UltrastarHc310, Dk23ea, Toshiba2005];

fn with_faults(profile: Profile, faults: &[&str]) -> Bench {
    let faults = faults.iter().map(|text| text.parse().unwrap()).collect();
    Bench::new(&Settings { faults, ..hiding(profile, 0, 0) })
}

/// The lengths of the reassignment list and the defect list, from SMART data.
fn lists(bench: &Bench) -> (u8, u8) {
    let data = bench.fetch(Command::SmartReadData);
    assert_eq!((data[2], data[14]), (5, 196));
    (data[7], data[19] - data[7])
}

fn minutes(profile: Profile, bytes: u64) -> u32 {
    hollow(bytes / 512, &hiding(profile, 0, 0)).security().erase_minutes.unwrap()
}

fn assert_master_outlives_the_erase(profile: Profile) {
    let bench = Bench::of(profile);
    bench.set_password(&master("m"));
    assert_eq!(bench.secure_erase(false), OK);
    bench.lock(&user("later"));
    assert_eq!([bench.unlock(&master("NULL")), bench.unlock(&master("m"))], [ABORTED, OK]);
}

fn assert_zeroes_to_native_max_past_any_limit(profile: Profile) {
    let bench = Bench::new(&hiding(profile, 20, 0));
    assert!(bench.set_max(Width::Lba48, 10, false).succeeded());
    assert_eq!(bench.send(Command::InitializeParameters { heads: 1, sectors_per_track: 3 }), OK);
    assert_eq!(bench.identify().word(57), 9);
    assert_eq!(bench.secure_erase(false), OK);
    bench.assert_left([]);
}

#[test]
fn all_take_one_sector_whose_bit_0_picks_the_master_and_words_1_to_16_the_password() {
    for bench in VENDORS.map(Bench::of) {
        bench.set_password(&master("m"));
        bench.set_password(&user("u"));
        let erase = |control, length| {
            let mut sector = vec![0; length];
            (sector[0], sector[2]) = (control, b'm');
            bench.send(Command::ErasePrepare);
            bench.try_send(Command::EraseUnit, &mut sector).ok()
        };
        assert_eq!([erase(1, 1024), erase(0, 512), erase(1, 512)], [None, Some(ABORTED), Some(OK)]);
    }
}

#[test]
fn all_abort_on_a_mismatch() {
    for bench in VENDORS.map(Bench::of) {
        bench.set_password(&user("u"));
        assert_eq!(bench.erase(&user("v")), ABORTED);
        bench.assert_left(0..SECTORS);
    }
}

#[test]
fn all_abort_unless_prepare_came_directly_before() {
    for bench in VENDORS.map(Bench::of) {
        bench.send(Command::ErasePrepare);
        bench.set_password(&user("u"));
        assert_eq!(bench.send_password(Command::EraseUnit, &user("u")), ABORTED);
        bench.assert_left(0..SECTORS);
    }
}

#[test]
fn all_turn_the_lock_off_on_success() {
    for bench in VENDORS.map(Bench::of) {
        bench.lock(&user("u"));
        assert_eq!(bench.erase(&user("u")), OK);
        bench.cycle();
        assert!(!bench.security().enabled && bench.0.read_at(&mut [0], 0).is_ok());
    }
}

#[test]
fn travelstar_zeroes_to_native_max_past_any_limit() {
    assert_zeroes_to_native_max_past_any_limit(Travelstar5k100);
}

#[test]
fn travelstar_stops_at_a_dco_limit() {
    let bench = Bench::new(&hiding(Travelstar5k100, 20, 10));
    assert_eq!(bench.secure_erase(false), OK);
    bench.assert_left(90..SECTORS);
}

#[test]
fn travelstar_and_ultrastar_read_nothing_back() {
    for profile in [Travelstar5k100, UltrastarHc310] {
        assert_eq!(hollow(SECTORS, &hiding(profile, 0, 0)).secure_erase(false), OK);
    }
}

#[test]
fn travelstar_and_ultrastar_erases_leave_both_lists_alone() {
    for profile in [Travelstar5k100, UltrastarHc310] {
        let bench = with_faults(profile, &["reassigned=7+3"]);
        assert_eq!(bench.secure_erase(false), OK);
        assert_eq!(lists(&bench), (3, 0));
    }
}

#[test]
fn travelstar_ignores_the_reserved_control_bits() {
    let bench = Bench::new(&hiding(Travelstar5k100, 0, 10));
    bench.set_password(&user("u"));
    let mut sector = user("u").encode();
    sector[..2].copy_from_slice(&0xFFFEu16.to_le_bytes());
    bench.send(Command::ErasePrepare);
    assert_eq!(bench.try_send(Command::EraseUnit, &mut *sector).unwrap(), OK);
    bench.assert_left(90..SECTORS);
    assert!(!bench.security().enhanced_erase);
}

#[test]
fn travelstar_and_ultrastar_turn_an_erase_down_with_abrt_alone() {
    for bench in [Travelstar5k100, UltrastarHc310].map(Bench::of) {
        let disabled = bench.erase(&user("u"));
        bench.lock(&user("u"));
        let unprepared = bench.send_password(Command::EraseUnit, &user("u"));
        let mismatch = bench.erase(&user("v"));
        (0..5).for_each(|_| assert_eq!(bench.unlock(&user("v")), ABORTED));
        let expired = bench.erase(&user("u"));
        assert_eq!([disabled, unprepared, mismatch, expired].map(|it| it.error), [0x04; 4]);
    }
}

#[test]
fn format_unit_is_the_travelstars_alone() {
    for profile in all_profiles() {
        let bench = Bench::of(profile);
        assert_eq!(bench.0.traits().format_unit, profile == Travelstar5k100);
        assert_eq!(bench.format().succeeded(), profile == Travelstar5k100);
    }
}

#[test]
fn format_unit_needs_feature_11h() {
    let bench = Bench::of(Travelstar5k100);
    for (feature, answer) in [(0, ABORTED), (0x10, ABORTED), (0x11, OK)] {
        bench.assert_left(0..SECTORS);
        bench.send(Command::ErasePrepare);
        let command = Command::decode(TaskFile { command: 0xF7, feature, ..TaskFile::default() });
        assert_eq!(bench.try_send(command, &mut []).unwrap(), answer);
    }
}

#[test]
fn format_unit_needs_prepare_directly_before() {
    let bench = Bench::of(Travelstar5k100);
    bench.send(Command::ErasePrepare);
    bench.identify();
    assert_eq!(bench.send(Command::FormatUnit), ABORTED);
    bench.assert_left(0..SECTORS);
}

#[test]
fn format_unit_moves_reassigned_sectors_to_the_defect_list_at_once_and_for_good() {
    let bench = with_faults(Travelstar5k100, &["reassigned=7+3", "reassigned=50+1"]);
    assert_eq!(lists(&bench), (4, 0));
    assert_eq!(bench.format(), OK);
    assert_eq!(lists(&bench), (0, 4));
    bench.cycle();
    assert_eq!(lists(&bench), (0, 4));
}

#[test]
fn format_unit_initialises_to_native_max_hpa_included() {
    let bench = Bench::new(&hiding(Travelstar5k100, 20, 10));
    assert_eq!(bench.format(), OK);
    bench.assert_left(90..SECTORS);
}

#[test]
fn format_unit_sets_abrt_when_frozen_or_locked() {
    let bench = Bench::new(&Settings { frozen: true, ..hiding(Travelstar5k100, 0, 0) });
    assert_eq!(bench.format(), ABORTED);
    bench.cycle();
    bench.lock(&user("u"));
    assert_eq!(bench.format(), ABORTED);
    bench.assert_left(0..SECTORS);
}

#[test]
fn travelstar_times_follow_the_model() {
    let times = [100, 80, 60, 40, 30, 20].map(|size| minutes(Travelstar5k100, size * GB));
    assert_eq!(times, [64, 52, 40, 26, 22, 14]);
}

#[test]
fn ultrastar_zeroes_to_native_max_past_any_limit() {
    assert_zeroes_to_native_max_past_any_limit(UltrastarHc310);
}

#[test]
fn ultrastar_ignores_a_dco_limit() {
    let bench = Bench::new(&hiding(UltrastarHc310, 20, 10));
    assert_eq!(bench.secure_erase(false), OK);
    bench.assert_left([]);
}

#[test]
fn ultrastar_aborts_the_user_identifier_with_security_disabled() {
    let bench = Bench::of(UltrastarHc310);
    assert_eq!([bench.erase(&user("NULL")), bench.erase(&master("NULL"))], [ABORTED, OK]);
}

#[test]
fn ultrastar_aborts_the_enhanced_mode() {
    let bench = Bench::of(UltrastarHc310);
    assert!(!bench.security().enhanced_erase);
    assert_eq!(bench.secure_erase(true), ABORTED);
    bench.assert_left(0..SECTORS);
}

#[test]
fn dk23ea_aborts_prepare_and_erase_when_frozen() {
    let bench = Bench::of(Dk23ea);
    bench.set_password(&user("u"));
    bench.send(Command::FreezeLock);
    assert_eq!([bench.send(Command::ErasePrepare), bench.erase(&user("u"))], [ABORTED; 2]);
}

#[test]
fn dk23ea_master_password_outlives_the_erase() {
    assert_master_outlives_the_erase(Dk23ea);
}

#[test]
fn dk23ea_times_follow_the_model() {
    assert_eq!([30 * GB, 15 * GB, 15 * GB / 2].map(|size| minutes(Dk23ea, size)), [36, 18, 10]);
}

#[test]
fn toshiba_freeze_lock_makes_the_other_security_commands_abort() {
    use Command::{DisablePassword, EraseUnit, SetPassword, Unlock};
    let bench = Bench::of(Toshiba2005);
    bench.set_password(&user("u"));
    bench.send(Command::FreezeLock);
    assert_eq!(bench.send(Command::ErasePrepare), ABORTED);
    for command in [EraseUnit, SetPassword, Unlock, DisablePassword] {
        assert_eq!(bench.send_password(command, &user("u")), ABORTED);
    }
}

#[test]
fn toshiba_freeze_lock_can_be_repeated() {
    let bench = Bench::of(Toshiba2005);
    assert_eq!([bench.send(Command::FreezeLock), bench.send(Command::FreezeLock)], [OK; 2]);
}

#[test]
fn toshiba_freeze_ends_at_power_on() {
    let bench = Bench::of(Toshiba2005);
    bench.send(Command::FreezeLock);
    bench.cycle();
    assert_eq!(bench.secure_erase(false), OK);
}

#[test]
fn toshiba_freeze_ends_at_a_hard_reset() {
    let persistent = hiding(Toshiba2005, 0, 0).apply_to(&*marked_memory()).unwrap();
    let mut state = State { persistent, session: Default::default(), powered: Default::default() };
    state.freeze_lock();
    assert_eq!(state.erase_prepare(), ABORTED);
    state.hardware_reset();
    assert_eq!(state.erase_prepare(), OK);
}

#[test]
fn toshiba_master_password_outlives_the_erase() {
    assert_master_outlives_the_erase(Toshiba2005);
}
