//! Ways in which real drives trip a host up, each played once against the real procedure.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::scenario::{Given, Lock, Scenario, Task};
use super::unreliable::{Tamper, Unreliable};
use super::world::World;
use crate::base::{Result, clock};
use crate::drive::ata::Link;
use crate::emulate::ata::{Fault, Settings};
use crate::report::{Report, Verdict};
use crate::sanitize::ata::set_max;
use crate::sanitize::{Category, Method, Performer};
use crate::wire::ata::{self, Command, Dco, Registers, Width};

const SECTORS: u64 = 400;

fn scenario(settings: Settings) -> Scenario {
    Scenario {
        bytes: SECTORS * 512,
        settings,
        method: Method::Security,
        open_all: true,
        ..Scenario::default()
    }
}

fn hidden(hpa: u64, dco: u64) -> Scenario {
    scenario(Settings { hpa, dco, ..Settings::default() })
}

struct Played {
    world: World,
    link: std::sync::Arc<Unreliable>,
    result: Result<Report>,
}

impl Played {
    fn new(scenario: &Scenario, prepare: impl FnOnce(&World, &mut Unreliable)) -> Self {
        let world = World::new(scenario);
        let mut link = Unreliable::new(world.drive.clone(), world.medium.clone(), scenario);
        prepare(&world, &mut link);
        let link = std::sync::Arc::new(link);
        let result = world.run(scenario, &link).map(|stored| stored.report);
        Self { world, link, result }
    }

    fn plain(scenario: &Scenario) -> Self {
        Self::new(scenario, |_, _| {})
    }

    fn tampered(scenario: &Scenario, tamper: Tamper) -> Self {
        Self::new(scenario, |_, link| link.tamper = tamper)
    }

    /// As if the drive were real, with IDENTIFY words changed.
    fn real(scenario: &Scenario, words: &'static [(usize, u16)]) -> Self {
        Self::new(scenario, |_, link| {
            link.traits.emulated = false;
            link.tamper = Box::new(|_, command, data, _| {
                if *command == Command::Identify {
                    data[46..54].copy_from_slice(b"0A1B0A1B");
                    words.iter().for_each(|(index, word)| {
                        data[2 * index..][..2].copy_from_slice(&word.to_le_bytes())
                    });
                    ata::seal(data.try_into().unwrap());
                }
            });
        })
    }

    #[track_caller]
    fn ends(&self, verdict: Verdict, reason: &str) -> &Report {
        let report = self.result.as_ref().unwrap();
        assert!(
            report.verdict == verdict && report.reasons.concat().contains(reason),
            "{:?}",
            report.reasons
        );
        report
    }

    fn commands(&self) -> Vec<Command> {
        self.link.seen.lock().iter().flatten().map(|(command, _)| *command).collect()
    }

    fn count(&self, command: Command) -> usize {
        self.commands().iter().filter(|&&sent| sent == command).count()
    }

    fn is_untouched(&self) -> bool {
        *self.world.medium.bytes.read() == self.world.original
    }
}

#[test]
fn an_absurd_or_aborted_native_max_is_unknown() {
    let answers = [0, 1, SECTORS / 2, 1 << 47, Width::Lba48.max_lba()]
        .map(|lba| Registers { lba, ..Registers::OK });
    for answer in answers.into_iter().chain([Registers::ABORTED]) {
        for amac in [0, 1] {
            let tamper: Tamper = Box::new(move |_, command, _, registers| {
                if matches!(command, Command::ReadNativeMax(_) | Command::AmacGetNative) {
                    *registers = answer;
                }
            });
            let played =
                Played::tampered(&scenario(Settings { amac, ..Settings::default() }), tamper);
            assert_eq!(
                played.ends(Verdict::Inconclusive, "Native MAX is unknown").disk.native_sectors,
                None
            );
        }
    }
}

#[test]
fn an_absurd_damaged_or_aborted_dco_answer_is_unknown() {
    for (last_lba, damage, answer) in [
        (0, 0, Registers::OK),
        (1, 0, Registers::OK),
        (99, 0, Registers::OK),
        (u64::MAX, 0, Registers::OK),
        (SECTORS - 1, 1, Registers::OK),
        (SECTORS - 1, 0, Registers::ABORTED),
    ] {
        let played = Played::tampered(
            &hidden(0, 0),
            Box::new(move |_, command, data, registers| {
                if *command == Command::DcoIdentify {
                    data.copy_from_slice(&Dco { last_lba, features: 0 }.encode());
                    data[100] ^= damage;
                    *registers = answer;
                }
            }),
        );
        assert_eq!(played.ends(Verdict::Inconclusive, "DCO is unknown").disk.factory_sectors, None);
    }
}

#[test]
fn a_native_max_one_too_high_is_corrected_by_the_dco_data() {
    let played = Played::tampered(
        &hidden(30, 0),
        Box::new(|_, command, _, registers| {
            registers.lba += u64::from(matches!(command, Command::ReadNativeMax(_)));
        }),
    );
    assert_eq!(played.ends(Verdict::Passed, "").verification.sectors_in_scope, SECTORS);
}

#[test]
fn hidden_areas_open_in_order_before_the_password_and_nothing_splits_the_pair() {
    let played = Played::plain(&hidden(30, 50));
    assert_eq!(played.ends(Verdict::Passed, "").verification.sectors_in_scope, SECTORS);
    let opcodes: Vec<_> = played
        .commands()
        .iter()
        .map(|command| command.encode())
        .map(|task| (task.command, task.feature))
        .collect();
    let order = [(0x37, 0), (0xB1, 0xC0), (0xF1, 0), (0xF3, 0), (0xF4, 0)]
        .map(|wanted| opcodes.iter().position(|&sent| sent == wanted).unwrap());
    assert!(order.is_sorted(), "{order:?}");
    let seen: Vec<_> =
        played.link.seen.lock().iter().map(|entry| entry.map(|(command, _)| command)).collect();
    let around = [
        None,
        Some(Command::Identify),
        Some(Command::ErasePrepare),
        Some(Command::EraseUnit),
        Some(Command::Identify),
        None,
    ];
    assert!(
        seen.windows(6).any(|window| window == around),
        "caches are dropped on both sides: {seen:?}"
    );
}

#[test]
fn an_hpa_made_with_28_bit_commands_is_opened_and_put_back() {
    let played = Played::new(&hidden(0, 0), |world, _| {
        set_max(&mut Link::new(&*world.drive), Width::Lba28, 300, true).unwrap()
    });
    assert_eq!(played.ends(Verdict::Passed, "").verification.sectors_in_scope, SECTORS);
    assert_eq!(played.world.disk().visible_sectors, 300);
}

#[test]
fn an_amac_limit_is_removed_only_with_leave() {
    let limited = scenario(Settings { amac: 40, ..Settings::default() });
    assert_eq!(
        Played::plain(&limited).ends(Verdict::Passed, "").verification.sectors_in_scope,
        SECTORS
    );
    let kept = Played::plain(&Scenario { open_all: false, ..limited });
    assert_eq!(
        kept.ends(Verdict::Inconclusive, "40 sectors from LBA 360").verification.sectors_in_scope,
        360
    );
}

#[test]
fn a_locked_drive_is_erased_opened_and_erased_again_if_need_be() {
    let locked = |dco| Scenario {
        lock: Lock::User { maximum: true },
        locked: true,
        given: Given::Master,
        ..hidden(0, dco)
    };
    let once = Played::plain(&locked(0));
    assert!(
        once.ends(Verdict::Passed, "").limits.concat().contains("because the drive was locked")
    );
    assert_eq!(once.count(Command::EraseUnit), 1);
    let twice = Played::plain(&locked(50));
    assert_eq!(twice.ends(Verdict::Passed, "").disk.factory_sectors, Some(SECTORS));
    assert_eq!(twice.count(Command::EraseUnit), 2);
}

#[test]
fn one_attempt_is_spent_and_the_erase_command_is_never_a_probe() {
    for given in [Given::Nothing, Given::WrongUser, Given::WrongMaster] {
        let played = Played::plain(&Scenario {
            lock: Lock::User { maximum: false },
            locked: true,
            given,
            ..hidden(30, 50)
        });
        assert!(played.result.is_err() && played.is_untouched());
        assert_eq!((played.count(Command::Unlock), played.count(Command::EraseUnit)), (1, 0));
    }
}

#[test]
fn a_reset_that_looks_like_success_fails_and_leaves_security_off() {
    for hides_the_error_register in [false, true] {
        let reset = scenario(Settings {
            hpa: 30,
            faults: vec![Fault::ResetMidErase],
            ..Settings::default()
        });
        let played = Played::tampered(
            &reset,
            Box::new(move |_, command, _, registers| {
                if *command == Command::EraseUnit && hides_the_error_register {
                    *registers = Registers::OK;
                }
            }),
        );
        assert_eq!(played.ends(Verdict::Failed, "reset").verification.sectors_in_scope, SECTORS);
        assert!(!played.world.disk().security.enabled);
    }
}

#[test]
fn a_drive_swapped_after_confirmation_is_not_erased() {
    let swapped = AtomicBool::new(false);
    let played = Played::tampered(
        &hidden(0, 0),
        Box::new(move |_, command, data, _| {
            if swapped.fetch_or(*command == Command::SetPassword, SeqCst)
                && *command == Command::Identify
            {
                data[20] ^= 1;
                ata::seal(data.try_into().unwrap());
            }
        }),
    );
    played.ends(Verdict::Failed, "another drive");
    assert_eq!(played.count(Command::ErasePrepare) + played.count(Command::EraseUnit), 0);
}

#[test]
fn the_erase_timeout_is_far_beyond_the_estimate() {
    for (words, minutes) in [(&[(89, 0)], 0), (&[(89, 177)], 354), (&[(89, 0xFFFF)], 65_534)] {
        let played = Played::real(&hidden(0, 0), words);
        let seen = played.link.seen.lock();
        let (_, timeout) =
            seen.iter().flatten().find(|(command, _)| *command == Command::EraseUnit).unwrap();
        assert_eq!(*timeout, Duration::from_mins(2 * minutes + 120));
    }
}

#[test]
fn auto_picks_the_strongest_method_and_the_category_is_conservative() {
    const SPINNING: (usize, u16) = (217, 7200);
    const FLASH: (usize, u16) = (217, 1);
    const NO_SANITIZE: (usize, u16) = (59, 0);
    let table: [(&[_], _, _); 6] = [
        (&[SPINNING], Method::SanitizeOverwrite, Category::Purge),
        (&[FLASH], Method::SanitizeBlock, Category::Purge),
        (&[(217, 0)], Method::SanitizeOverwrite, Category::Clear),
        (&[SPINNING, NO_SANITIZE], Method::SecurityEnhanced, Category::Purge),
        (&[FLASH, NO_SANITIZE], Method::SecurityEnhanced, Category::Clear),
        (
            &[
                SPINNING,
                NO_SANITIZE,
                (27, u16::from_be_bytes(*b"QE")),
                (28, u16::from_be_bytes(*b"MU")),
            ],
            Method::SecurityEnhanced,
            Category::Clear,
        ),
    ];
    let auto = Scenario { method: Method::Auto, ..hidden(0, 0) };
    for (words, method, category) in table {
        let played = Played::real(&auto, words.to_vec().leak());
        let erase = played.ends(Verdict::Passed, "").erase.clone().unwrap();
        assert_eq!(
            (erase.method, erase.category, erase.performed_by),
            (method, Some(category), Performer::Firmware)
        );
    }
    let featureless = Played::real(&auto, &[NO_SANITIZE, (128, 0)]);
    assert!(
        featureless.is_untouched()
            && featureless.result.unwrap_err().remedy().contains("--method overwrite")
    );
}

#[test]
fn a_bridge_or_an_odd_sector_size_is_refused_by_name() {
    let bridged = Played::new(&hidden(0, 0), |_, link| link.traits.bridge = Some("USB".into()));
    assert!(
        bridged.is_untouched() && bridged.result.unwrap_err().remedy().contains("--allow-bridge")
    );
    let odd = Played::real(&hidden(0, 0), &[(106, 0x5000), (117, 260), (118, 0)]);
    assert!(odd.is_untouched() && odd.result.unwrap_err().cause().contains("520-byte"));
}

#[test]
fn a_clients_wrong_password_plants_no_witness() {
    for locked in [false, true] {
        let guess = Scenario {
            task: Task::Intercept,
            lock: Lock::User { maximum: false },
            locked,
            given: Given::WrongUser,
            ..hidden(30, 0)
        };
        let played = Played::plain(&guess);
        assert!(played.result.is_err() && played.is_untouched());
    }
}

#[test]
fn a_pair_that_another_program_parts_is_sent_again() {
    let set_max = Command::SetMax { width: Width::Lba48, last_lba: SECTORS - 1, persistent: false };
    for (first, second) in [
        (Command::ErasePrepare, Command::EraseUnit),
        (Command::ReadNativeMax(Width::Lba48), set_max),
    ] {
        let parted = AtomicBool::new(false);
        let tamper: Tamper = Box::new(move |drive, command, _, _| {
            if !parted.fetch_or(*command == second, SeqCst) && *command == first {
                Link::new(drive).identify().unwrap();
            }
        });
        let played = Played::tampered(&hidden(30, 0), tamper);
        played.ends(Verdict::Passed, "");
        assert_eq!(played.count(second), 2);
    }
}

#[test]
fn a_limit_that_a_reset_brings_back_is_opened_again() {
    let skipping = Settings { hpa: 30, faults: vec![Fault::Skip(390..391)], ..Settings::default() };
    let tamper: Tamper = Box::new(|drive, command, _, _| {
        if command.erases() {
            drive.power_cycle().unwrap();
        }
    });
    Played::tampered(&scenario(skipping), tamper).ends(Verdict::Failed, "1 sector, at LBA 390");
}

#[test]
fn a_temporary_password_that_is_no_obstacle_is_removed_all_the_same() {
    let by_host = Scenario { method: Method::Overwrite, ..hidden(0, 0) };
    for (lock, stays) in [(Lock::Temporary, false), (Lock::User { maximum: false }, true)] {
        let played = Played::plain(&Scenario { lock, ..by_host.clone() });
        assert_eq!(played.ends(Verdict::Passed, "").limits.concat().contains("will lock"), stays);
        assert_eq!(played.world.disk().security.enabled, stays);
    }
}

#[test]
fn an_hpa_is_put_back_when_the_dco_will_not_go() {
    let played = Played::new(&hidden(30, 50), |_, link| link.aborts = Some(Command::DcoRestore));
    let report = played.ends(Verdict::Inconclusive, "50 sectors from LBA 350");
    assert!(!report.limits.concat().contains("removed for good"));
    assert_eq!(played.world.disk().visible_sectors, 320);
}

#[test]
fn an_abort_after_hours_is_no_refusal() {
    let by_master = Scenario {
        lock: Lock::User { maximum: true },
        locked: true,
        given: Given::Master,
        ..hidden(0, 0)
    };
    let played = Played::new(&by_master, |_, link| {
        link.traits.emulated = false;
        link.tamper = Box::new(|_, command, _, registers| {
            if *command == Command::EraseUnit {
                clock::pretend_to_wait(Duration::from_hours(3));
                *registers = Registers::ABORTED;
            }
        });
    });
    played.ends(Verdict::Failed, "gave up on SECURITY ERASE UNIT after 3 h");
}

#[test]
fn a_sanitize_is_not_sent_through_an_adapter_that_blanks_its_status() {
    let played =
        Played::new(&Scenario { method: Method::SanitizeBlock, ..hidden(0, 0) }, |_, link| {
            link.traits.bridge = Some("SAS".into());
            link.tamper = Box::new(|_, command, _, registers| {
                if matches!(command, Command::Sanitize(_)) {
                    *registers = Registers::OK;
                }
            });
        });
    assert!(played.is_untouched());
    assert!(played.result.unwrap_err().cause().contains("could not be seen"));
}
