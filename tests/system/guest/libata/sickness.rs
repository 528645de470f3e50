//! Drives with bad sectors, and drives that serve no data at all.

use serde_json::json;

use super::rig::{
    CRYPTO, ENHANCED, FAILED, INCONCLUSIVE, OVERWRITE, PASSED, REFUSED, Rig, SECTORS, SECURITY,
    Scenario, UNLOCKING, erased, scenario,
};
use crate::guest::diagnostics;

/// READ DMA EXT, by which nullproof reads.
const READS: &str = "25";

pub fn all() -> Vec<Scenario> {
    [bad_sectors(), costs(), shut()].into_iter().flatten().collect()
}

/// An erase that clears everything, and finds this one sector unreadable.
fn one_unreadable(name: &str, drive: &str, options: &'static str, lba: u64) -> Scenario {
    scenario(name, &format!("{drive} bad={lba}"), move |rig| {
        let report = rig.erase_all(options, INCONCLUSIVE);
        assert_eq!(report["verification"]["unreadable"], json!([{"lba": lba, "sectors": 1}]));
    })
}

fn bad_sectors() -> Vec<Scenario> {
    vec![
        one_unreadable("bad-plain", "", SECURITY, 300),
        one_unreadable("bad-with-sense-data", "sense=1", SECURITY, 300),
        one_unreadable("bad-outside-hpa", "hpa=128", SECURITY, 300),
        one_unreadable("bad-inside-hpa", "hpa=128", SECURITY, 950),
        one_unreadable("bad-dco", "dco=128", SECURITY, 300),
        one_unreadable("bad-dco-witness", "dco=128", SECURITY, 0),
        one_unreadable("bad-amac", "amac=128", SECURITY, 300),
        one_unreadable("bad-locked-hpa", "password=secret hpa=128", UNLOCKING, 300),
        erased("bad-dco-heals-enhanced", "ncq=1 dco=128 bad=300 heals=1", ENHANCED, PASSED),
        scenario("bad-dco-heals-crypto", "dco=128 bad=300 heals=1", |rig| {
            // Random contents are judged by fingerprints, and a bad sector gave none.
            let report = rig.erase_all(CRYPTO, INCONCLUSIVE);
            assert_eq!(report["reason_codes"], json!(["uncompared-sectors"]));
            assert_eq!(report["verification"]["unreadable"], json!([]));
            rig.erase_all(CRYPTO, PASSED);
        }),
        scenario("bad-hpa-stays-shut", "ncq=1 hpa=128 bad=300 heals=1", |rig| {
            rig.erase_all(ENHANCED, PASSED);
            rig.guest.ok("dd if=disk of=/dev/null bs=1M iflag=direct; nullproof list");
            rig.reset("comreset");
            assert_eq!(rig.truth()["visible"], SECTORS - 128);
        }),
        scenario("bad-hpa-verify", "hpa=128 bad=300 blank=1", |rig| {
            rig.nullproof("verify", "").exits(INCONCLUSIVE);
            assert_eq!(rig.truth()["visible"], SECTORS - 128);
        }),
        scenario("bad-unwritable", "unwritable=300", |rig| {
            let report = rig.erase(OVERWRITE, FAILED).json();
            assert_eq!(report["erase"]["unwritable"], json!([{"lba": 300, "sectors": 1}]));
            assert_eq!(rig.truth()["old"], 1);
        }),
        scenario("health", "remapped=201 bad=300 heals=1", |rig| {
            let report = rig.erase_all(OVERWRITE, PASSED);
            let health = &report["disk"]["health"];
            assert_eq!(
                (&health["status"], &health["power_on_hours"]),
                (&json!("failing"), &json!(12_345))
            );
            assert_eq!(
                (&health["pending_sectors"], &health["wear_percent"]),
                (&json!(1), &json!(null))
            );
            assert_eq!(report["disk_after"]["health"]["pending_sectors"], 0);
            assert!(report["limits"].to_string().contains("201 reallocated sectors"));
        }),
    ]
}

/// Reads back a blank drive with one bad sector, and gives the count of reads that failed.
fn failed_reads(rig: &mut Rig, lba: u64) -> usize {
    let report = rig.nullproof("verify", "--json").exits(INCONCLUSIVE).json();
    assert_eq!(report["verification"]["unreadable"], json!([{"lba": lba, "sectors": 1}]));
    let failed = rig.trace(READS).iter().filter(|read| read.failed).count();
    eprintln!("{failed} reads failed");
    failed
}

fn costs() -> Vec<Scenario> {
    vec![
        scenario("cost-of-a-bad-sector", "sectors=16384 blank=1 bad=5000", |rig| {
            assert!(failed_reads(rig, 5000) <= 3);
        }),
        scenario("cost-of-a-silent-sector", "blank=1 bad=300 stalls=1", |rig| {
            assert!(failed_reads(rig, 300) <= 3);
        }),
        scenario("cost-of-a-stop", "blank=1 bad=300 stalls=1", |rig| {
            rig.start("verify disk");
            rig.guest.ok("rig await ' 25 .* -> -1'; kill $(cat job.pid)");
            rig.finish().exits(INCONCLUSIVE);
            assert!(rig.trace(READS).last().unwrap().failed);
            assert_eq!(rig.trace(READS).iter().filter(|read| read.failed).count(), 1);
        }),
        scenario("cost-of-seeking", "sectors=524288 blank=1 ncq=1", |rig| {
            rig.guest.ok("grep -c ' 25 ' /run/trace | grep -x 0");
            rig.nullproof("verify", "--mode full").exits(PASSED);
            let reads = rig.trace(READS);
            let in_order =
                reads.windows(2).filter(|it| it[0].lba + it[0].count == it[1].lba).count();
            eprintln!("{in_order} of {} reads began where the last one ended", reads.len());
            assert!(reads.iter().map(|read| read.count).sum::<u64>() >= 524_288);
            assert!(in_order * 100 >= reads.len() * 99);
        }),
    ]
}

fn shut() -> Vec<Scenario> {
    vec![
        scenario("shut-by-opal", "opal=1", |rig| {
            for (verb, options) in [("erase", "--dry-run"), ("verify", "")] {
                rig.nullproof(verb, options).exits(REFUSED).says("aborts every read").says("PSID");
            }
        }),
        scenario("shut-behind-a-boot-image", "shadow=1", |rig| {
            rig.guest.ok("cmp -n 65536 disk /dev/zero");
            for (verb, options) in [("erase", "--dry-run"), ("verify", "")] {
                rig.nullproof(verb, options).exits(REFUSED).says("boot image").says("PSID");
            }
        }),
        scenario("shut-behind-a-link-error", "shadow=1", |rig| {
            rig.guest.ok("rig tell crc_op=0x5d");
            rig.nullproof("verify", "").exits(REFUSED).says("boot image");
            rig.guest.ok("grep '5d.*LINK ERROR' /run/trace");
        }),
        scenario("shut-behind-a-password", "shadow=1 password=secret", |rig| {
            for (verb, options) in [("verify", ""), ("erase", "--yes")] {
                let options = format!("{options} --password-file right");
                // The drive has been unlocked by then, so the run ends with a report.
                rig.nullproof(verb, &options).exits(INCONCLUSIVE).says("boot image");
                rig.reset("power");
            }
            rig.nullproof("ata", "unlock --password-file right").exits(0);
            rig.nullproof("ata", "disable-password --password-file right").exits(0);
        }),
        scenario("shut-behind-a-blind-erase", "shadow=1 password=secret maximum=1 liar=2", |rig| {
            rig.erase("--method security --password-file null --master", INCONCLUSIVE)
                .says("boot image");
        }),
        scenario("shut-by-failed-sanitize", "hpa=128", |rig| {
            let found = &diagnostics::take(&mut rig.guest, "disk", "SECRET")["found"];
            assert_eq!(found["method"], "sanitize-overwrite");
            rig.guest.ok("rig tell failed=1");
            rig.nullproof("verify", "").exits(REFUSED).says("last SANITIZE failed");
            rig.nullproof("erase", "--dry-run").exits(0).says("Clear the state");
            rig.erase_all(SECURITY, PASSED);
        }),
        scenario("shut-until-a-sanitize-succeeds", "", |rig| {
            rig.guest.ok("rig tell failed=2");
            rig.erase(SECURITY, REFUSED).says("until another one succeeds");
            rig.guest.ok("rig tell failed=0");
        }),
    ]
}
