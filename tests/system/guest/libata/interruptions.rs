//! Link errors, power cuts, drives that drop off, kills, and other programs.

use super::rig::{
    FAILED, INCONCLUSIVE, OVERWRITE, PASSED, REFUSED, Rig, SANITIZE, SECTORS, SECURITY, Scenario,
    UNLOCKING, erased, scenario,
};

const READ: u8 = 0x25;
const WRITE: u8 = 0x35;
const SET_MAX: u8 = 0x37;
const SANITIZE_DEVICE: u8 = 0xB4;
const DEVICE_CONFIGURATION: u8 = 0xB1;
/// What the kernel sends to a drive that it detaches.
const STANDBY: u8 = 0xE0;
const SET_PASSWORD: u8 = 0xF1;
const ERASE_UNIT: u8 = 0xF4;

pub fn all() -> Vec<Scenario> {
    [link_errors(), cuts(), drops(), kills(), onlookers()].into_iter().flatten().collect()
}

/// An erase that passes although the `skip + 1`th command with this opcode is lost on the link.
fn link_error(name: &str, drive: &str, options: &'static str, opcode: u8, skip: u32) -> Scenario {
    scenario(&format!("link-error-{name}"), drive, move |rig| {
        rig.guest.ok(&format!("rig tell crc_op={opcode} crc_skip={skip}"));
        rig.erase_all(options, PASSED);
        rig.guest.ok("grep 'LINK ERROR' /run/trace");
    })
}

fn link_errors() -> Vec<Scenario> {
    vec![
        link_error("in-a-read", "", SECURITY, READ, 200),
        link_error("with-hpa", "hpa=128", SECURITY, READ, 200),
        link_error("without-preservation", "hpa=128 ssp=0", SECURITY, READ, 200),
        link_error("when-unlocked", "password=secret hpa=128", UNLOCKING, READ, 200),
        link_error("in-a-witness", "dco=128", SECURITY, WRITE, 20),
        link_error("that-locks", "hpa=128 ssp=0", SECURITY, WRITE, 20),
        link_error("in-set-max", "hpa=128", SECURITY, SET_MAX, 0),
        link_error("in-set-password", "", SECURITY, SET_PASSWORD, 0),
        link_error("in-erase-unit", "", SECURITY, ERASE_UNIT, 0),
        link_error("in-dco-restore", "dco=128", SECURITY, DEVICE_CONFIGURATION, 3),
        link_error("in-sanitize", "", SANITIZE, SANITIZE_DEVICE, 4),
        scenario("link-error-in-verify", "crc_op=0x25 crc_lba=300", |rig| {
            let report = rig.nullproof("verify", "--json").exits(FAILED).json();
            assert_eq!(report["verification"]["residue_sectors"], SECTORS);
        }),
    ]
}

fn cuts() -> Vec<Scenario> {
    let cut = |name, drive: &str, options: &'static str| {
        scenario(name, &format!("{drive} erase_ms=2000"), move |rig| {
            rig.erase_all(&format!("{options} --report report.json"), PASSED);
            rig.guest.ok("grep -c COMRESET /run/trace | grep -vx 1");
            rig.guest.ok(
                "nullproof check report.json --signers state/allowed_signers && rm report.json",
            );
        })
    };
    vec![
        cut("link-cut-in-security", "cut=1 hpa=128", SECURITY),
        cut("link-cut-without-preservation", "cut=1 hpa=128 ssp=0", SECURITY),
        cut("link-cut-with-dco", "cut=1 dco=128", SECURITY),
        cut("link-cut-in-sanitize", "cut=1 hpa=128", SANITIZE),
        cut("link-cut-in-plain-sanitize", "cut=1", SANITIZE),
        cut("power-cut-in-security", "cut=2 hpa=128", SECURITY),
        cut("power-cut-in-sanitize", "cut=2 hpa=128", SANITIZE),
        // Longer than the 30 s that the kernel allows an ordinary command.
        erased("long-erase", "hpa=128 erase_ms=35000", SECURITY, PASSED),
    ]
}

/// Has the kernel drop the disk and attach it again while its user is held still. Since the old
/// name is still open, the disk gets a new one.
fn drop_and_return(rig: &mut Rig) {
    rig.guest.ok("kill -STOP $(cat job.pid); rig resume; rig detach; rig scan; rig settle");
    rig.guest.ok("kill -CONT $(cat job.pid)");
}

fn drops() -> Vec<Scenario> {
    let dropped = |name, drive, options, opcode, skip| {
        scenario(name, drive, move |rig| {
            rig.erase_until(options, opcode, skip);
            drop_and_return(rig);
            let report = rig.finish().exits(PASSED).says("is now /dev/sd").json();
            assert!(report["disk_after"].is_object());
            assert_eq!(rig.truth()["old"], 0);
        })
    };
    vec![
        dropped("drop-in-overwrite", "sectors=4096", OVERWRITE, WRITE, 259),
        dropped("drop-with-password-set", "dco=128 ssp=0", SECURITY, WRITE, 20),
        dropped("drop-in-read-back", "hpa=128 ssp=0", SECURITY, READ, 200),
        scenario("drop-for-good", "", |rig| {
            rig.erase_until(SECURITY, WRITE, 20);
            // Another drive then takes the port, and the name if it is free.
            rig.guest.ok("kill -STOP $(cat job.pid); rig unplug; rig plug sectors=1024");
            rig.guest.ok("kill -CONT $(cat job.pid)");
            rig.finish().exits(INCONCLUSIVE).says("run the same command again");
            assert_eq!(rig.truth()["old"], SECTORS);
            assert!(rig.trace("25|35|f1|f2|f3|f4").is_empty());
        }),
        scenario("drop-and-stop", "", |rig| {
            rig.erase_until(OVERWRITE, WRITE, 20);
            rig.guest.ok("kill -STOP $(cat job.pid); rig unplug; rig plug sectors=1024");
            rig.guest.ok("kill -CONT $(cat job.pid); rig until grep -q 'has gone' job.err");
            rig.guest.ok("kill $(cat job.pid)");
            // Either the wait for the drive ends first, or the stop does not wait for that.
            rig.finish().exits(INCONCLUSIVE).says("run was stopped");
            assert_eq!(rig.truth()["old"], SECTORS);
        }),
        scenario("drop-when-served", "dco=128 bad=300 heals=1", |rig| {
            rig.start("serve d=disk --socket nbd.sock --control ctl.sock");
            rig.guest.ok("rig until test -S ctl.sock");
            drop_and_return(rig);
            rig.guest.ok("nbd-client -unix nbd.sock -N d /dev/nbd0");
            rig.guest
                .ok("dd if=/dev/nbd0 count=1 iflag=direct; nbd-client -d /dev/nbd0")
                .says("SECRET");
            rig.guest.ok(
                "nullproof erase --control ctl.sock d --method security-enhanced --detach --yes",
            );
            // The server holds the disk under its present name.
            rig.nullproof("verify", "").exits(REFUSED);
            rig.guest.ok("kill $(cat job.pid)");
            rig.finish().exits(0);
            assert_eq!(rig.truth()["old"], 0);
        }),
    ]
}

fn kills() -> Vec<Scenario> {
    let has_its_hpa = |rig: &mut Rig| assert_eq!(rig.truth()["visible"], SECTORS - 128);
    vec![
        scenario("kill-then-recover", "hpa=128", move |rig| {
            rig.kill_at(SECURITY, SET_PASSWORD);
            rig.nullproof("recover", "").says("Removed the temporary").says("Put the HPA back");
            has_its_hpa(rig);
        }),
        scenario("kill-then-erase", "hpa=128", move |rig| {
            rig.kill_at(SECURITY, SET_PASSWORD);
            let report = rig.erase_all(SECURITY, PASSED);
            assert!(report["limits"].to_string().contains("had left the HPA lifted"));
            has_its_hpa(rig);
        }),
        scenario("kill-in-verify", "hpa=128", move |rig| {
            for cure in ["recover disk", "erase disk --yes"] {
                rig.guest.ok(&format!("rig tell pause_op={READ} pause_skip=1"));
                rig.start("verify disk");
                rig.guest.ok("rig paused; kill -9 $(cat job.pid); rig resume");
                rig.finish();
                assert_eq!(rig.truth()["visible"], SECTORS);
                rig.guest.ok(&format!("rig settle; nullproof {cure}"));
                has_its_hpa(rig);
            }
        }),
        scenario("kill-then-recover-too-soon", "hpa=128 erase_ms=1000000", move |rig| {
            rig.start("erase disk --yes");
            rig.guest.ok("rig await ' b4 feature=14'; kill -9 $(cat job.pid)");
            rig.finish();
            rig.nullproof("recover", "").exits(REFUSED).says("running SANITIZE");
            rig.guest.ok("rig tell finish");
            assert_eq!(rig.truth()["old"], 0);
            rig.nullproof("recover", "").exits(0).says("Put the HPA back");
            has_its_hpa(rig);
        }),
        scenario("kill-twice", "hpa=128", move |rig| {
            rig.kill_at(SECURITY, SET_PASSWORD);
            rig.kill_at(SECURITY, WRITE);
            rig.nullproof("recover", "").says("Put the HPA back");
            has_its_hpa(rig);
        }),
        scenario("kill-then-power-cut", "hpa=128", move |rig| {
            rig.kill_at(SECURITY, SET_PASSWORD);
            rig.reset("power");
            rig.nullproof("recover", "").says("Removed the temporary password");
            has_its_hpa(rig);
        }),
        scenario("kill-in-erase-unit", "hpa=128 erase_ms=1000", move |rig| {
            rig.kill_at(SECURITY, ERASE_UNIT);
            rig.nullproof("recover", "").says("Put the HPA back");
            has_its_hpa(rig);
        }),
        scenario("kill-while-detached", "hpa=128", move |rig| {
            rig.kill_at(SECURITY, STANDBY);
            rig.nullproof("recover", "").says("Put the HPA back");
            has_its_hpa(rig);
        }),
        scenario("kill-in-sanitize", "dco=128 erase_ms=1000000", |rig| {
            rig.start("erase disk --yes");
            rig.guest.ok("rig await ' b4 feature=14'; kill -9 $(cat job.pid)");
            rig.finish();
            rig.nullproof("ata", "sanitize-status").says("running");
            rig.erase("", REFUSED).says("running SANITIZE");
            rig.guest.ok("nullproof list; rig tell finish");
        }),
    ]
}

/// Runs nullproof's three onlookers beside an erase that lasts until it is told to finish.
fn watched(
    name: &str,
    drive: &str,
    options: &'static str,
    started: &'static str,
    also: &'static str,
) -> Scenario {
    scenario(&format!("onlookers-{name}"), &format!("{drive} erase_ms=1000000"), move |rig| {
        rig.start(&format!("erase disk --yes {options}"));
        rig.guest.ok(&format!("rig await ' {started}'"));
        let any_but_status = "grep -vc ' b4 ' /run/trace";
        let before = rig.guest.ok(any_but_status).stdout;
        rig.guest.ok("nullproof list").says("may be erasing");
        for onlooker in ["inspect disk", "ata disk sanitize-status"] {
            rig.guest.run(&format!("nullproof {onlooker}")).says("may be erasing");
        }
        assert_eq!(rig.guest.ok(any_but_status).stdout, before);
        rig.guest.ok(&format!("{also}; rig tell finish"));
        rig.finish().exits(PASSED);
        assert_eq!(rig.truth()["old"], 0);
    })
}

fn onlookers() -> Vec<Scenario> {
    const SANITIZING: &str = "b4 feature=14";
    const READER: &str = "dd if=disk of=/dev/null count=1 iflag=direct";
    vec![
        watched("in-sanitize", "ncq=1 dco=128", SANITIZE, SANITIZING, READER),
        watched("with-amac", "amac=128", SANITIZE, SANITIZING, READER),
        watched("with-hpa", "hpa=128", SANITIZE, SANITIZING, READER),
        watched(
            "in-erase-unit",
            "ncq=1",
            SECURITY,
            "f4 ",
            "(hdparm -C disk >/dev/null 2>&1 &); sleep 2",
        ),
    ]
}
