mod bench;
mod sickness;

use std::io::{self, ErrorKind};

use bench::{OLD, Quirk, Rig, checked, rejected, run, sense};

use super::adapter::Route;
use crate::base::{IoFault, Obstacle};
use crate::drive::ata::Drive;
use crate::store::{Access, Blocks, Contents, Kind};
use crate::sys::sg::Completion;
use crate::wire::ata::{Command, Registers, Sanitize, Width};
use crate::wire::scsi::Sense;

const NATIVE_MAX: Command = Command::ReadNativeMax(Width::Lba48);

fn refusal(rig: Rig) -> String {
    let error = rig.probe(Access::Write).0.err().unwrap();
    assert_eq!(error.kind(), crate::base::ErrorKind::Refused);
    // Only a missing privilege rules out the block layer too.
    let words = error.to_string();
    let adapter_is_to_blame = !words.contains("CAP_SYS_RAWIO") && !words.contains("520-byte");
    assert_eq!(error.obstacle() == Some(Obstacle::Bridge), adapter_is_to_blame, "{words}");
    words
}

#[test]
fn a_drive_gives_its_own_identity_and_names_its_bridge() {
    let raid = || Route::Controller("smartpqi".into());
    for (route, vendor, bridge) in [
        (Route::Virtual, "ATA", None),
        (Route::Usb, "JMicron", Some("USB bridge (JMicron Box)")),
        (raid(), "ATA", Some("SAS or RAID controller (smartpqi)")),
        (raid(), "HP", Some("SAS or RAID controller (smartpqi)")),
        (Route::Unknown, "ATA", Some("unidentified adapter (ATA Box)")),
    ] {
        let (drive, _) = Rig { route, vendor, pages: vec![0, 0x89], ..Rig::default() }.open();
        let (traits, origin) = (drive.traits(), &drive.traits().origin);
        assert_eq!(traits.bridge.as_deref(), bridge);
        assert_eq!((origin.kind, &*origin.model, &*origin.serial), (Kind::Ata, "MODEL", "SERIAL"));
    }
}

#[test]
fn a_sas_disk_and_a_usb_stick_are_not_ata_drives() {
    let (found, sas) =
        Rig { vendor: "SEAGATE", pages: vec![0, 0x80], ..Rig::default() }.probe(Access::Write);
    assert!(found.unwrap().is_none());
    assert_eq!(sas.lock().commands, []);
    let quirk: Quirk = |cdb| (cdb[0] != 0x12).then(rejected);
    let stick = Rig { route: Route::Usb, vendor: "SanDisk", quirk, ..Rig::default() };
    assert!(stick.probe(Access::Write).0.unwrap().is_none());
    let quirk: Quirk = |cdb| (cdb[0] != 0x12).then(|| Ok(Completion::default()));
    let odd = |removable| Rig {
        route: Route::Usb,
        vendor: "Generic",
        removable,
        quirk,
        ..Rig::default()
    };
    assert!(odd(true).probe(Access::Write).0.unwrap().is_none());
    refusal(odd(false));
}

#[test]
fn broken_pass_through_is_a_refusal() {
    let unprivileged: Quirk =
        |cdb| (cdb[0] != 0x12).then(|| Err(io::Error::from_raw_os_error(libc::EPERM)));
    let quirks: [(Quirk, &str); 5] = [
        (unprivileged, "CAP_SYS_RAWIO"),
        (|cdb| (cdb[0] != 0x12).then(rejected), "rejected"),
        (|cdb| (cdb.get(14) == Some(&0xEC)).then(|| Ok(Completion::default())), "without the data"),
        (|cdb| (cdb.get(14) == Some(&0xE5)).then(|| Ok(Completion::default())), "no registers"),
        (|cdb| (cdb[0] == 0x85).then(rejected), "48-bit"),
    ];
    for (quirk, cause) in quirks {
        assert!(refusal(Rig { quirk, ..Rig::default() }).contains(cause), "{cause}");
    }
    refusal(Rig { route: Route::Usb, vendor: "JMicron", quirk: unprivileged, ..Rig::default() });
    let no_reads: Quirk = |cdb| matches!(cdb.get(14), Some(0x24 | 0x25)).then(rejected);
    let monitor_only = Rig { route: Route::Usb, quirk: no_reads, ..Rig::default() };
    assert!(refusal(monitor_only).contains("no reads"));
    assert!(refusal(Rig { sector_size: 520, ..Rig::default() }).contains("520-byte sectors"));
}

#[test]
fn bytes_land_where_they_belong_on_every_kind_of_drive() {
    let only_short_cdbs: Quirk = |cdb| (cdb[0] == 0x85).then(rejected);
    let only_pio: Quirk = |cdb| (cdb[0] == 0x85 && cdb[1] >> 1 == 6).then(rejected);
    let mut rng = fastrand::Rng::with_seed(5);
    for rig in [
        Rig { sectors: (1 << 33) + 9, ..Rig::default() },
        Rig { sector_size: 4096, ..Rig::default() },
        Rig { wide: false, sectors: 0x0FFF_FFFF, quirk: only_short_cdbs, ..Rig::default() },
        Rig { quirk: only_pio, ..Rig::default() },
    ] {
        let (last_lba, size) = (rig.sectors - 1, rig.sectors * rig.sector_size as u64);
        let (drive, rig) = rig.open();
        let mut model = vec![OLD; 600_000];
        let base = size - model.len() as u64;
        for _ in 0..12 {
            let start = rng.usize(..model.len());
            let length = rng.usize(..=model.len() - start) >> rng.u8(..12);
            model[start..start + length].fill(rng.u8(..));
            drive.write_at(&model[start..start + length], base + start as u64).unwrap();
        }
        drive.overwrite(size - 300_001..size, Contents::Zeros, &|_, _| true).unwrap();
        model[299_999..].fill(0);
        let mut read = vec![1; model.len()];
        drive.read_back(&mut read, base).unwrap();
        assert!(read == model);
        assert_eq!(rig.lock().written.keys().max(), Some(&last_lba));
        assert_eq!(
            drive.read_at(&mut [0; 2], size - 1).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
}

#[test]
fn a_read_that_went_wrong_leaves_the_buffer_alone() {
    let (drive, rig) = Rig::default().open();
    let good = Completion::default;
    for answer in [
        good(),
        checked(Sense::READ_ERROR.encode()),
        checked(Sense::encode_registers(&Registers::UNCORRECTABLE, true)),
        Completion { host_status: 1, ..good() },
    ] {
        rig.lock().bad = Some((1, answer));
        let mut buffer = [0xA5; 1024];
        assert!(drive.read_back(&mut buffer, 0).is_err());
        assert_eq!(buffer, [0xA5; 1024]);
    }
}

#[test]
fn an_erase_without_a_clear_answer_is_no_success_and_is_not_repeated() {
    let (drive, rig) = Rig::default().open();
    let good = Completion::default;
    let fine = || checked(Sense::encode_registers(&Registers::OK, false));
    for (answer, cause) in [
        (Completion { host_status: 3, ..fine() }, "reset"),
        (Completion { host_status: 8, ..good() }, "reset"),
        (Completion { host_status: 7, ..good() }, "adapter failed"),
        (Completion { driver_status: 4, ..good() }, "adapter failed"),
        (Completion { status: 8, ..good() }, "busy"),
        (Completion { residual: 512, ..good() }, "512 bytes short"),
        (sense(""), "makes no sense"),
        (sense("de ad be ef"), "makes no sense"),
        (sense("70 00 06 00 00 00 00 0a 00 00 00 00 29 00"), "was reset"),
    ] {
        rig.lock().script.push_back(answer);
        let error = run(&drive, Command::EraseUnit).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(
            std::mem::take(&mut rig.lock().commands),
            [Command::EraseUnit, Command::Identify]
        );
    }
}

#[test]
fn an_abort_is_recognised_however_the_kernel_dresses_it() {
    let (drive, rig) = Rig::default().open();
    let old_layout = || sense("70 00 05 00 00 00 00 0a 04 53 40 01 21 04");
    let drives_own_sense = sense("f0 00 05 04 53 40 00 0a 00 00 00 00 24 00 00 00 00 00");
    for answer in [old_layout(), drives_own_sense, Completion { host_status: 3, ..old_layout() }] {
        rig.lock().script.push_back(answer);
        assert!(run(&drive, Command::EraseUnit).unwrap().aborted());
    }
}

#[test]
fn a_read_goes_again_after_a_unit_attention() {
    let (drive, rig) = Rig::default().open();
    rig.lock().script.push_back(sense("70 00 06 00 00 00 00 0a 00 00 00 00 29 00"));
    let mut buffer = [0; 512];
    drive.read_back(&mut buffer, 0).unwrap();
    assert_eq!(buffer, [OLD; 512]);
}

#[test]
fn fixed_sense_never_yields_a_wrong_capacity_or_sanitize_state() {
    let (drive, rig) = Rig::default().open();
    let status = Command::Sanitize(Sanitize::Status { clear_failure: false });
    let cut_short = || sense("f0 00 01 00 50 40 00 0a e0 af 6d 70 00 1d 00 00 00 00");
    for command in [NATIVE_MAX, Command::AmacGetNative, status] {
        rig.lock().script.push_back(cut_short());
        assert!(run(&drive, command).unwrap_err().to_string().contains("part of the registers"));
    }
    rig.lock().script.push_back(cut_short());
    drive.flush().unwrap();
    assert!(drive.returns_wide_registers());
    let quirk: Quirk = |cdb| {
        let fixed = "f0 00 01 00 50 40 ff 0a 00 00 00 00 00 1d 00 00 00 00";
        (cdb.get(14) == Some(&0xE5)).then(|| Ok(sense(fixed)))
    };
    assert!(!Rig { quirk, ..Rig::default() }.open().0.returns_wide_registers());
}

#[test]
fn the_size_follows_set_max_and_nothing_parts_a_pair() {
    let (drive, rig) = Rig::default().open();
    let set_max = Command::SetMax { width: Width::Lba48, last_lba: 8191, persistent: false };
    for command in [NATIVE_MAX, set_max, Command::ErasePrepare, Command::EraseUnit] {
        assert!(run(&drive, command).unwrap().succeeded());
        assert_eq!(drive.size(), rig.lock().sectors * 512);
    }
    assert_eq!(
        rig.lock().commands,
        [NATIVE_MAX, set_max, Command::Identify, Command::ErasePrepare, Command::EraseUnit]
    );
    assert_eq!(rig.lock().sizes_announced, 1);
}

#[test]
fn a_locked_drive_denies_access_but_can_be_readied_for_an_erase() {
    let (drive, rig) = Rig { locked: true, ..Rig::default() }.open();
    assert_eq!(drive.read_at(&mut [0; 512], 0).unwrap_err().kind(), ErrorKind::PermissionDenied);
    drive.store().drop_caches().unwrap();
    rig.lock().locked = false;
    drive.flush().unwrap();
    drop(drive);
    assert_eq!(rig.lock().cache_drops, 3, "on opening, on request and on closing");
}

#[test]
fn a_drive_that_takes_the_place_of_ours_is_left_alone() {
    let (drive, rig) = Rig::default().open();
    rig.lock().model = "ANOTHER";
    run(&drive, Command::Identify).unwrap();
    assert_eq!(IoFault::of(&drive.write_at(&[0; 512], 0).unwrap_err()), IoFault::Lost);
    assert_eq!(IoFault::of(&run(&drive, Command::DcoRestore).unwrap_err()), IoFault::Lost);
    assert_eq!(rig.lock().commands, [Command::Identify]);
}

#[test]
fn a_failed_flush_stays_failed() {
    let (drive, rig) = Rig::default().open();
    rig.lock().script.push_back(checked(Sense::encode_registers(&Registers::ABORTED, true)));
    assert!(drive.flush().is_err());
    assert!(drive.flush().is_err());
}

#[test]
fn nothing_destructive_reaches_a_drive_opened_for_reading() {
    let (drive, rig) = Rig::default().probe(Access::Read);
    let drive = drive.unwrap().unwrap();
    assert!(drive.write_at(&[0; 512], 0).is_err());
    for command in [Command::SetPassword, Command::EraseUnit, Command::Sanitize(Sanitize::Block)] {
        assert!(run(&drive, command).is_err());
    }
    assert_eq!(rig.lock().commands, [Command::Identify, Command::CheckPowerMode]);
}

#[test]
fn evidence_is_read_through_a_blocker_and_gets_nothing_else() {
    fn passes(cdb: &[u8]) -> bool {
        cdb[0] == 0x12 || matches!(cdb.get(14), Some(0xEC | 0x24 | 0x25))
    }
    let rejects: Quirk = |cdb| (!passes(cdb)).then(rejected);
    let swallows: Quirk = |cdb| (!passes(cdb)).then(|| Ok(Completion::default()));
    let objects: Quirk = |cdb| (!passes(cdb)).then(|| panic!("{cdb:02x?} was sent"));
    let set_max = Command::SetMax { width: Width::Lba48, last_lba: 9, persistent: false };
    for (route, quirk) in [(Route::Usb, rejects), (Route::Usb, swallows), (Route::Libata, objects)]
    {
        let drive = Rig { route, quirk, ..Rig::default() }.probe(Access::Evidence).0;
        let (drive, mut sector) = (drive.unwrap().unwrap(), [0; 512]);
        drive.store().drop_caches().unwrap();
        drive.read_back(&mut sector, 512).unwrap();
        assert_eq!(sector, [OLD; 512]);
        assert!([set_max, Command::Unlock].into_iter().all(|it| run(&drive, it).is_err()));
    }
}

#[test]
fn format_unit_goes_only_to_models_known_to_have_it() {
    for (model, known) in [
        ("HTS541080G9AT00", true),
        ("Hitachi HTS541010G9SA00", true),
        ("HGST HTS541010A9E680", false),
    ] {
        let (drive, rig) = Rig { model, ..Rig::default() }.open();
        assert_eq!(drive.traits().format_unit, known);
        assert_eq!(run(&drive, Command::FormatUnit).is_ok(), known);
        assert_eq!(rig.lock().commands.len(), usize::from(known));
    }
}
