//! Single cases that random scenarios would seldom reach, or not check.

use super::cable::Cable;
use super::invariants::{run, run_and_check};
use super::model::{Flaw, Spec, State, Unwritten};
use super::scenario::{Mishap, Scenario};
use crate::base::{ErrorKind, IoFault};
use crate::job::{ReportStore, StateDir};
use crate::report::Verdict;
use crate::sanitize::{Method, OpenDisk, Undo};
use crate::wire::scsi::Sense;

fn calm(spec: Spec, method: Option<Method>) -> Scenario {
    Scenario { spec, has_twin: false, method, opens_all: true, mishap: None }
}

fn connect(spec: Spec) -> (Cable, OpenDisk) {
    let cable = Cable::new(&calm(spec, None));
    let scsi = cable.open();
    scsi.describe().unwrap();
    (cable, scsi)
}

#[test]
fn any_range_of_bytes_is_read_and_written() {
    let spec = Spec { sector_size: 520, ..Spec::new("ODD", 600) };
    let (mut expected, mut rng) = (spec.contents(), fastrand::Rng::with_seed(3));
    let (cable, scsi) = connect(spec);
    for _ in 0..50 {
        let start = rng.usize(..expected.len());
        let range = start..rng.usize(start..=expected.len());
        let mut read = vec![0; range.len()];
        scsi.medium.sectors().read_back(&mut read, start as u64).unwrap();
        assert!(read == expected[range.clone()]);
        expected[range.clone()].fill(rng.u8(..));
        scsi.medium.sectors().write_at(&expected[range], start as u64).unwrap();
    }
    assert!(cable.0.lock().device.0[0].medium == expected);
    assert!(scsi.medium.sectors().read_back(&mut [0; 2], expected.len() as u64 - 1).is_err());
}

#[test]
fn a_bad_sector_is_named_in_both_forms_of_sense() {
    for descriptor_sense in [false, true] {
        let dead = vec![301];
        let (_, scsi) =
            connect(Spec { sector_size: 528, dead, descriptor_sense, ..Spec::new("BAD", 400) });
        let mut all = vec![0; 400 * 528];
        for result in
            [scsi.medium.sectors().read_back(&mut all, 0), scsi.medium.sectors().write_at(&all, 0)]
        {
            assert_eq!(IoFault::of(&result.unwrap_err()), IoFault::Media { at: Some(301 * 528) });
        }
    }
}

#[test]
fn the_hosts_zeros_never_cover_for_the_firmware() {
    for unwritten in [Unwritten::WriteRequired, Unwritten::MediumError, Unwritten::GuardError] {
        for flaw in [None, Some(Flaw::ErasesHalf), Some(Flaw::ErasesNothing)] {
            let spec = Spec { unwritten, flaw, ..Spec::new("FLASH", 128) };
            let verdict = run_and_check(&calm(spec, Some(Method::SanitizeCrypto)));
            let earned = if flaw.is_none() { Verdict::Passed } else { Verdict::Failed };
            assert_eq!(verdict, Some(earned), "{unwritten:?} {flaw:?}");
        }
    }
}

#[test]
fn recover_says_when_a_drive_must_be_rewritten() {
    let state = State::Erasing { action: 3, may_exit: true, polls: 0 };
    let (_, scsi) =
        connect(Spec { state, unwritten: Unwritten::WriteRequired, ..Spec::new("NEW", 64) });
    let said = scsi.recover(&Undo::default()).unwrap().concat();
    assert!(said.contains("Waited") && said.contains("until it is written"), "{said}");
}

#[test]
fn waiting_for_a_stalled_erase_ends() {
    let state = State::Erasing { action: 1, may_exit: true, polls: 0 };
    let (cable, scsi) = connect(Spec { state, ..Spec::new("STALLED", 64) });
    cable.arm(Some((Mishap::Stalls, 0)));
    let error = scsi.recover(&Undo::default()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Inconclusive);
    assert!(error.cause().contains("24 hours"), "{error}");
}

#[test]
fn a_lost_or_failed_question_about_opal_is_not_taken_for_a_no() {
    const SECURITY_PROTOCOL_IN: u8 = 0xA2;
    let verify = |mishap, sense: Option<Sense>| {
        let folder = tempfile::tempdir().unwrap();
        let reports = ReportStore::new(StateDir::locate(Some(folder.path().into())).unwrap());
        let scenario = Scenario { mishap, ..calm(Spec::new("BRIDGED", 64), None) };
        let cable = Cable::new(&scenario);
        cable.0.lock().failing = sense.map(|sense| (SECURITY_PROTOCOL_IN, sense));
        let limits = run(&scenario, &cable, &reports).unwrap().limit_codes;
        let question = cable.0.lock().sent.iter().rposition(|&it| it == SECURITY_PROTOCOL_IN);
        (limits.iter().any(|code| code == "opal-locks-unknown"), question.unwrap() as u32)
    };
    let (is_unknown, question) = verify(None, None);
    assert!(!is_unknown, "the drive turned the question down");
    assert!(!verify(Some((Mishap::AnswerLost, question)), None).0, "it is asked again");
    assert!(verify(Some((Mishap::Unplugged, question)), None).0);
    let (hardware_error, access_denied) = (Sense(4, 0x44, 0), Sense(7, 0x20, 2));
    assert!(verify(None, Some(hardware_error)).0 && verify(None, Some(access_denied)).0);
}
