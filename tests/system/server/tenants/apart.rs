//! Names, sockets and image headers lead to no other tenant's bytes.

use super::{CREATE, ERASE, kill, missing, refusal_of};
use crate::server::live_server::{ADD, REMOVE};
use crate::server::nbd::client::{Client, ERR, OPT_GO, WRITE, named};
use crate::support::{MIB, Mount, Scratch, wait_for};

fn is_served(scratch: &Scratch, name: &str) -> bool {
    Client::try_attach(scratch, "nbd.sock", name).is_some()
}

#[test]
fn a_name_stays_away_once_its_bytes_have_had_another() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M line.img slot.img");
    let server = scratch.serve("line.img");
    scratch.ok(&format!("{ADD} old=slot.img && {REMOVE} line"));
    drop(server);
    scratch.ok("mv slot.img away.img && mv line.img gone.img");
    let server = scratch.serve("line.img");
    assert_eq!(missing(&scratch), ["line not-found", "old not-found"]);
    scratch.ok("mv away.img slot.img && mv gone.img line.img");
    scratch.ok(&format!("{ADD} new=slot.img && {REMOVE} new"));
    drop(server);

    let server = scratch.serve("line.img");
    assert!(is_served(&scratch, "line") && !is_served(&scratch, "old"));
    scratch.ok(&format!("{REMOVE} line && {ADD} next=line.img && {REMOVE} next"));
    kill(server);
    let _server = scratch.serve("line.img");
    assert_eq!(missing(&scratch), ["line retired", "old retired"]);
    scratch.ok(&format!("{ADD} old=slot.img"));
    assert!(is_served(&scratch, "old") && !is_served(&scratch, "line"));
}

#[test]
fn a_name_stays_away_once_it_was_cut_off_or_its_image_was_made_anew() {
    needs!("curl", "qemu-img");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M cut.img kept.img base.img && qemu-img create -qf qcow2 larger 1M");
    let server = scratch.serve("");
    scratch.ok(&format!("cp larger backed && {ADD} cut=cut.img && {ADD} kept=kept.img"));
    scratch.ok(&format!("for it in larger backed; do {ADD} $it=$it --format qcow2; done"));
    let _client = Client::attached(&scratch, "cut");
    scratch.ok(&format!("{ERASE} cut --detach && {ERASE} kept"));
    drop(server);
    scratch.ok("qemu-img create -qf qcow2 larger 2M");
    scratch.ok("qemu-img create -qf qcow2 -b base.img -F raw backed");
    let _server = scratch.serve("");
    assert_eq!(missing(&scratch), ["backed retired", "cut retired", "larger retired"]);
    assert!(is_served(&scratch, "kept"));
}

#[test]
fn a_disks_own_socket_reaches_and_names_it_alone() {
    needs!("root", "nbdinfo", "curl");
    let scratch = Scratch::new();
    scratch.sparse_image("common.img", MIB);
    let options = "common.img --socket-group daemon";
    let server = scratch.serve(options);
    for name in ["alpha", "beta"] {
        scratch.ok(&format!("{CREATE} {name}={name}.img --size 1M --socket {name}.sock"));
    }
    kill(server);
    let _server = scratch.serve(options);
    let modes = scratch.ok("stat -c '%a %G' alpha.sock nbd.sock ctl.sock").stdout;
    assert_eq!(modes, "660 daemon\n660 daemon\n600 root\n");
    for (socket, own) in [("alpha.sock", "alpha"), ("nbd.sock", "common")] {
        let list = scratch.ok(&format!("nbdinfo --list 'nbd+unix:///?socket={socket}'")).stdout;
        let (kind, text) =
            Client::greeted_at(&scratch, socket, 3).unwrap().option(OPT_GO, &named("x"));
        assert_eq!(kind, ERR + 6);
        for name in ["alpha", "beta", "common"] {
            assert_eq!(list.contains(&format!("export=\"{name}\"")), name == own, "{list}");
            assert!(name == own || !text.contains(name), "{text}");
            assert_eq!(Client::try_attach(&scratch, socket, name).is_some(), name == own);
        }
    }
    assert!(Client::try_attach(&scratch, "alpha.sock", "").is_some());
    let thief = r#"{"target": "new.img", "size": 512, "socket": "alpha.sock"}"#;
    assert_eq!(refusal_of(&scratch, "thief", thief), "taken");
    scratch.ok(&format!("test ! -e new.img && {ERASE} alpha --remove && test ! -e alpha.sock"));
}

#[test]
fn only_a_disk_that_is_as_its_passed_erase_left_it_counts_as_erased() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M blank.img used.img clean.img");
    scratch.marked_image("liar.img", MIB);
    scratch.ok("nullproof emulate liar.img --fault noop-erase && nullproof verify blank.img");
    scratch.ok("nullproof erase used.img clean.img --yes");
    scratch.run("nullproof erase liar.img --yes").exits(1);
    scratch.ok("nullproof release liar.img");
    scratch.patch("used.img", MIB - 1, b"x");
    let _server = scratch.serve("");
    for image in ["blank.img", "used.img", "liar.img"] {
        let body = format!(r#"{{"target": "{image}", "require_erased": true}}"#);
        assert_eq!(refusal_of(&scratch, "vm", &body), "not-erased", "{image}");
        assert!(!is_served(&scratch, "vm"));
    }
    scratch.ok(&format!("{ADD} vm=clean.img --require-erased"));
}

#[test]
fn an_image_shows_no_secret_and_no_other_tenant() {
    needs!("curl", "qemu-img");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M base.img && nullproof verify base.img && ln state/signing_key link");
    let _server = scratch.serve("--key-dir keys");
    scratch.ok(&format!("{CREATE} other=other.img --size 1M"));
    scratch.ok(&format!("{CREATE} sealed=sealed.img --size 1M --encrypt"));
    let overlay = |backing| format!("qemu-img create -quf qcow2 -F raw -b {backing} vm.qcow2 1M");
    for backing in ["state/signing_key", "link", "state/history.jsonl", "keys/*.json", "other.img"]
    {
        scratch.ok(&overlay(backing));
        scratch.run(&format!("{ADD} vm=vm.qcow2 --format qcow2")).exits(3);
    }
    assert_eq!(refusal_of(&scratch, "vm", r#"{"target": "link"}"#), "forbidden");
    scratch.ok(&overlay("base.img"));
    scratch.ok(&format!("{ADD} vm=vm.qcow2 --format qcow2")).says("reach the backing file");
    scratch.run(&format!("{ADD} base=base.img")).exits(3);
    scratch.ok(&format!("{ADD} base=base.img --read-only"));
}

#[test]
fn adding_a_name_again_takes_up_growth_but_no_other_file() {
    needs!("curl");
    let scratch = Scratch::new();
    let _server = scratch.serve("");
    scratch.ok(&format!("{CREATE} vm=d.img --size 1M && truncate -s 2M d.img && {ADD} vm=d.img"));
    assert_eq!(Client::attached(&scratch, "vm").ask(WRITE, 0, MIB, 3, b"new").unwrap(), 0);
    scratch.ok(&format!("{ERASE} vm"));
    assert!(scratch.is_all_zeros("d.img"));
    scratch.ok("truncate -s 4M new.img && mv new.img d.img");
    assert_eq!(refusal_of(&scratch, "vm", r#"{"target": "d.img"}"#), "changed");
}

#[test]
fn a_name_of_the_command_line_leads_to_no_other_tenant() {
    needs!("curl");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M a b reused private kept other");
    let line = "a b reused private kept";
    let server = scratch.serve(line);
    scratch.ok(&format!("for it in reused private kept; do {REMOVE} $it; done"));
    scratch
        .ok(&format!("{ADD} reused=other && {ADD} private=private --socket s && {ADD} kept=kept"));
    scratch.ok(&format!("for it in reused private kept; do {REMOVE} $it; done"));
    drop(server);
    scratch.ok("mv a swap && mv b a && mv swap b");
    let _server = scratch.serve(line);
    assert_eq!(missing(&scratch), ["a retired", "b retired", "private retired", "reused retired"]);
    assert!(is_served(&scratch, "kept"));
}

#[test]
fn a_name_that_cannot_be_recorded_takes_no_disk_over() {
    needs!("root", "curl");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M d fresh");
    let _state = scratch.mount("-t tmpfs -o size=256k none", "state");
    drop(scratch.serve("old=d"));
    scratch.run("cat /dev/zero >state/filler").exits(1);
    let _server = scratch.serve("new=d fresh");
    assert!(!is_served(&scratch, "new") && is_served(&scratch, "fresh"));
}

#[test]
fn a_backing_file_or_a_socket_that_another_has_had_retires_the_name() {
    needs!("curl", "qemu-img");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M base gold a b c && qemu-img create -qf qcow2 line 1M && mkdir sub");
    scratch.ok("for it in base gold; do qemu-img create -qf qcow2 -b $it -F raw on-$it; done");
    let line = "line --format qcow2";
    let server = scratch.serve(line);
    scratch.ok(&format!("{ADD} gold=gold && {REMOVE} gold && {ADD} c=c && {ADD} a=a --socket s"));
    scratch.ok(&format!("for it in on-base on-gold; do {ADD} $it=$it --format qcow2; done"));
    drop(server);
    let other = scratch.spawn("nullproof serve tenant=base --control other.sock 2>/dev/null");
    wait_for("the other server", || scratch.path("other.sock").exists());
    scratch.ok("nullproof add --control other.sock b=b --socket sub/../s");
    drop(other);
    scratch.ok("qemu-img rebase -u -b c -F raw line");
    let _server = scratch.serve(line);
    assert_eq!(missing(&scratch), ["a retired", "line forbidden", "on-base retired"]);
    assert_eq!(refusal_of(&scratch, "b", r#"{"target": "b", "socket": "ctl.sock"}"#), "taken");
}

#[test]
fn no_image_is_backed_by_the_servers_own_fuse_file() {
    needs!("root", "curl", "qemu-img");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 1M a && qemu-img create -quf qcow2 -b mnt/a/disk -F raw spy 1M");
    let _mount = Mount(scratch.path("mnt"));
    let _server = scratch.serve("a --fuse mnt");
    assert_eq!(refusal_of(&scratch, "spy", r#"{"target": "spy", "format": "qcow2"}"#), "forbidden");
}

#[test]
fn a_disk_that_is_no_image_is_read_whole_before_it_counts_as_erased() {
    needs!("nbdkit", "curl");
    let scratch = Scratch::new();
    scratch.sparse_image("d", 64 * MIB);
    let _remote = scratch.nbd_server("nbdkit -f -U s -P ready file d");
    let _server = scratch.serve("--mode sampled --coverage 0.001");
    let add = format!("{ADD} vm='nbd+unix:///?socket=s'");
    scratch.ok(&format!("{add} && {ERASE} vm --remove && {add} --require-erased"));
    assert_eq!(Client::attached(&scratch, "vm").ask(WRITE, 0, 41 * MIB, 1, b"x").unwrap(), 0);
    scratch.run(&format!("{REMOVE} vm && {add} --require-erased")).exits(3).says("read-back");
}
