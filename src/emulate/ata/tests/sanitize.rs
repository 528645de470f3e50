use super::*;

fn start(bench: &Bench, action: Sanitize) -> Registers {
    bench.send(Command::Sanitize(action))
}

#[test]
fn block_and_crypto_zero_every_hidden_area() {
    for action in [Sanitize::Block, Sanitize::Crypto] {
        let bench = Bench::new(&hiding(Profile::Generic, 20, 10));
        assert!(!SanitizeStatus::decode(&bench.send(STATUS)).succeeded);
        assert!(SanitizeStatus::decode(&bench.sanitize(action)).succeeded);
        bench.assert_left([]);
    }
}

#[test]
fn overwrite_leaves_the_pattern_of_its_last_pass() {
    let pattern = 0x0403_0201_u32;
    for (passes, invert, left) in [(1, true, pattern), (2, true, !pattern), (16, false, pattern)] {
        let bench = Bench::of(Profile::Generic);
        bench.sanitize(Sanitize::Overwrite { pattern, passes, invert });
        assert_eq!(bench.medium(), left.to_le_bytes().repeat(SECTORS as usize * 128));
    }
}

#[test]
fn it_runs_in_the_background_shuts_the_medium_and_outlasts_a_power_cycle() {
    let store = Moody::new(marked_memory(), Mood::Stalled);
    let bench = Bench::over(store.clone(), &Settings::default());
    assert!(start(&bench, Sanitize::Block).succeeded());
    for _ in 0..2 {
        wait_until(|| SanitizeStatus::decode(&bench.send(STATUS)).running == Some(0x3FFF));
        assert_eq!(bench.0.erase_progress(), Some((SECTORS * 128, SECTORS * 512)));
        let denied = bench.0.read_at(&mut [0], 0).unwrap_err();
        assert_eq!(denied.kind(), io::ErrorKind::PermissionDenied);
        assert_eq!([start(&bench, Sanitize::Crypto), bench.erase(&master("NULL"))], [ABORTED; 2]);
        bench.cycle();
    }
    *store.mood.lock() = Mood::Working;
    assert!(SanitizeStatus::decode(&bench.await_sanitize()).succeeded);
    bench.assert_left([]);
}

#[test]
fn a_store_error_reaches_the_host_and_the_drive_stays_failed_until_cleared() {
    let kind = io::ErrorKind::StorageFull;
    let bench = Bench::over(Moody::new(marked_memory(), Mood::Failing(kind)), &Settings::default());
    start(&bench, Sanitize::Block);
    wait_until(|| bench.try_send(STATUS, &mut []).is_err_and(|error| error.kind() == kind));
    bench.cycle();
    assert_eq!(bench.send(STATUS), Registers { lba: 1, ..ABORTED });
    assert!(bench.0.read_at(&mut [0], 0).is_err());
    let cleared = start(&bench, Sanitize::Status { clear_failure: true });
    assert_eq!(cleared, SanitizeStatus::default().encode());
    assert!(bench.0.read_at(&mut [0], 0).is_ok());
}

#[test]
fn freeze_and_antifreeze_exclude_each_other_until_power_off() {
    let bench = Bench::of(Profile::Generic);
    assert!(SanitizeStatus::decode(&start(&bench, Sanitize::Freeze)).frozen);
    for action in [Sanitize::Block, Sanitize::Antifreeze] {
        assert_eq!(start(&bench, action), Registers { lba: 3, ..ABORTED });
    }
    bench.cycle();
    assert!(SanitizeStatus::decode(&start(&bench, Sanitize::Antifreeze)).antifreeze);
    assert_eq!(start(&bench, Sanitize::Freeze), Registers { lba: 4, ..ABORTED });
    bench.assert_left(0..SECTORS);
}

#[test]
fn a_drive_takes_sanitize_exactly_if_it_claims_it() {
    for bench in all_profiles().map(Bench::of) {
        let claimed = bench.identify().has_sanitize(Sanitize::Block);
        assert_eq!(start(&bench, Sanitize::Block).succeeded(), claimed);
    }
}
