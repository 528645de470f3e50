use super::*;

/// Brings a drive to SEC1, 2, 4, 5 or 6.
fn in_state(profile: Profile, state: u8) -> Bench {
    let bench = Bench::of(profile);
    bench.set_password(&master("m"));
    if state >= 4 {
        bench.set_password(&user("u"));
    }
    match state {
        2 | 6 => assert_eq!(bench.send(Command::FreezeLock), OK),
        4 => bench.cycle(),
        _ => {}
    }
    assert_eq!(state_of(&bench), state);
    bench
}

fn state_of(bench: &Bench) -> u8 {
    let Security { enabled, locked, frozen, .. } = bench.security();
    match (enabled, locked, frozen) {
        (false, false, false) => 1,
        (false, false, true) => 2,
        (true, true, false) => 4,
        (true, false, false) => 5,
        (true, false, true) => 6,
        impossible => panic!("{impossible:?}"),
    }
}

#[test]
fn every_profile_follows_the_state_table() {
    use Command::*;
    type Row = (&'static str, fn(&Bench) -> Registers, [u8; 5]);
    const X: u8 = 0;
    const NARROW: Width = Width::Lba28;
    const UNLESS_LOCKED: [u8; 5] = [1, 2, X, 5, 6];
    // The state after the command, from SEC1, 2, 4, 5 and 6. X aborts and changes nothing.
    let table: [Row; 22] = [
        ("F1 user", |b| b.send_password(SetPassword, &user("new")), [5, X, X, 5, X]),
        ("F1 master", |b| b.send_password(SetPassword, &master("new")), [1, X, X, 5, X]),
        ("F2 user", |b| b.unlock(&user("u")), [X, X, 5, 5, X]),
        ("F2 master", |b| b.unlock(&master("m")), [1, X, 5, 5, X]),
        ("F2 wrong", |b| b.unlock(&user("m")), [X; 5]),
        ("F3", |b| b.send(ErasePrepare), [1, X, 4, 5, X]),
        ("F4 user", |b| b.erase(&user("u")), [X, X, 1, 1, X]),
        ("F4 master", |b| b.erase(&master("m")), [1, X, 1, 1, X]),
        ("F4 wrong", |b| b.erase(&master("u")), [X; 5]),
        ("F5", |b| b.send(FreezeLock), [2, 2, X, 6, 6]),
        ("F6 user", |b| b.send_password(DisablePassword, &user("u")), [X, X, X, 1, X]),
        ("F6 master", |b| b.send_password(DisablePassword, &master("m")), [1, X, X, 1, X]),
        ("F6 wrong", |b| b.send_password(DisablePassword, &user("m")), [X; 5]),
        ("read", |b| b.send(Read { width: NARROW, dma: true, lba: 0, sectors: 1 }), UNLESS_LOCKED),
        (
            "write",
            |b| b.send(Write { width: NARROW, dma: true, lba: 0, sectors: 1 }),
            UNLESS_LOCKED,
        ),
        ("flush", |b| b.send(Flush(NARROW)), UNLESS_LOCKED),
        ("SET MAX", |b| b.set_max(NARROW, 50, false), UNLESS_LOCKED),
        ("DCO set", |b| b.dco_set(50), UNLESS_LOCKED),
        ("DCO identify", |b| b.send(DcoIdentify), UNLESS_LOCKED),
        ("DCO freeze", |b| b.send(DcoFreeze), UNLESS_LOCKED),
        ("IDENTIFY", |b| b.send(Identify), [1, 2, 4, 5, 6]),
        ("READ NATIVE MAX", |b| b.send(ReadNativeMax(NARROW)), [1, 2, 4, 5, 6]),
    ];
    for (profile, (name, send, outcomes)) in
        all_profiles().flat_map(|it| table.map(|row| (it, row)))
    {
        for (from, to) in [1, 2, 4, 5, 6].into_iter().zip(outcomes) {
            let bench = in_state(profile, from);
            let (answer, case) = (send(&bench), format!("{name} in SEC{from} on {profile}"));
            assert!(if to == X { answer.aborted() } else { answer.succeeded() }, "{case}");
            assert_eq!(state_of(&bench), if to == X { from } else { to }, "{case}");
            match (to, name) {
                (1, "F4 user" | "F4 master") => bench.assert_left([]),
                (1.., "write") => bench.assert_left(1..SECTORS),
                _ => bench.assert_left(0..SECTORS),
            }
        }
    }
}

#[test]
fn sanitize_starts_in_every_state_but_locked() {
    for state in [1, 2, 4, 5, 6] {
        let answer = in_state(Profile::Generic, state).send(Command::Sanitize(Sanitize::Block));
        assert_eq!(answer.succeeded(), state != 4, "SEC{state}");
    }
}

#[test]
fn power_on_locks_a_drive_with_a_password_and_thaws_any() {
    for (from, to) in [(1, 1), (2, 1), (4, 4), (5, 4), (6, 4)] {
        let bench = in_state(Profile::Generic, from);
        bench.cycle();
        assert_eq!(state_of(&bench), to);
    }
}

#[test]
fn five_failed_unlocks_bar_unlock_and_erase_until_power_on() {
    let bench = in_state(Profile::Generic, 4);
    for _ in 0..5 {
        assert!(!bench.security().attempts_expired);
        assert_eq!(bench.unlock(&user("wrong")), ABORTED);
    }
    assert!(bench.security().attempts_expired);
    assert_eq!([bench.unlock(&user("u")), bench.erase(&master("m"))], [ABORTED; 2]);
    bench.cycle();
    assert_eq!(bench.unlock(&user("u")), OK);
    for _ in 0..6 {
        assert_eq!(bench.unlock(&user("wrong")), ABORTED);
    }
    assert!(!bench.security().attempts_expired, "failures count only while locked");
}

#[test]
fn at_level_maximum_the_master_password_only_erases() {
    let bench = Bench::of(Profile::Generic);
    bench.set_password(&PasswordBlock { maximum: true, ..user("u") });
    assert!(bench.security().level_maximum);
    assert_eq!(bench.send_password(Command::DisablePassword, &master("NULL")), ABORTED);
    bench.cycle();
    assert_eq!(bench.unlock(&master("NULL")), ABORTED);
    assert_eq!(bench.erase(&master("NULL")), OK);
    assert!(!bench.security().level_maximum);
}

#[test]
fn all_32_bytes_of_a_password_count() {
    let bench = Bench::of(Profile::Generic);
    let stem = "x".repeat(31);
    bench.lock(&user(&format!("{stem}a")));
    assert_eq!(bench.unlock(&user(&format!("{stem}b"))), ABORTED);
    assert_eq!(bench.unlock(&user(&format!("{stem}a"))), OK);
}

#[test]
fn a_reserved_master_identifier_aborts_except_on_the_ultrastar() {
    for (profile, identifier) in all_profiles().flat_map(|it| [(it, 0), (it, 0xFFFF)]) {
        let bench = Bench::of(profile);
        let block = PasswordBlock { master_identifier: identifier, ..master("m") };
        let taken = bench.send_password(Command::SetPassword, &block).succeeded();
        assert_eq!(taken, profile == Profile::UltrastarHc310);
        assert_eq!(bench.identify().master_identifier(), 0xFFFE);
        assert_eq!(bench.erase(&master("m")).succeeded(), taken);
        bench.set_password(&PasswordBlock { master_identifier: 7, ..block });
        assert_eq!(bench.identify().master_identifier(), 7);
    }
}

#[test]
fn anything_between_prepare_and_erase_disarms_it() {
    let interlopers: [fn(&Bench); 7] = [
        |bench| assert_eq!(bench.send(Command::Identify), OK),
        |bench| assert_eq!(bench.send(Command::Unknown(Default::default())), ABORTED),
        |bench| assert_eq!(bench.send_password(Command::EraseUnit, &master("no")), ABORTED),
        |bench| bench.0.read_at(&mut [0], 0).unwrap(),
        |bench| bench.0.write_at(&[DATA], 0).unwrap(),
        |bench| bench.0.flush().unwrap(),
        Bench::cycle,
    ];
    for interlope in interlopers {
        let bench = Bench::of(Profile::Generic);
        assert_eq!(bench.send(Command::ErasePrepare), OK);
        interlope(&bench);
        assert_eq!(bench.send_password(Command::EraseUnit, &master("NULL")), ABORTED);
        bench.assert_left(0..SECTORS);
    }
}

#[test]
fn only_the_enhanced_erase_of_the_generic_drive_reaches_a_dco_area() {
    for (enhanced, left) in [(false, 90..SECTORS), (true, 0..0)] {
        let bench = Bench::new(&hiding(Profile::Generic, 20, 10));
        assert_eq!(bench.secure_erase(enhanced), OK);
        bench.assert_left(left);
    }
}

#[test]
fn identify_answers_during_an_erase_and_a_power_cut_leaves_the_password() {
    let bench = Bench::over(Moody::new(marked_memory(), Mood::Stalled), &Settings::default());
    bench.set_password(&user("u"));
    bench.send(Command::ErasePrepare);
    std::thread::scope(|scope| {
        let erase = scope.spawn(|| bench.try_send(Command::EraseUnit, &mut *user("u").encode()));
        wait_until(|| bench.0.erase_progress() == Some((1, 4)));
        assert_eq!((bench.identify().sectors(), bench.0.size()), (SECTORS, SECTORS * 512));
        bench.cycle();
        assert_eq!(erase.join().unwrap().unwrap_err().kind(), io::ErrorKind::Interrupted);
    });
    assert_eq!((state_of(&bench), bench.0.erase_progress()), (4, None));
}

#[test]
fn a_store_error_keeps_its_kind_and_the_password() {
    let kind = io::ErrorKind::StorageFull;
    let bench = Bench::over(Moody::new(marked_memory(), Mood::Failing(kind)), &Settings::default());
    bench.set_password(&user("u"));
    bench.send(Command::ErasePrepare);
    let error = bench.try_send(Command::EraseUnit, &mut *user("u").encode()).unwrap_err();
    assert_eq!((error.kind(), state_of(&bench)), (kind, 5));
}
