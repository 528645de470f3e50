//! Bad sectors, bad links, bad bridges, and drives that come and go.

use std::collections::VecDeque;

use super::bench::{OLD, Quirk, Rig, checked, run, sense};
use crate::base::IoFault;
use crate::drive::ata::Drive;
use crate::drive::ata::passthrough::adapter::Route;
use crate::store::{Blocks, Contents};
use crate::sys::sg::Completion;
use crate::wire::ata::{Command, Registers, Width};
use crate::wire::scsi::Sense;

fn link_error() -> Completion {
    sense("70 00 0b 00 00 00 00 0a 00 00 00 00 47 00 00 00 00 00")
}

fn failed(registers: Registers) -> Completion {
    checked(Sense::encode_registers(&registers, true))
}

fn read_fault(drive: &dyn Drive, lba: u64, sectors: usize) -> IoFault {
    IoFault::of(&drive.read_back(&mut vec![0; sectors * 512], lba * 512).unwrap_err())
}

fn reads_covering(commands: &[Command], sector: u64) -> usize {
    let covers = |command: &&Command| matches!(**command, Command::Read { lba, sectors, .. } if (lba..lba + u64::from(sectors)).contains(&sector));
    commands.iter().filter(covers).count()
}

#[test]
fn a_bad_sector_is_named_after_one_read_whenever_the_registers_allow() {
    const BAD: u64 = 0x1_0200_0010;
    let named = IoFault::Media { at: Some(BAD * 512) };
    let unnamed = IoFault::Media { at: None };
    for (answer, fault) in [
        (failed(Registers { lba: BAD, ..Registers::UNCORRECTABLE }), named),
        // Fixed sense has room for the low three bytes, and libata's old layout for one.
        (sense("f0 00 03 40 51 40 00 0a a0 10 00 00 11 04 00 00 00 00"), named),
        (sense("70 00 03 00 00 00 00 0a 40 51 40 00 11 04 00 00 a0 10"), unnamed),
        (failed(Registers { lba: 0x5000, ..Registers::UNCORRECTABLE }), unnamed),
        (checked(Sense::READ_ERROR.encode()), unnamed),
        (failed(Registers::ABORTED), unnamed),
    ] {
        let (drive, rig) =
            Rig { sectors: 1 << 33, bad: Some((BAD, answer)), ..Rig::default() }.open();
        assert_eq!(read_fault(&drive, BAD - 100, 200), fault);
        assert_eq!(reads_covering(&rig.lock().commands, BAD), 1);
    }
}

#[test]
fn a_sector_that_never_answers_costs_two_waits() {
    let silence = Completion { host_status: 3, ..Completion::default() };
    let (drive, rig) = Rig { bad: Some((300, silence)), ..Rig::default() }.open();
    assert_eq!(read_fault(&drive, 0, 512), IoFault::Media { at: Some(300 * 512) });
    assert_eq!(reads_covering(&rig.lock().commands, 300), 2);
}

#[test]
fn a_link_error_is_retried_but_not_for_ever() {
    let (drive, rig) = Rig::default().open();
    let damaged = failed(Registers { error: 0x84, ..Registers::ABORTED });
    for answer in [link_error(), damaged] {
        rig.lock().script.push_back(answer);
        drive.write_at(&[7; 512], 512).unwrap();
        assert_eq!(rig.lock().written.remove(&1).unwrap(), [7; 512]);
    }
    rig.lock().bad = Some((9, link_error()));
    assert_eq!(read_fault(&drive, 9, 1), IoFault::Transport);
    assert_eq!(reads_covering(&rig.lock().commands, 9), 5);
}

#[test]
fn a_drive_that_aborts_every_read_is_shut() {
    let quirk: Quirk = |cdb| (cdb.get(14) == Some(&0x25)).then(|| Ok(failed(Registers::ABORTED)));
    let (drive, _) = Rig { quirk, ..Rig::default() }.open();
    assert_eq!(read_fault(&drive, 0, 8), IoFault::Shut);
}

#[test]
fn a_bridge_is_sent_what_it_can_carry() {
    fn sectors(cdb: &[u8]) -> u16 {
        if cdb[0] == 0x85 { u16::from_be_bytes([cdb[5], cdb[6]]) } else { 0 }
    }
    let chokes: Quirk = |cdb| (sectors(cdb) > 8).then(|| Ok(link_error()));
    let aborts: Quirk = |cdb| (sectors(cdb) > 64).then(|| Ok(failed(Registers::ABORTED)));
    let no_dma: Quirk = |cdb| (cdb[0] == 0x85 && cdb[1] >> 1 == 6).then(|| Ok(link_error()));
    for (quirk, longest) in [(chokes, 8), (aborts, 64), (no_dma, 512)] {
        let (drive, rig) = Rig { route: Route::Usb, quirk, ..Rig::default() }.open();
        drive.overwrite(0..drive.size(), Contents::Zeros, &|_, _| true).unwrap();
        let mut all = vec![OLD; drive.size() as usize];
        drive.read_back(&mut all, 0).unwrap();
        assert!(all == vec![0; all.len()]);
        let sent = rig.lock().commands.iter().map(|it| it.transfer(512).bytes()).max();
        assert_eq!(sent, Some(longest * 512));
    }
}

#[test]
fn what_a_reset_undoes_is_done_again_and_put_on_record() {
    let (drive, rig) = Rig { locked: true, ..Rig::default() }.open();
    let lift = Command::SetMax { width: Width::Lba48, last_lba: 8191, persistent: false };
    for command in [Command::Unlock, lift] {
        run(&drive, command).unwrap();
    }
    for noticed_by_identify in [false, true] {
        rig.lock().locked = true;
        rig.lock().sectors = 4096;
        if noticed_by_identify {
            run(&drive, Command::Identify).unwrap();
            assert_eq!(drive.size(), 8192 * 512);
        }
        drive.read_back(&mut [0; 512], 8191 * 512).unwrap();
        let repairs: Vec<_> = drive.take_repairs().into_iter().map(|it| it.opcode).collect();
        assert_eq!(repairs, ["F2h", "27h", "37h"]);
    }
}

#[test]
fn a_drive_that_returns_gets_the_writes_that_its_cache_lost_and_a_stranger_gets_none() {
    let (drive, rig) = Rig::default().open();
    drive.write_at(&[1; 512], 0).unwrap();
    drive.flush().unwrap();
    drive.write_at(&[2; 1024], 512).unwrap();
    drive.write_at(&[3; 512], 1024).unwrap();
    {
        let mut rig = rig.lock();
        (rig.gone, rig.arrivals) = (true, VecDeque::from(["ANOTHER", "MODEL"]));
        rig.written.retain(|lba, _| *lba == 0);
        rig.commands.clear();
    }
    let mut read = [0; 1536];
    drive.read_at(&mut read, 0).unwrap();
    assert_eq!(read, [[1; 512], [2; 512], [3; 512]].as_flattened());
    assert_eq!(rig.lock().commands[..2], [Command::Identify; 2]);
    drive.flush().unwrap();
    assert_eq!(drive.location(), "/dev/renamed");
}

#[test]
fn no_write_from_before_an_erase_is_made_again() {
    let (drive, rig) = Rig::default().open();
    drive.write_at(&[1; 512], 0).unwrap();
    run(&drive, Command::EraseUnit).unwrap();
    rig.lock().written.clear();
    rig.lock().gone = true;
    rig.lock().arrivals.push_back("MODEL");
    drive.flush().unwrap();
    assert!(rig.lock().written.is_empty());
}

#[test]
fn a_drive_that_stays_away_is_lost_until_it_is_back() {
    let (drive, rig) = Rig::default().open();
    rig.lock().gone = true;
    let error = drive.write_at(&[0; 512], 0).unwrap_err();
    assert_eq!(IoFault::of(&error), IoFault::Lost);
    assert!(error.to_string().contains("run the same command again"), "{error}");
    rig.lock().arrivals.push_back("MODEL");
    drive.write_at(&[0; 512], 0).unwrap();
}

#[test]
fn a_drive_that_cannot_be_told_from_another_is_not_looked_for() {
    for rig in [Rig { serial: "", ..Rig::default() }, Rig { has_twin: true, ..Rig::default() }] {
        let (drive, rig) = rig.open();
        rig.lock().gone = true;
        rig.lock().arrivals.push_back("MODEL");
        assert_eq!(IoFault::of(&drive.write_at(&[0; 512], 0).unwrap_err()), IoFault::Lost);
        assert_eq!(rig.lock().commands, []);
    }
}
