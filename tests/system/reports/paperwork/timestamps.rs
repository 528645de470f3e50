//! RFC 3161 tokens, from `openssl ts` behind a loopback server.

use super::certificates::run_printed_commands;
use crate::reports::attestation::{CHECK, erased, forge};
use crate::support::{MIB, Process, Scratch, wait_for};

const CONFIGURATION: &str = "\
[tsa]
default_tsa = ours
[ours]
serial = serial
signer_cert = service.pem
signer_key = service.key
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256
";

/// Answers `/` with a token, and other paths with what a broken service might send.
const SERVER: &str = r#"
import http.server, pathlib, ssl, subprocess, sys
class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        assert self.headers["Content-Type"] == "application/timestamp-query"
        pathlib.Path("query").write_bytes(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path in ("/", "/corrupt"):
            subprocess.run("openssl ts -reply -config tsa.cnf -queryfile query -out reply".split())
        body = b"<html>" if self.path == "/page" else pathlib.Path("reply").read_bytes()
        if self.path == "/corrupt":
            body = body[:-1] + bytes([body[-1] ^ 1])
        self.send_response(503 if self.path == "/busy" else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
if sys.argv[1] == "https":
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("web.pem", "web.key")
    server.socket = tls.wrap_socket(server.socket, server_side=True)
print(f"{sys.argv[1]}://127.0.0.1:{server.server_port}/", flush=True)
server.serve_forever()
"#;

/// Starts a service under the root `service-root.pem`, and gives it and its URL.
fn service(scratch: &Scratch, scheme: &str) -> (Process, String) {
    let make = |name: &str, options: &str| {
        scratch.ok(&format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -keyout {name}.key -out {name}.pem {options}"
        ));
    };
    let issued = "-CA service-root.pem -CAkey service-root.key -addext basicConstraints=CA:FALSE";
    make("service-root", "");
    make("stranger", "");
    make("service", &format!("{issued} -addext extendedKeyUsage=critical,timeStamping"));
    make("web", &format!("{issued} -addext subjectAltName=IP:127.0.0.1"));
    scratch.write("tsa.cnf", CONFIGURATION);
    scratch.write("server.py", SERVER);
    let server = scratch.spawn(&format!("python3 server.py {scheme} >url 2>server.log"));
    wait_for("the service", || scratch.holds("url", "\n"));
    (server, scratch.ok("cat url").stdout.trim().into())
}

#[test]
fn a_token_satisfies_openssl_and_dates_the_signer() {
    needs!("openssl", "python3", "pdftotext", "pdfdetach", "ssh-keygen");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    let (_server, url) = service(&scratch, "http");
    scratch.ok(&format!(
        "nullproof erase disk.img --yes --report r.json --render pdf --timestamp-url {url}"
    ));
    scratch.ok("openssl ts -verify -data r.json -in r.json.tsr -CAfile service-root.pem");
    scratch
        .ok("cmp r.json.tsr state/reports/*.tsr && mkdir auditor && cp service-root.pem auditor");
    assert!(run_printed_commands(&scratch, "r.pdf").contains("Verification: OK"));
    scratch.ok(CHECK).says("--timestamp-ca");
    scratch
        .run(&format!("{CHECK} --timestamp-ca stranger.pem"))
        .exits(4)
        .says("no service that you trust");
    scratch.run(&format!("{CHECK} --timestamp-ca tsa.cnf")).exits(2);

    // The key is retired in the second of the token.
    let trusted = "--timestamp-ca service-root.pem";
    let checked = scratch.ok(&format!("{CHECK} {trusted} --json")).json();
    let end = checked["timestamp"].as_str().unwrap().replace(['-', ':', 'T'], "");
    scratch
        .ok(&format!("echo lab 'valid-before=\"{end}\"' $(cat state/signing_key.pub) > retired"));
    let check = |file: &str| format!("nullproof check {file} --signers retired");
    wait_for("the key to expire", || scratch.run(&check("r.json")).code == Some(4));
    scratch.ok(&format!("{} {trusted}", check("r.json r.pdf"))).says("as of");

    // A signature that is made later gains nothing from the token.
    scratch.ok("cp r.json late.json && cp r.json.tsr late.json.tsr");
    scratch.ok("ssh-keygen -Y sign -O hashalg=sha256 -n nullproof -f state/signing_key late.json");
    scratch
        .run(&format!("{} {trusted}", check("late.json")))
        .exits(4)
        .says("but not its signature");

    let mut token = scratch.read("r.json.tsr");
    *token.last_mut().unwrap() ^= 1;
    scratch.write("r.json.tsr", token);
    scratch.run(&format!("{CHECK} {trusted}")).exits(1).says("altered");
    // A new report does not keep the old one's token.
    scratch.ok("nullproof verify disk.img --report r.json");
    scratch.run(&format!("{CHECK} {trusted}")).exits(4).says("no token");
    scratch.ok("cp late.json.tsr r.json.tsr");
    scratch.run(&format!("{CHECK} {trusted}")).exits(1).says("for another file");
}

#[test]
fn a_false_time_is_never_shown_as_fine() {
    needs!("openssl", "python3", "ssh-keygen");
    let scratch = erased("", "", 0);
    let (_server, url) = service(&scratch, "http");
    scratch.ok(&format!("nullproof verify disk.img --report r.json --timestamp-url {url}"));
    let (render, trusted) = ("nullproof render r.json -o", "--timestamp-ca service-root.pem");
    scratch.ok(&format!("{render} r.html && grep -q 'service was not verified' r.html"));
    scratch.ok(CHECK).says("service was not verified");
    let program = env!("CARGO_BIN_EXE_nullproof");
    scratch
        .run(&CHECK.replace("nullproof", &format!("PATH= '{program}'")))
        .exits(4)
        .says("openssl");

    let mut token = scratch.read("r.json.tsr");
    let time = token.windows(4).position(|bytes| bytes == b"\x18\x0f20").unwrap() + 2;
    token[time..][..15].copy_from_slice(b"20190101120000Z");
    scratch.write("r.json.tsr", token);
    for command in [CHECK.into(), format!("{CHECK} {trusted}"), format!("{render} r.pdf")] {
        scratch.run(&command).exits(1).says("altered");
    }

    // An intact token from before the run's end.
    forge(&scratch, |report| report["finished"] = "2999-01-01T00:00:00Z".into());
    scratch.ok("openssl ts -query -data r.json -cert -out query \
        && openssl ts -reply -config tsa.cnf -queryfile query -out r.json.tsr");
    for command in [CHECK.into(), format!("{CHECK} {trusted}")] {
        scratch.run(&command).exits(4).says("before the run ended");
    }
    scratch.ok(&format!("{render} r.html && grep -q 'NOT CREDIBLE' r.html")).says("before the run");
}

/// `openssl ts` signs in one way only, so `openssl cms` signs its `TSTInfo` again.
#[test]
fn a_token_is_judged_alike_under_rsa_pss() {
    needs!("openssl", "python3");
    let scratch = erased("", "", 0);
    let _service = service(&scratch, "http");
    scratch.ok("echo 'clock_precision_digits = 6' >>tsa.cnf && openssl genrsa -out rsa.key 2048 \
        && openssl ts -query -data r.json -cert -out query \
        && openssl ts -reply -config tsa.cnf -queryfile query -token_out -out token \
        && openssl cms -verify -noverify -binary -inform DER -in token -out info");
    let check = |root: &str| scratch.run(&format!("{CHECK} --timestamp-ca {root}.pem"));
    let sign = |usage: &str, options: &str| {
        scratch.ok(&format!(
            "openssl req -x509 -key rsa.key -subj /CN=rsa -out rsa.pem -CA service-root.pem \
             -CAkey service-root.key -addext basicConstraints=CA:FALSE \
             -addext extendedKeyUsage=critical,{usage} \
             && openssl cms -sign -binary -nodetach -nosmimecap -in info -outform DER -out token \
             -signer rsa.pem -inkey rsa.key -keyopt rsa_padding_mode:pss {options} \
             && openssl ts -reply -token_in -in token -out r.json.tsr"
        ));
    };
    let (as_token, trusted) = ("-econtent_type id-smime-ct-TSTInfo", "service-root");
    sign("serverAuth", &format!("{as_token} -cades"));
    check(trusted).exits(4).says("purpose");
    // It does not name its certificate under the signature.
    sign("timeStamping", as_token);
    check(trusted).exits(4);
    sign("timeStamping", &format!("{as_token} -cades"));
    check(trusted).exits(0);
    check("stranger").exits(4).says("no service that you trust");
    let mut token = scratch.read("r.json.tsr");
    *token.last_mut().unwrap() ^= 1;
    scratch.write("r.json.tsr", token);
    check(trusted).exits(1).says("altered");
}

#[test]
fn a_service_that_fails_costs_only_the_token() {
    needs!("openssl", "python3");
    let scratch = erased("", "", 0);
    let (server, url) = service(&scratch, "https");
    let verify = "nullproof verify disk.img --report r.json --timestamp-url";
    scratch.run(&format!("{verify} example")).exits(2).says("http://");
    scratch.ok(&format!("SSL_CERT_FILE=service-root.pem {verify} {url} && test -s r.json.tsr"));
    let warns = |roots: &str, path: &str, cause: &str| {
        let ran = scratch.ok(&format!("SSL_CERT_FILE={roots}.pem {verify} {url}{path}"));
        ran.says("got no timestamp").says(cause);
        scratch.ok(&format!("{CHECK} && ! test -e r.json.tsr"));
    };
    warns("stranger", "", "certificate");
    warns("service-root", "busy", "503");
    warns("service-root", "page", "no RFC 3161 reply");
    warns("service-root", "replayed", "for another file");
    warns("service-root", "corrupt", "its own signature");
    drop(server);
    warns("service-root", "", "refused");
}
