//! `--method luks-keys` on volumes that cryptsetup makes and judges.

use crate::support::{MIB, Scratch};

const ERASE: &str = "nullproof erase disk --method luks-keys --yes --json";
const QUICKLY: &str = "-q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-file key";
const UNLOCK: &str = "cryptsetup open --test-passphrase --key-file key disk";
const SMALL: &str = "--type luks2 --luks2-keyslots-size 1M --offset 4096";

/// `disk` was marked, and has a key in its first and in its third slot.
pub fn volume(options: &str, bytes: u64) -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("disk", bytes);
    scratch.write("key", "passphrase");
    scratch.ok(&format!("cryptsetup luksFormat {QUICKLY} {options} disk"));
    scratch.ok(&format!("cryptsetup luksAddKey {QUICKLY} --new-key-slot 2 disk key && {UNLOCK}"));
    scratch
}

#[test]
fn the_passphrase_stops_working_and_only_a_header_backup_undoes_that() {
    needs!("cryptsetup");
    for (options, keys) in [
        ("--type luks1", 2 * MIB),
        ("--type luks2", 16 * MIB),
        (&format!("{SMALL} --luks2-metadata-size 256k --sector-size 4096"), 2 * MIB),
    ] {
        let scratch = volume(options, keys + MIB);
        scratch.ok("cryptsetup luksHeaderBackup disk --header-backup-file backup");
        let ran = scratch.ok(ERASE).says("ciphertext remains").says("header backup");
        let report = ran.says("snapshot").says("memory").json();
        assert_eq!(report["erase"]["method"], "luks-keys");
        assert_eq!(report["erase"]["technique"], "crypto-erase");
        assert_eq!(report["verification"]["bytes_in_scope"], keys);
        scratch.ok(&format!("cmp -n {keys} disk /dev/zero"));
        assert_eq!(scratch.markers_in("disk"), 2048);
        scratch.run(UNLOCK).exits(1);
        scratch.ok("nullproof check state/reports/*.json --signers state/allowed_signers");
        scratch.run("nullproof verify disk").exits(1);
        scratch.ok(&format!("{UNLOCK} --header backup"));
    }
}

#[test]
fn auto_never_settles_for_the_keys() {
    needs!("cryptsetup");
    let scratch = volume(SMALL, 3 * MIB);
    assert_ne!(
        scratch.ok("nullproof erase disk --yes --json").json()["erase"]["method"],
        "luks-keys"
    );
    assert!(scratch.is_all_zeros("disk"));
}

#[test]
fn the_second_header_is_enough_and_a_detached_header_is_a_target() {
    needs!("cryptsetup");
    let scratch = volume(SMALL, 3 * MIB);
    scratch.ok("cryptsetup luksHeaderBackup disk --header-backup-file header");
    scratch.patch("disk", 0, &[0; 4096]);
    scratch.ok(&format!("{ERASE} && cmp -n 2M disk /dev/zero"));
    scratch.ok(&format!("install -m 600 header disk && {ERASE}"));
    assert!(scratch.is_all_zeros("disk"));
}

#[test]
fn a_kill_before_any_write_can_be_finished() {
    needs!("cryptsetup", "strace");
    for options in ["--type luks1", SMALL] {
        let scratch = volume(options, 3 * MIB);
        scratch.ok("mv disk original");
        for step in 1.. {
            let kill =
                format!("strace -f -o trace -P disk -e inject=pwrite64:signal=KILL:when={step}");
            if scratch.run(&format!("cp original disk && {kill} {ERASE}")).code == Some(0) {
                assert!(step > 3);
                break;
            }
            assert!(step < 10);
            scratch.ok(&format!("{ERASE} && cmp -n 2M disk /dev/zero"));
        }
    }
}

#[test]
fn what_the_keys_do_not_protect_is_refused() {
    needs!("cryptsetup", "qemu-img");
    let reencrypt = format!(
        "cryptsetup reencrypt {QUICKLY} --key-slot 0 --init-only --force-offline-reencrypt disk"
    );
    let null = "printf cipher_null | dd of=disk bs=1 seek=8 conv=notrunc";
    for (spoil, format, cause) in [
        (reencrypt.as_str(), "raw", "re-encryption"),
        ("printf 'LUKS\\xde\\xad' | dd of=disk conv=notrunc", "raw", "re-encryption"),
        (
            &format!("cryptsetup luksFormat {QUICKLY} --type luks1 disk && {null}"),
            "raw",
            "null cipher",
        ),
        ("seq 999 | dd of=disk conv=notrunc", "raw", "does not start with a LUKS"),
        ("for at in 9 41; do echo x | dd of=disk seek=$at conv=notrunc; done", "raw", "checksum"),
        ("qemu-img convert -f raw -O qcow2 disk new && mv new disk", "qcow2", "old copies"),
    ] {
        let scratch = volume("--type luks2 --luks2-keyslots-size 2M --offset 6144", 4 * MIB);
        scratch.ok(spoil);
        let before = scratch.read("disk");
        scratch.run(&format!("{ERASE} --format {format}")).exits(3).says(cause);
        assert!(scratch.read("disk") == before);
    }
}

#[test]
fn a_volume_that_something_else_has_claimed_too_is_refused() {
    needs!("cryptsetup", "sfdisk", "mkswap", "wipefs");
    let swap =
        "truncate -s 3M s && mkswap s && dd if=s of=disk bs=1k skip=1 seek=1 count=3 conv=notrunc";
    for options in ["--type luks1", SMALL] {
        for (claim, name) in [("echo 2048 | sfdisk --wipe never disk", "(dos)"), (swap, "(swap)")] {
            let scratch = volume(options, 3 * MIB);
            scratch.ok(claim);
            scratch.erase_is_refused("disk --method luks-keys", "disk", name);
        }
    }
}

#[test]
fn a_bad_sector_keeps_no_other_from_being_overwritten() {
    needs!("cryptsetup", "nbdkit");
    // In a key slot, and in the padding of the second header.
    for (options, lba) in [("--type luks1", 100), (SMALL, 33)] {
        let (scratch, at) = (volume(options, 3 * MIB), lba * 512);
        let fail =
            format!("[ $4 -gt {at} -o $(($4 + $3)) -le {at} ] || {{ echo EIO >&2; exit 1; }}");
        let _server = scratch.nbd_server(&format!(
            "nbdkit -f -U remote.sock -P ready eval get_size='echo 3M' can_write=: flush=: \
             pread='{fail}; dd if=disk skip=$4 count=$3 bs=1M iflag=skip_bytes,count_bytes' \
             pwrite='cat >data; {fail}; dd if=data of=disk seek=$4 bs=1M oflag=seek_bytes conv=notrunc'"
        ));
        let ran = scratch.run(&ERASE.replace("disk", "'nbd+unix:///?socket=remote.sock'"));
        assert_ne!(ran.code, Some(0));
        assert_eq!(
            ran.json()["erase"]["unwritable"],
            serde_json::json!([{"lba": lba, "sectors": 1}])
        );
        scratch.patch("disk", at, &[0; 512]);
        scratch.ok("cmp -n 2M disk /dev/zero");
    }
}
