//! P-256, ssh-agent and certificates, against OpenSSH.

use rustix::process::Signal;

use crate::support::{MIB, Process, Scratch, wait_for};

const WITH_AGENT: &str = "env SSH_AUTH_SOCK=agent.sock";
const ERASE: &str = "nullproof erase disk.img --yes --report r.json";

fn bench() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    scratch.ok("ssh-keygen -t ed25519 -N '' -f ed && ssh-keygen -t ecdsa -N '' -f ec");
    scratch
}

/// It takes `keys`, whose private files then go.
fn agent(scratch: &Scratch, keys: &str) -> Process {
    let agent = scratch.spawn("ssh-agent -D -a agent.sock >/dev/null 2>&1");
    wait_for("the agent", || scratch.run(&format!("{WITH_AGENT} ssh-add {keys}")).code == Some(0));
    scratch.ok(&format!("rm {keys}"));
    agent
}

/// Whether OpenSSH and `check` trust `r.json` as `lab`.
fn trusted_by(scratch: &Scratch, line: &str) -> [bool; 2] {
    scratch.ok(&format!("echo \"{line}\" > signers"));
    let openssh = "ssh-keygen -Y verify -f signers -I lab -n nullproof -s r.json.sig < r.json";
    let ours = scratch.run("nullproof check r.json --signers signers").code;
    assert!(matches!(ours, Some(0 | 4)), "{line}");
    [scratch.run(openssh).code == Some(0), ours == Some(0)]
}

#[test]
fn both_types_sign_from_a_file_and_through_an_agent() {
    needs!("ssh-keygen", "ssh-agent");
    let scratch = bench();
    scratch.ok(&format!("{ERASE} --key ec"));
    assert_eq!(trusted_by(&scratch, "lab $(cat ec.pub)"), [true; 2]);
    scratch.ok("rm r.json.sig && ssh-keygen -Y sign -n nullproof -O hashalg=sha256 -f ec r.json");
    assert_eq!(trusted_by(&scratch, "lab $(cat ec.pub)"), [true; 2]);

    let _agent = agent(&scratch, "ed ec");
    for (key, other) in [("ed", "ec"), ("ec", "ed")] {
        scratch.ok(&format!("{WITH_AGENT} {ERASE} --key {key}.pub --render pdf"));
        assert_eq!(trusted_by(&scratch, &format!("lab $(cat {other}.pub)")), [false; 2]);
        assert_eq!(trusted_by(&scratch, &format!("lab $(cat {key}.pub)")), [true; 2]);
        let fingerprint = scratch.ok(&format!("ssh-keygen -lf {key}.pub | cut -d' ' -f2")).stdout;
        scratch.ok("nullproof check r.pdf --signers signers").says(fingerprint.trim());
    }
    scratch.ok("nullproof history");
    assert!(!scratch.path("state/signing_key").exists());
}

#[test]
fn a_key_that_cannot_sign_is_found_before_the_erase() {
    needs!("ssh-keygen", "ssh-agent");
    let scratch = bench();
    let before = scratch.read("disk.img");
    scratch.ok("ssh-keygen -t ecdsa -b 384 -N '' -f big && cp ed authority && cp ec own");
    scratch.ok("cp ec.pub old.pub && ssh-keygen -s ed -I x -n lab -V -2d:-1d old.pub && cp ec old");
    scratch.ok("cp ed.pub own.pub && ssh-keygen -s authority -I x -n lab own.pub");
    let refused = |start: &str, key: &str, cause: &str| {
        scratch.run(&format!("{start} {ERASE} --key {key}")).exits(3).says(cause);
    };
    refused("env -u SSH_AUTH_SOCK", "ed.pub", "SSH_AUTH_SOCK");
    refused(WITH_AGENT, "ed.pub", "did not answer");
    refused(WITH_AGENT, "own-cert.pub", "does not match its public key");
    let agent = agent(&scratch, "ed big");
    refused(WITH_AGENT, "ec.pub", "lacks the key");
    refused(WITH_AGENT, "big.pub", "nistp384");
    refused(WITH_AGENT, "old-cert.pub", "has expired");

    // A server's key was good when it started.
    let _server = scratch.spawn(&format!(
        "{WITH_AGENT} nullproof serve vm=disk.img --socket nbd.sock --control ctl.sock \
         --key ed.pub 2>serve.log"
    ));
    wait_for("the server", || {
        scratch.run("nullproof inspect --control ctl.sock vm").code == Some(0)
    });
    drop(agent);
    scratch.run("nullproof erase --control ctl.sock vm --yes").exits(3).says("did not answer");
    assert!(scratch.read("disk.img") == before);
}

#[test]
fn a_key_that_goes_away_during_the_erase_loses_no_report() {
    needs!("ssh-keygen", "ssh-agent");
    // An agent that hangs must not hold up a stop.
    for (signal, rate, exit) in [(Signal::KILL, "250K", 0), (Signal::STOP, "10K", 4)] {
        let scratch = bench();
        let agent = agent(&scratch, "ec");
        let mut erase = scratch
            .spawn(&format!("{WITH_AGENT} {ERASE} --key ec.pub --rate {rate} --events >out 2>err"));
        wait_for("the overwrite", || scratch.holds("out", "\"step\":\"overwrite\""));
        agent.signal(signal);
        if signal == Signal::STOP {
            erase.signal(Signal::TERM);
        }
        assert_eq!(erase.wait(), Some(exit));
        agent.signal(Signal::KILL);
        assert!(scratch.holds("err", "can no longer sign"));
        assert!(scratch.holds("r.json", "other-key-signed"));
        let check = "nullproof check r.json --signers state/allowed_signers";
        scratch.run(check).exits(exit).says("The report checks");
        scratch.ok("nullproof history");
    }
}

#[test]
fn certificates_are_trusted_where_ssh_keygen_trusts_them() {
    needs!("ssh-keygen");
    let scratch = bench();
    scratch
        .ok("ssh-keygen -t rsa -b 2048 -N '' -f rsa && ssh-keygen -t ecdsa -b 384 -N '' -f p384");
    scratch
        .ok("ssh-keygen -t ecdsa -N '' -f key && nullproof erase disk.img --yes --report r.json");
    let sign = |certify: &str| {
        scratch.ok(&format!(
            "ssh-keygen -I bench {certify} key.pub && rm r.json.sig &&
             env -u SSH_AUTH_SOCK ssh-keygen -Y sign -n nullproof -f key-cert.pub r.json"
        ));
    };
    for authority in ["ed", "ec", "p384", "rsa"] {
        sign(&format!("-s {authority} -n other,lab"));
        let line = format!("l?b cert-authority $(cat {authority}.pub)");
        assert_eq!(trusted_by(&scratch, &line), [true; 2], "{authority}");
    }
    sign("-s ed -n lab");
    for (line, trusted) in [
        ("lab $(cat key-cert.pub)", true),
        ("lab $(cat key.pub)", false),
        ("lab $(cat ed.pub)", false),
        ("lab cert-authority $(cat key.pub)", false),
        ("lab cert-authority $(cat ec.pub)", false),
        ("other cert-authority $(cat ed.pub)", false),
        ("*,!lab cert-authority $(cat ed.pub)", false),
        (r#"lab cert-authority,namespaces=\"git\" $(cat ed.pub)"#, false),
        (r#"lab cert-authority,valid-before=\"20200101\" $(cat ed.pub)"#, false),
    ] {
        assert_eq!(trusted_by(&scratch, line), [trusted; 2], "{line}");
    }
    for (certify, trusted) in [
        ("-n lab -O force-command=true", [true; 2]),
        ("", [false; 2]),
        ("-n lab -h", [false; 2]),
        ("-n lab -V +1d:+2d", [false; 2]),
        ("-n lab -O critical:unknown@example.org", [true, false]),
        ("-n lab -V 20200101:20200201", [false; 2]),
    ] {
        sign(&format!("-s ed {certify}"));
        assert_eq!(trusted_by(&scratch, "* cert-authority $(cat ed.pub)"), trusted, "{certify}");
    }
    scratch.ok("nullproof check r.json --signers signers --verify-time 20200115").says("lab");
}

#[test]
fn a_certificate_signs_with_the_key_beside_it_or_in_the_agent_and_cannot_be_altered() {
    needs!("ssh-keygen", "ssh-agent");
    let scratch = bench();
    scratch.ok("ssh-keygen -t rsa -b 2048 -N '' -f rsa");
    for authority in ["ed", "rsa"] {
        scratch.ok(&format!("ssh-keygen -s {authority} -I bench -n lab,labx ec.pub"));
        scratch.ok(&format!("env -u SSH_AUTH_SOCK {ERASE} --key ec-cert.pub"));
        let line = format!("lab* cert-authority $(cat {authority}.pub)");
        assert_eq!(trusted_by(&scratch, &line), [true; 2]);
        scratch.ok("{ head -1 r.json.sig; sed '1d;$d' r.json.sig | base64 -d | sed s/labx/laby/ |
                    base64; tail -1 r.json.sig; } > new && mv new r.json.sig");
        scratch.run("nullproof check r.json --signers signers").exits(1).says("was altered");
    }
    let _agent = agent(&scratch, "ec");
    scratch.ok(&format!("{WITH_AGENT} {ERASE} --key ec-cert.pub"));
    assert_eq!(trusted_by(&scratch, "lab cert-authority $(cat rsa.pub)"), [true; 2]);
    scratch.ok(&format!("{WITH_AGENT} nullproof account r.json --key ec-cert.pub -o a.pdf"));
    scratch.ok("nullproof check a.pdf --signers signers");
}
