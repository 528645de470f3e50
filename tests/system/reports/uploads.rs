//! Reports go to lighttpd's WebDAV module, on loopback.

use std::net::{TcpListener, TcpStream};

use rustix::net::{Shutdown, shutdown};
use rustix::process::Signal;

use crate::support::{MIB, Process, Scratch, wait_for};

const TOKEN: &str = "t0ken-of-the-bench";

/// A port that nothing listens on.
pub fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    stop_listening(listener);
    port
}

/// Closing is not enough: another test's child holds a copy until its exec.
fn stop_listening(listener: TcpListener) {
    shutdown(listener, Shutdown::Both).unwrap();
}

/// Serves the folder `dav`.
pub fn webdav(scratch: &Scratch, port: u16, more_settings: &str) -> Process {
    let folder = scratch.path("dav").display().to_string();
    std::fs::create_dir_all(&folder).unwrap();
    scratch.write(
        "lighttpd.conf",
        format!(
            "server.modules = (\"mod_access\", \"mod_auth\", \"mod_authn_file\", \"mod_webdav\", \"mod_openssl\")\n\
             server.bind = \"127.0.0.1\"\nserver.port = {port}\n\
             server.document-root = \"{folder}\"\nwebdav.activate = \"enable\"\n{more_settings}\n"
        ),
    );
    let mut server = scratch.spawn("lighttpd -D -f lighttpd.conf 2>lighttpd.log");
    wait_for("lighttpd", || {
        assert!(server.is_running(), "{}", scratch.run("cat lighttpd.log").stdout);
        TcpStream::connect(("127.0.0.1", port)).is_ok()
    });
    server
}

fn wants_token() -> String {
    format!(
        "$REQUEST_HEADER[\"Authorization\"] != \"Bearer {TOKEN}\" {{ url.access-deny = (\"\") }}"
    )
}

fn bench() -> (Scratch, u16) {
    let scratch = Scratch::new();
    ["a", "b"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch.write("token", format!("{TOKEN}\r\n"));
    (scratch, free_port())
}

#[test]
fn each_file_arrives_whole_and_the_token_shows_nowhere() {
    needs!("lighttpd");
    let (scratch, port) = bench();
    let _server = webdav(&scratch, port, &wants_token());
    let upload = format!("--upload-url http://127.0.0.1:{port}/job/7/ --upload-token-file token");
    scratch.ok(&format!("nullproof erase a b --dry-run {upload} && rmdir dav && mkdir dav"));
    scratch.ok(&format!(
        "RUST_LOG=trace nullproof erase a b --yes --report-dir out --render html {upload} >log 2>&1"
    ));
    scratch.ok(
        "diff -r out dav/job/7 && nullproof check dav/job/7/*.json --signers state/allowed_signers",
    );
    assert_eq!(scratch.ok("ls dav/job/7").stdout.lines().count(), 6);
    scratch.run(&format!("grep -r {TOKEN} log out state")).exits(1);
    scratch.ok("nullproof upload && rmdir state/outbox").says("Nothing is waiting");

    // A server sends its own reports, and a client those that it gets.
    let _served = scratch.serve(&format!("vm=a {}", upload.replace("job/7", "server")));
    scratch.ok(&format!(
        "nullproof verify --control ctl.sock vm {}",
        upload.replace("job/7", "client")
    ));
    scratch.ok("diff -r dav/server dav/client && nullproof check dav/client/*.json --signers state/allowed_signers");
}

#[test]
fn what_cannot_be_sent_waits_and_spoils_no_verdict() {
    needs!("lighttpd");
    let (scratch, port) = bench();
    let upload = format!("--upload-url http://127.0.0.1:{port} --upload-token-file token");
    let ran = scratch.ok(&format!("nullproof erase a --yes --report r.html {upload}"));
    ran.says("passed").says("waits for `nullproof upload`");
    scratch.run(&format!("rm r.html && grep -r {TOKEN} state")).exits(1);

    let _server = webdav(&scratch, port, &wants_token());
    // The recorded token is not for another address.
    let elsewhere = format!("nullproof upload --upload-url http://localhost:{port}");
    scratch.run(&elsewhere).exits(1).says("2 uploads still wait").says("403");
    scratch.ok("cd / && nullproof upload").says(".json.sig");
    scratch.ok("nullproof check dav/*.json --signers state/allowed_signers && ls dav/*.html && rmdir state/outbox");

    scratch.ok(&format!("cp -r '{}'/tests/formats/upload old", env!("CARGO_MANIFEST_DIR")));
    scratch.ok(&format!("nullproof upload --state-dir old {upload} && ls dav/report.html"));
}

#[test]
fn a_busy_server_is_tried_again_and_a_silent_one_holds_up_no_stop() {
    needs!("lighttpd");
    let (scratch, port) = bench();
    let erase = format!("nullproof erase a --yes --upload-url http://127.0.0.1:{port} >log 2>&1");
    let silent = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let mut run = scratch.spawn(&erase);
    let first = silent.accept().unwrap();
    run.signal(Signal::TERM);
    assert_eq!(run.wait(), Some(0));
    assert!(scratch.holds("log", "the run was stopped; it waits"));
    drop(first);

    let mut upload = scratch.spawn("nullproof upload >log 2>&1");
    // The first try is cut off.
    drop(silent.accept().unwrap());
    stop_listening(silent);
    upload.signal(Signal::STOP);
    let _server = webdav(&scratch, port, "");
    upload.signal(Signal::CONT);
    assert_eq!(upload.wait(), Some(0));
    scratch.ok("diff -r state/reports dav");
}

#[test]
fn tls_is_verified_and_a_password_in_the_address_is_kept_nowhere() {
    needs!("lighttpd", "openssl");
    let (scratch, port) = bench();
    scratch.ok("new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
        $new -subj /CN=authority -keyout ca.key -out ca.pem &&
        $new -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key \
          -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE");
    scratch.write("users", "bench:pa55word\n");
    let settings = "ssl.engine = \"enable\"\n\
        ssl.pemfile = var.CWD + \"/server.pem\"\nssl.privkey = var.CWD + \"/server.key\"\n\
        auth.backend = \"plain\"\nauth.backend.plain.userfile = var.CWD + \"/users\"\n\
        auth.require = (\"/\" => (\"method\" => \"basic\", \"realm\" => \"r\", \"require\" => \"valid-user\"))";
    let _server = webdav(&scratch, port, settings);
    let url = format!("--upload-url https://bench:pa55word@localhost:{port}");
    scratch.ok(&format!("nullproof erase a --yes {url} 2>&1 | tee log")).says("certificate");
    scratch.run("grep -r pa55word log state").exits(1);
    let trusting = "SSL_CERT_FILE=ca.pem nullproof upload";
    let other_name = url.replace("localhost", "127.0.0.1");
    scratch.run(&format!("{trusting} {other_name}")).exits(1).says("certificate");
    scratch.run(trusting).exits(1).says("401");
    scratch.ok(&format!("rmdir dav && mkdir dav && {trusting} {url} && diff -r state/reports dav"));
}

#[test]
fn statements_and_accounts_are_sent_too() {
    needs!("lighttpd");
    let (scratch, port) = bench();
    let _server = webdav(&scratch, port, "");
    let upload = format!("--upload-url http://127.0.0.1:{port}");
    scratch.ok(&format!(
        "nullproof record destroyed --serial S1 --how Shredded --operator A {upload}/s"
    ));
    scratch.run(&format!("mkdir out && nullproof account {upload}")).exits(2).says("--output");
    scratch.ok(&format!("nullproof account -o 'out/job #7.json' -o out/job.csv {upload}/a"));
    scratch.ok("diff -r state/statements dav/s && id=$(jq -r .id out/*.json) &&
                for f in out/*; do cmp \"$f\" \"dav/a/$id-${f#out/}\" || exit; done");
}
