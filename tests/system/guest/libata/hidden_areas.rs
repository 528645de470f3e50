//! Healthy drives with limits and passwords, and drives that lie.

use super::rig::{
    CRYPTO, ENHANCED, FAILED, INCONCLUSIVE, OVERWRITE, PASSED, REFUSED, Rig, SANITIZE, SECTORS,
    SECURITY, Scenario, UNLOCKING, erased, scenario, without_model,
};
use crate::support::{MIB, Process, Scratch};

/// Our own emulated drives, which `rig forward` puts behind libata.
const SERVED: [(&str, &str); 4] = [
    ("both", "--hpa 2048 --dco 2048"),
    ("hpa", "--hpa 2048"),
    ("bad-dco", "--dco 2048 --fault unreadable=5000+1"),
    ("bad-hpa", "--hpa 2048 --fault unreadable=5000+1"),
];
const BOTH: &str = "hpa=128 dco=128";

pub fn all() -> Vec<Scenario> {
    [each_limit_with_each_method(), others(), locked(), lifted_by_the_kernel(), emulated()]
        .into_iter()
        .flatten()
        .collect()
}

fn each_limit_with_each_method() -> Vec<Scenario> {
    let limits = [
        ("hpa", "hpa=128", SECTORS - 128),
        ("dco", "dco=128", SECTORS),
        ("both", BOTH, SECTORS),
        ("amac", "amac=128", SECTORS),
    ];
    let methods = [("security", SECURITY), ("enhanced", ENHANCED), ("sanitize", SANITIZE)];
    let with_each_method = |(limit, drive, visible_after): (&str, &str, u64)| {
        methods.map(|(method, options)| {
            scenario(&format!("{limit}-{method}"), drive, move |rig| {
                let report = rig.erase_all(options, PASSED);
                assert_eq!(report["verification"]["sectors_read"], SECTORS);
                assert_eq!(report["disk"]["location"], report["disk_after"]["location"]);
                assert_eq!(rig.truth()["visible"], visible_after);
            })
        })
    };
    limits.into_iter().flat_map(with_each_method).collect()
}

fn others() -> Vec<Scenario> {
    vec![
        scenario("plain", "", |rig| {
            rig.nullproof("verify", "").exits(FAILED);
            rig.erase_all(SECURITY, PASSED);
            rig.nullproof("verify", "").exits(PASSED);
        }),
        scenario(
            "agrees-with-hdparm",
            "sectors=5860533168 blank=1 hpa=1000000 dco=1000000",
            |rig| {
                let disk = rig.nullproof("inspect", "--json").json();
                let sizes = format!("= {}/{},", disk["visible_sectors"], disk["native_sectors"]);
                rig.guest.ok("hdparm -N disk").says(&sizes);
                assert_eq!(disk["factory_sectors"], 5_860_533_168_u64);
                let wwn = disk["wwn"].as_str().unwrap().strip_prefix("naa.").unwrap();
                rig.guest.ok("hdparm -I disk").says(wwn).says(disk["serial"].as_str().unwrap());
            },
        ),
        erased("both-strict", "hpa=128 dco=128 strict=1", SECURITY, PASSED),
        erased("both-without-preservation", "hpa=128 dco=128 ssp=0", SECURITY, PASSED),
        erased("hpa-crypto", "hpa=128 ssd=1", CRYPTO, PASSED),
        scenario("frozen-security", "hpa=128 freeze=1", |rig| {
            rig.erase(SECURITY, REFUSED).says("frozen");
            rig.erase_all(OVERWRITE, PASSED);
        }),
        scenario("frozen-dco", "dco=128 dco_frozen=1", |rig| {
            rig.nullproof("erase", "--dry-run").says("cannot pass").says("replug");
            rig.erase(SECURITY, INCONCLUSIVE);
            rig.reset("power");
            rig.erase_all(SECURITY, PASSED);
        }),
        scenario("liar-spares-hpa", "hpa=128 liar=1", |rig| drop(rig.erase(SECURITY, FAILED))),
        scenario("liar-does-nothing", "liar=2", |rig| drop(rig.erase(SANITIZE, FAILED))),
        scenario("verify-both", BOTH, |rig| {
            rig.nullproof("verify", "").exits(FAILED);
            assert_eq!(rig.truth()["visible"], SECTORS - 256);
            rig.nullproof("verify", "--restore-dco").exits(FAILED);
            rig.reset("power");
        }),
        scenario("by-hand", "dco=128 bad=300 heals=1", |rig| {
            rig.nullproof("ata", "dco-restore").exits(0);
            rig.revalidate();
            rig.nullproof("ata", "set-max 1000 --yes").exits(0);
            assert_eq!(rig.truth()["kernel"], 1000);
            rig.erase_all(ENHANCED, PASSED);
        }),
        scenario("behind-the-kernels-back", "dco=128 bad=300 heals=1", |rig| {
            rig.guest.ok("hdparm --yes-i-know-what-i-am-doing --dco-restore disk");
            // The bad sector makes libata drop the drive, which is then picked up again.
            let report = rig.nullproof("verify", "--json").exits(FAILED).json();
            assert_eq!(report["verification"]["residue_sectors"], SECTORS - 1);
            rig.erase_all(ENHANCED, PASSED);
        }),
    ]
}

fn locked() -> Vec<Scenario> {
    let guesses = |rig: &mut Rig| {
        rig.guest.ok("nullproof list").says("locked");
        rig.erase(SECURITY, REFUSED).says("spent one of the five");
        rig.erase("--method security --password-file wrong", REFUSED).says("spent one of the five");
        rig.erase_all(UNLOCKING, PASSED);
    };
    let by_master = "--method security --password-file null --master";
    vec![
        scenario("locked-plain", "password=secret", guesses),
        scenario("locked-with-sense-data", "password=secret sense=1 hpa=128", guesses),
        erased("locked-hpa", "password=secret hpa=128", UNLOCKING, PASSED),
        erased("locked-both", "password=secret hpa=128 dco=128", UNLOCKING, PASSED),
        erased("locked-without-preservation", "password=secret hpa=128 ssp=0", UNLOCKING, PASSED),
        erased("locked-at-maximum", "password=secret maximum=1 hpa=128 dco=128", by_master, PASSED),
        scenario("locked-sanitize", "password=secret hpa=128", |rig| {
            let report = rig.erase_all("--password-file right", PASSED);
            assert!(report["limits"].to_string().contains("still has a password"));
            rig.nullproof("ata", "disable-password --password-file right").exits(0);
        }),
        scenario("locked-and-opened-by-another", "password=secret hpa=128 ssp=0", |rig| {
            rig.guest.ok("hdparm --security-unlock secret disk");
            let report = rig.nullproof("verify", "--json").exits(FAILED).json();
            assert_eq!(report["verification"]["residue_sectors"], SECTORS);
            assert_eq!(rig.truth()["locked"], 0);
            rig.erase_all(UNLOCKING, PASSED);
        }),
        scenario("locked-by-us", "password=nullproof hpa=128", |rig| {
            rig.nullproof("recover", "").exits(0).says("Removed the temporary password");
        }),
    ]
}

fn lifted_by_the_kernel() -> Vec<Scenario> {
    vec![
        erased("ignored-hpa", "ignore_hpa hpa=128", SECURITY, PASSED),
        erased("ignored-both", "ignore_hpa hpa=128 dco=128", SECURITY, PASSED),
        erased("ignored-both-strict", "ignore_hpa hpa=128 dco=128 strict=1", SECURITY, PASSED),
        erased("ignored-bad", "ignore_hpa hpa=128 bad=950", SECURITY, INCONCLUSIVE),
        scenario("ignored-liar", "ignore_hpa hpa=128 liar=1", |rig| {
            drop(rig.erase(SECURITY, FAILED))
        }),
        scenario("ignored-locked", "ignore_hpa hpa=128 password=secret bad=300", |rig| {
            rig.erase_all(UNLOCKING, INCONCLUSIVE);
            // The kernel was told to lift every HPA, and does so at its first chance.
            rig.guest.ok("rig detach; rig scan; rig settle");
        }),
    ]
}

pub fn serve_emulated(scratch: &Scratch) -> Process {
    let names = SERVED.map(|(name, emulation)| {
        scratch.marked_image(name, 4 * MIB);
        scratch.ok(&format!("nullproof emulate {name} {emulation}"));
        name
    });
    scratch.serve(&format!("{} --vhost-scsi scsi.sock --no-quarantine", names.join(" ")))
}

fn emulated() -> Vec<Scenario> {
    let ends = [
        (SECURITY, PASSED, "8192"),
        (SANITIZE, PASSED, "6144"),
        (ENHANCED, INCONCLUSIVE, "8192"),
        (SECURITY, INCONCLUSIVE, "6144"),
    ];
    let each = SERVED.iter().zip(ends).enumerate();
    each.map(|(target, ((name, _), (options, code, sectors)))| {
        without_model(&format!("emulated-{name}"), move |rig| {
            rig.guest.find_disk(name, &format!("virtio*/host*/target*/*:0:{target}:0"));
            rig.guest.ok(&format!("rig forward {name}"));
            rig.erase(options, code);
            rig.revalidate();
            rig.guest.ok("blockdev --getsz disk").says(sectors);
            rig.guest.ok("hdparm -I disk").says("not\tenabled");
        })
    })
    .collect()
}
