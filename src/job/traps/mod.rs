//! The erase procedure against the ways in which real drives and their surroundings mislead it.

mod meddler;

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use meddler::{Meddler, SECTORS};

use super::{EraseOptions, inspect, recover};
use crate::ata::{
    self, BLOCK, Command, Credential, Dco, Password, PasswordBlock, Registers, Width,
};
use crate::base::ErrorKind;
use crate::drive::emulated::{Fault, Settings};
use crate::drive::{COMMAND_TIMEOUT, Drive, Link};
use crate::erase::Method;
use crate::report::Verdict;

const NATIVE_MAX: Command = Command::ReadNativeMax(Width::Lba48);

fn by(method: Method) -> EraseOptions {
    EraseOptions { method, ..EraseOptions::default() }
}

fn verdict(drive: &Meddler) -> Verdict {
    drive.erase(&by(Method::Security)).unwrap().verdict
}

fn hiding() -> Settings {
    Settings { hpa: 100, dco: 50, ..Settings::default() }
}

fn honest(settings: &Settings) -> Meddler {
    Meddler::new(settings, |_, _, _| None)
}

fn has_password(drive: &Meddler) -> bool {
    inspect(&*drive.inner).unwrap().security.enabled
}

/// Lets the drive answer IDENTIFY, then changes one word.
fn identify_with(
    drive: &dyn Drive,
    data: &mut [u8],
    word: usize,
    value: u16,
) -> io::Result<Registers> {
    let answer = drive.execute(&Command::Identify, data, COMMAND_TIMEOUT);
    data[2 * word..][..2].copy_from_slice(&value.to_le_bytes());
    ata::seal(data.try_into().unwrap());
    answer
}

#[test]
fn the_steps_come_in_order_with_nothing_inside_the_pair() {
    let drive = honest(&hiding());
    assert_eq!(verdict(&drive), Verdict::Passed);
    assert!(drive.is_blank() && !has_password(&drive));
    let log = drive.log.lock().clone();
    let at = |wanted: fn(Command) -> bool| {
        log.iter().position(|entry| entry.is_some_and(|(command, _)| wanted(command))).unwrap()
    };
    let erase = at(|command| command == Command::EraseUnit);
    assert!(at(|c| matches!(c, Command::SetMax { .. })) < at(|c| c == Command::DcoRestore));
    assert!(at(|c| c == Command::DcoRestore) < erase);
    let around: Vec<_> = log[erase - 3..erase + 3].iter().map(|entry| entry.map(|e| e.0)).collect();
    let [identify, prepare, unit] =
        [Command::Identify, Command::ErasePrepare, Command::EraseUnit].map(Some);
    assert_eq!(around, [None, identify, prepare, unit, identify, None]);
    assert_eq!(drive.times(Command::EraseUnit), 1, "F4h is never a probe");
}

#[test]
fn an_amac_limit_is_opened_and_read() {
    let drive = honest(&Settings { amac: 100, ..Settings::default() });
    let report = drive.erase(&by(Method::Security)).unwrap();
    assert_eq!((report.verdict, report.verification.sectors_read), (Verdict::Passed, SECTORS));
    assert!(drive.is_blank());
}

#[test]
fn an_aborted_or_absurd_capacity_is_unknown() {
    for last_lba in [None, Some(0), Some(1), Some(SECTORS / 2), Some((1 << 48) - 1)] {
        for query in [NATIVE_MAX, Command::AmacGetNative, Command::DcoIdentify] {
            let amac = u64::from(query == Command::AmacGetNative);
            let drive =
                Meddler::new(&Settings { amac, ..Settings::default() }, move |_, sent, data| {
                    (sent == query).then(|| {
                        let Some(last_lba) = last_lba else { return Ok(Registers::ABORTED) };
                        data.copy_from_slice(&Dco { last_lba, features: 0 }.encode()[..data.len()]);
                        Ok(Registers { lba: last_lba, ..Registers::OK })
                    })
                });
            assert_eq!(verdict(&drive), Verdict::Inconclusive, "{query:?} gave {last_lba:?}");
        }
    }
}

#[test]
fn a_native_max_one_too_high_is_not_a_hidden_sector() {
    let drive = Meddler::new(&Settings { hpa: 100, ..Settings::default() }, |drive, sent, _| {
        let answer =
            (sent == NATIVE_MAX).then(|| drive.execute(&sent, &mut [], COMMAND_TIMEOUT))?;
        Some(answer.map(|answer| Registers { lba: answer.lba + 1, ..answer }))
    });
    assert_eq!(verdict(&drive), Verdict::Passed);
    assert!(drive.is_blank());
}

#[test]
fn a_pair_that_another_program_parts_is_sent_again() {
    let seconds: [fn(Command) -> bool; 2] =
        [|sent| sent == Command::EraseUnit, |sent| matches!(sent, Command::SetMax { .. })];
    for is_second in seconds {
        let parted = AtomicBool::new(false);
        let drive = Meddler::new(&hiding(), move |drive, sent, _| {
            if is_second(sent) && !parted.swap(true, Relaxed) {
                Link::new(drive).identify().unwrap();
            }
            None
        });
        assert_eq!(verdict(&drive), Verdict::Passed);
    }
}

#[test]
fn an_erase_that_ends_badly_fails_and_leaves_no_password() {
    let endings: [fn() -> io::Result<Registers>; 4] = [
        || Ok(Registers { error: 0x01, ..Registers::OK }),
        || Ok(Registers::OK),
        || Ok(Registers::ABORTED),
        || Err(io::ErrorKind::TimedOut.into()),
    ];
    for ending in endings {
        let drive = Meddler::new(&hiding(), move |drive, sent, _| {
            (sent == Command::EraseUnit).then(|| drive.power_cycle().unwrap()).map(|()| ending())
        });
        assert_eq!(verdict(&drive), Verdict::Failed, "{:?}", ending());
        assert!(!has_password(&drive), "{:?}", ending());
    }
}

#[test]
fn a_limit_that_a_reset_brings_back_is_opened_again() {
    let settings =
        Settings { hpa: 100, faults: vec![Fault::Skip(2000..2001)], ..Settings::default() };
    let drive = Meddler::new(&settings, |drive, sent, data| {
        let answer = sent.erases().then(|| drive.execute(&sent, data, COMMAND_TIMEOUT))?;
        drive.power_cycle().unwrap();
        Some(answer)
    });
    let report = drive.erase(&by(Method::Security)).unwrap();
    assert_eq!((report.verdict, report.verification.residue_sectors), (Verdict::Failed, 1));
}

#[test]
fn the_journal_knows_of_the_password_before_the_drive_does() {
    let drive = Meddler::new(&Settings::default(), |drive, sent, data| {
        if sent == Command::SetPassword {
            drive.execute(&sent, data, COMMAND_TIMEOUT).unwrap();
            std::panic::resume_unwind(Box::new("killed"));
        }
        None
    });
    assert!(std::thread::scope(|scope| scope.spawn(|| verdict(&drive)).join()).is_err());
    drive.inner.power_cycle().unwrap();
    let recovery = recover(&drive, &drive.filing).unwrap();
    assert!(recovery.removed_password && recovery.filed.is_some() && !has_password(&drive));
}

#[test]
fn a_strangers_password_costs_one_attempt_and_no_erase() {
    let drive = honest(&Settings::default());
    let theirs = Credential { password: Password::parse("theirs").unwrap(), master: false };
    Link::new(&*drive.inner)
        .send_password(Command::SetPassword, &PasswordBlock::new(&theirs))
        .unwrap();
    drive.inner.power_cycle().unwrap();
    assert_eq!(drive.erase(&by(Method::Security)).unwrap_err().kind(), ErrorKind::Refused);
    assert_eq!((drive.times(Command::Unlock), drive.times(Command::EraseUnit)), (1, 0));
}

#[test]
fn a_drive_with_another_serial_is_not_erased() {
    let swapped = AtomicBool::new(false);
    let drive = Meddler::new(&Settings::default(), move |drive, sent, data| {
        let swapped = swapped.fetch_or(sent == Command::SetPassword, Relaxed);
        (swapped && sent == Command::Identify).then(|| identify_with(drive, data, 19, 0x5858))
    });
    assert_ne!(verdict(&drive), Verdict::Passed);
    assert_eq!(drive.times(Command::ErasePrepare), 0);
}

#[test]
fn a_bridge_needs_leave_before_any_password_is_set() {
    let mut drive = honest(&Settings::default());
    drive.traits.bridge = Some("USB bridge".into());
    assert!(drive.erase(&by(Method::Security)).unwrap_err().remedy().contains("--allow-bridge"));
    assert_eq!(drive.times(Command::SetPassword), 0);
    let allowed = EraseOptions { allow_bridge: true, ..by(Method::Security) };
    assert_eq!(drive.erase(&allowed).unwrap().verdict, Verdict::Passed);
}

#[test]
fn the_timeout_is_well_beyond_the_drives_estimate() {
    for (word, minutes) in [(0, 0), (177, 354), (255, 510), (0xFFFF, 65_534)] {
        let drive = Meddler::new(&Settings::default(), move |drive, sent, data| {
            (sent == Command::Identify).then(|| identify_with(drive, data, 89, word))
        });
        verdict(&drive);
        let log = drive.log.lock();
        let (_, timeout) = log.iter().flatten().find(|(sent, _)| sent.erases()).unwrap();
        assert!(*timeout >= Duration::from_mins(minutes * 3 / 2 + 60), "{timeout:?}");
    }
}

#[test]
fn an_enhanced_erase_is_judged_by_witnesses_not_by_zeros() {
    for (fault, expected) in [
        (Fault::Fill(vec![0x33, 0xCC]), Verdict::Passed),
        (Fault::RandomFill, Verdict::Passed),
        (Fault::NoopErase, Verdict::Failed),
    ] {
        let drive = honest(&Settings { faults: vec![fault], ..Settings::default() });
        // Blank already, so that only a witness can show an erase that did nothing.
        drive.medium.bytes.write()[BLOCK..].fill(0);
        let report = drive.erase(&by(Method::SecurityEnhanced)).unwrap();
        assert_eq!(report.verdict, expected);
        assert!(report.limits.concat().contains("reallocated"));
    }
}
