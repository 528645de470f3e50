//! Disks from `create --encrypt`.

use serde_json::{Value, json};

use super::{CREATE, ERASE, kill, missing, refusal_of};
use crate::server::live_server::{ADD, REMOVE};
use crate::support::{MARKER, MIB, Mount, Process, Scratch};

const VM: &str = "'nbd+unix:///vm?socket=nbd.sock'";
const EXPORT: &str =
    "nullproof export-key --control ctl.sock vm --header header --passphrase-file secret";

/// Serves `vm.img`, of 4 MiB, whose first MiB is that of `plain`.
fn filled_disk(scratch: &Scratch, options: &str) -> Process {
    let server = scratch.serve(options);
    scratch.marked_image("plain", MIB);
    scratch.ok(&format!("{CREATE} vm=vm.img --size 4M --encrypt && nbdcopy --flush plain {VM}"));
    scratch.ok("truncate -s 4M plain && echo 'open sesame' >secret");
    server
}

/// Leaves `vm.img` with its `header`, which `secret` opens, and its bytes in `plain`.
pub fn export_disk(scratch: &Scratch) {
    let _server = filled_disk(scratch, "--key-dir keys");
    scratch.ok(EXPORT);
    scratch.run(EXPORT).exits(3).says("name a new file");
    for disk in [VM, "plain"] {
        scratch.ok(&format!("qemu-io -f raw -c 'write -z 4k 8k' {disk}"));
    }
}

fn erase(scratch: &Scratch, options: &str) -> Value {
    scratch.ok(&format!("{ERASE} vm --json {options}")).json()
}

fn unreached(report: &Value) -> Vec<&str> {
    let parts = report["disk"]["unreached"].as_array().into_iter().flatten();
    parts.map(|part| part["kind"].as_str().unwrap()).collect()
}

fn has_marker(bytes: &[u8]) -> bool {
    bytes.windows(MARKER.len()).any(|it| it == MARKER)
}

#[test]
fn the_file_is_thin_and_holds_only_ciphertext_from_any_front() {
    needs!("root", "nbdcopy", "qemu-io");
    let scratch = Scratch::new();
    let _mount = Mount(scratch.path("mnt"));
    let server = filled_disk(&scratch, "--key-dir keys --fuse mnt");
    for file in ["mnt/vm/disk", "plain"] {
        let at = "bs=7 seek=300001 count=99 conv=notrunc,fsync";
        scratch.ok(&format!("dd if=plain of={file} {at}"));
    }
    for disk in [VM, "plain"] {
        scratch.ok(&format!("qemu-io -f raw -c 'write -z 1000 3000' -c 'write -z 3M 1M' {disk}"));
    }
    assert!(!has_marker(&scratch.read("vm.img")));
    scratch.ok("cmp mnt/vm/disk plain && test $(du -k vm.img | cut -f1) -lt 2200");
    scratch.ok(&format!("{REMOVE} vm && {ADD} vm=vm.img --format raw"));
    kill(server);
    let _server = scratch.serve("--key-dir keys");
    scratch.ok(&format!("nbdcopy {VM} - | cmp - plain"));
    assert_eq!(scratch.ok("stat -c %a keys keys/*").stdout, "700\n600\n600\n");
}

#[test]
fn a_backup_is_readable_until_the_erase_and_then_never() {
    needs!("nbdcopy", "curl", "qemu-io");
    let scratch = Scratch::new();
    let _server = filled_disk(&scratch, "--key-dir keys");
    scratch.ok("mkdir backup && cp -a vm.img* backup && cp keys/*.key old-key");
    assert_eq!(refusal_of(&scratch, "clone", r#"{"target": "backup/vm.img"}"#), "key-missing");
    let restore = format!("{REMOVE} vm && rm vm.img* && cp -a backup/* .");
    scratch.ok(&format!("qemu-io -f raw -c 'write 0 1M' {VM} && {restore} && {ADD} vm=vm.img"));
    scratch.ok(&format!("nbdcopy {VM} - | cmp - plain"));

    // A second name shows what became of the key's blocks.
    let key = scratch.ok("realpath keys/*.key && ln keys/*.key same-blocks").stdout;
    let report = erase(&scratch, "");
    let erase = &report["erase"];
    assert_eq!((&erase["method"], &erase["category"]), (&json!("disk-key"), &json!("clear")));
    assert_eq!(
        (&erase["technique"], &erase["key"]["exported"]),
        (&json!("crypto-erase"), &json!(false))
    );
    assert_eq!(erase["key"]["location"], key.trim());
    assert!(key.contains(erase["key"]["id"].as_str().unwrap()) && unreached(&report).is_empty());
    assert!(scratch.is_all_zeros("same-blocks") && !scratch.is_all_zeros("old-key"));
    scratch.ok(&format!("nbdcopy {VM} - | cmp -n 4M - /dev/zero && test $(ls keys | wc -l) = 2"));

    scratch.ok(&format!("{REMOVE} vm && dd if=backup/vm.img of=vm.img conv=notrunc"));
    scratch.ok(&format!("{ADD} vm=vm.img && nbdcopy {VM} seen && {restore}"));
    assert!(!has_marker(&scratch.read("seen")));
    assert_eq!(refusal_of(&scratch, "vm", r#"{"target": "vm.img"}"#), "key-missing");
}

#[test]
fn a_disk_without_its_key_is_refused_and_can_still_be_overwritten() {
    needs!("nbdcopy", "curl");
    let scratch = Scratch::new();
    drop(filled_disk(&scratch, "--key-dir keys"));
    for options in ["", "--key-dir empty"] {
        let _server = scratch.serve(options);
        assert_eq!(missing(&scratch), ["vm key-missing"]);
        assert_eq!(
            refusal_of(&scratch, "raw", r#"{"target": "vm.img", "format": "raw"}"#),
            "key-missing"
        );
    }
    scratch.ok("mv keys moved");
    let server = scratch.serve("--key-dir moved");
    scratch.ok(&format!("nbdcopy {VM} - | cmp - plain"));
    drop(server);
    scratch.run("nullproof verify vm.img").exits(1);
    scratch.ok("dd if=/dev/zero of=$(ls moved/*.key) bs=1 seek=41 count=8 conv=notrunc");
    scratch.run("nullproof erase vm.img --yes").exits(3).says("damaged");
    scratch.ok("nullproof erase vm.img --yes --format raw");
    assert!(scratch.is_all_zeros("vm.img"));
}

#[test]
fn qemu_reads_the_same_bytes_with_an_exported_key() {
    needs!("nbdcopy", "qemu-img", "qemu-io", "cryptsetup");
    let scratch = Scratch::new();
    export_disk(&scratch);
    scratch.ok("printf 'open sesame' | cryptsetup open --test-passphrase --header header vm.img");
    scratch.ok("qemu-img convert --object secret,id=s,file=secret -O raw --image-opts \
         driver=luks,key-secret=s,header.filename=header,file.filename=vm.img seen && cmp seen plain");
}

#[test]
fn a_key_that_may_have_a_copy_earns_nothing_by_itself() {
    needs!("nbdcopy");
    for (copy, exported) in [(EXPORT, true), ("mv keys old && cp -a old keys", false)] {
        for (method, category, parts) in [
            ("disk-key", Value::Null, &["key", "old-blocks"][..]),
            ("auto", json!("clear"), &["key"]),
        ] {
            let scratch = Scratch::new();
            let server = filled_disk(&scratch, "--key-dir keys");
            scratch.ok(copy);
            drop(server);
            let _server = scratch.serve("--key-dir keys");
            let report = erase(&scratch, &format!("--method {method}"));
            assert_eq!(report["erase"]["key"]["exported"], exported);
            assert_eq!((&report["erase"]["category"], &*unreached(&report)), (&category, parts));
            let overwritten = report["erase"]["bytes_overwritten"].as_u64().unwrap_or(0);
            assert_eq!(overwritten >= MIB, method == "auto", "{report:#}");
        }
    }
}

#[test]
fn a_key_on_shared_blocks_earns_nothing_by_itself() {
    needs!("root", "nbdcopy", "mkfs.xfs");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 320M keys.fs && mkfs.xfs -q -m reflink=1 keys.fs");
    let _mount = scratch.mount("-o loop keys.fs", "fs");
    let _server = filled_disk(&scratch, "--key-dir fs/keys");
    scratch.ok("cp -r --reflink=always fs/keys fs/snapshot");
    let report = erase(&scratch, "--method disk-key");
    assert!(report["erase"]["category"].is_null() && unreached(&report).contains(&"key"));
}

#[test]
fn an_overwrite_says_that_it_kept_the_key() {
    needs!("nbdcopy");
    let scratch = Scratch::new();
    let _server = filled_disk(&scratch, "--key-dir keys");
    assert_eq!(unreached(&erase(&scratch, "--method overwrite")), ["key"]);
    assert!(scratch.is_all_zeros("vm.img"));
    scratch.ok(&format!("{CREATE} plain=other.img --size 1M"));
    scratch.run(&format!("{ERASE} plain --method disk-key")).exits(3);
}

#[test]
fn a_kill_at_any_sync_leaves_the_old_key_or_a_quarantine() {
    needs!("nbdcopy", "strace", "curl");
    for nth in 1.. {
        let scratch = Scratch::new();
        drop(filled_disk(&scratch, "--key-dir keys"));
        let key = scratch.ok("ln keys/*.key same-blocks && realpath keys/*.key").stdout;
        let killed = scratch.run(&format!(
            "strace -f -o /dev/null -e trace=fsync -e inject=fsync:signal=KILL:when={nth} \
             nullproof erase vm.img --yes"
        ));
        if killed.code == Some(0) {
            assert!(nth > 8, "only {nth} syncs");
            break;
        }
        let _server = scratch.serve("--key-dir keys");
        if scratch.http("GET", "/v1/disks/vm", "").1["quarantined"] == false {
            scratch.ok(&format!("nbdcopy {VM} seen"));
            let is_erased = scratch.is_all_zeros("seen") && scratch.is_all_zeros("same-blocks");
            assert!(is_erased || scratch.read("seen") == scratch.read("plain"), "sync {nth}");
        }
        let is_left = !scratch.is_all_zeros("same-blocks");
        let named = erase(&scratch, "")["erase"]["key"]["location"].take();
        assert!(!is_left || named == key.trim(), "sync {nth} names {named}");
        assert!(scratch.is_all_zeros("same-blocks"), "sync {nth}");
    }
}

#[test]
fn bad_creations_make_nothing() {
    let scratch = Scratch::new();
    scratch.write("there.img", "kept");
    let _server = scratch.serve("");
    for (arguments, code, cause) in [
        ("vm=there.img --size 1M", 3, "exists already"),
        ("vm=new.img --size 1000", 2, "multiple of 512"),
        ("vm=new.img --size 1M --encrypt", 3, "--key-dir"),
        ("vm=nowhere/new.img --size 1M", 3, "cannot create"),
        ("vm=state/journal --size 1M", 3, "state"),
    ] {
        scratch.run(&format!("{CREATE} {arguments}")).exits(code).says(cause);
    }
    assert!(scratch.holds("there.img", "kept") && !scratch.path("new.img").exists());
}

#[test]
fn the_first_version_of_label_key_and_record_opens() {
    needs!("nbdcopy");
    let scratch = Scratch::new();
    scratch.ok(&format!("cp -r '{}'/tests/formats/encrypted/* .", env!("CARGO_MANIFEST_DIR")));
    let _server = scratch.serve("vm.img --key-dir keys");
    let seen = scratch.ok(&format!("nbdcopy {VM} -")).stdout;
    assert_eq!(seen, "A".repeat(512) + &"\0".repeat(512) + &"B".repeat(512));
}

#[test]
fn plain_text_from_another_program_is_overwritten_or_earns_nothing() {
    needs!("nbdcopy");
    for (method, category) in [("auto", json!("clear")), ("disk-key", Value::Null)] {
        let scratch = Scratch::new();
        drop(filled_disk(&scratch, "--key-dir keys"));
        scratch.patch("vm.img", 3 * MIB, MARKER);
        let report =
            scratch.ok(&format!("nullproof erase vm.img --yes --json --method {method}")).json();
        assert_eq!(report["erase"]["category"], category);
        let overwritten = report["erase"]["bytes_overwritten"].as_u64().unwrap_or(0);
        assert_eq!(overwritten > MIB, method == "auto");
    }
}

#[test]
fn no_other_file_takes_a_disks_key_with_it() {
    needs!("nbdcopy");
    let (noise, empty) = ("head -c 4M /dev/urandom >vm.img", "truncate -s 4M vm.img");
    for (change, erased, kept) in [
        (format!("mv vm.img kept && {noise}"), "vm.img", "kept"),
        (format!("mkdir far && mv vm.img far/kept && {noise}"), "vm.img", "far/kept"),
        (format!("mkdir far && mv vm.img far/kept && {empty}"), "vm.img", "far/kept"),
        ("cp -a vm.img copy && mkdir far && mv vm.img far/kept".into(), "copy", "far/kept"),
        ("mkdir far && mv vm.img far/old && cp far/old vm.img".into(), "far/old", "vm.img"),
    ] {
        let scratch = Scratch::new();
        let _server = filled_disk(&scratch, "--key-dir keys");
        scratch.ok(&format!("{REMOVE} vm && {change}"));
        scratch.run(&format!("nullproof erase {erased} --yes")).exits(3);
        if erased == "vm.img" {
            scratch.run(&format!("{ADD} new=vm.img")).exits(3).says("label");
        }
        scratch.ok(&format!("nullproof erase {erased} --yes --format raw"));
        scratch.ok(&format!("{ADD} vm={kept} && nbdcopy {VM} - | cmp - plain"));
    }
}

#[test]
fn a_disks_only_label_and_its_keys_record_are_not_replaced() {
    needs!("root", "nbdcopy");
    let scratch = Scratch::new();
    let _mount = scratch.mount("-t ramfs none", "bare");
    let _server = scratch.serve("--key-dir keys");
    scratch
        .ok(&format!("{CREATE} vm=bare/a --size 1M --encrypt && {REMOVE} vm && mv bare/a bare/b"));
    scratch.run(&format!("{CREATE} vm=bare/a --size 1M")).exits(3).says("only label");
    scratch.run("truncate -s 1M d && nullproof verify d --report keys/*.json").exits(3);
    scratch.ok(&format!("mv bare/a.encrypted bare/b.encrypted && {ADD} vm=bare/b"));
}

#[test]
fn a_key_knows_what_was_done_with_its_copy() {
    needs!("nbdcopy");
    let scratch = Scratch::new();
    drop(filled_disk(&scratch, "--key-dir keys"));
    scratch.ok("cp -a keys copies");
    let server = scratch.serve("--key-dir copies");
    scratch.ok(EXPORT);
    drop(server);
    let _server = scratch.serve("--key-dir keys");
    let report = erase(&scratch, "--method disk-key");
    assert!(report["erase"]["category"].is_null() && report["erase"]["key"]["exported"] == true);
}

#[test]
fn a_key_folder_that_is_full_or_gone_refuses_the_erase() {
    needs!("root", "nbdcopy");
    let scratch = Scratch::new();
    let _mount = scratch.mount("-t tmpfs -o size=64k none", "small");
    let _server = filled_disk(&scratch, "--key-dir small/keys");
    for change in ["! cat /dev/zero >small/filler", "rm small/filler && mv small/keys small/away"] {
        scratch.ok(change);
        scratch.run(&format!("{ERASE} vm")).exits(3).says("cannot replace the key");
    }
    scratch.ok(&format!("nbdcopy {VM} - | cmp - plain"));
}

#[test]
fn a_name_does_not_return_with_another_disks_backup_and_its_erase_warns() {
    needs!("nbdcopy", "curl");
    let scratch = Scratch::new();
    let server = filled_disk(&scratch, "--key-dir keys");
    scratch.ok(&format!("for it in added line; do {CREATE} $it=$it --size 4M --encrypt; done"));
    scratch.ok(&format!("{REMOVE} vm && {REMOVE} line && mkdir far && mv vm.img* far"));
    drop(server);
    drop(scratch.serve("line --key-dir keys"));
    scratch.ok("for it in added line; do cp -a far/vm.img $it; done");
    let _server = scratch.serve("line --key-dir keys");
    assert_eq!(missing(&scratch), ["added retired", "line retired"]);
    scratch.run(&format!("{ADD} new=added --format raw")).exits(3).says("is a copy");
    scratch.ok(&format!("{ADD} new=added && {ERASE} new --dry-run")).says("vm.img, which loses");
}

#[test]
fn a_file_that_another_program_has_touched_is_overwritten_too() {
    needs!("nbdcopy");
    for (change, is_overwritten) in
        [("dd if=/dev/urandom of=vm.img count=8 conv=notrunc", true), ("cat vm.img >copy", false)]
    {
        let scratch = Scratch::new();
        drop(filled_disk(&scratch, "--key-dir keys"));
        scratch.ok(change);
        drop(scratch.serve("--key-dir keys"));
        let _server = scratch.serve("--key-dir keys");
        let erase = erase(&scratch, "")["erase"].take();
        assert_eq!(erase["bytes_overwritten"].as_u64() >= Some(MIB), is_overwritten);
        assert_eq!(erase["category"], "clear");
    }
}
