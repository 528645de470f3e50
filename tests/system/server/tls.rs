//! STARTTLS against libnbd and QEMU, with certificates from openssl.

use crate::server::nbd::client::{ACK, Client, ERR, OPT_GO, OPT_STARTTLS, OPT_STRUCTURED, named};
use crate::server::nbd::{URI, tcp_address};
use crate::support::{MIB, Process, Scratch};

const NEW_KEY: &str =
    "openssl req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";

/// An authority, a server and a client, in QEMU's layout.
fn certificates(scratch: &Scratch, folder: &str) {
    scratch.ok(&format!(
        "mkdir {folder} && cd {folder} &&
         {NEW_KEY} -subj /CN={folder} -addext keyUsage=keyCertSign,cRLSign \
             -keyout ca-key.pem -out ca-cert.pem &&
         for who in server client; do
             {NEW_KEY} -subj /CN=$who -CA ca-cert.pem -CAkey ca-key.pem \
                 -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=${{who}}Auth \
                 -addext subjectAltName=DNS:localhost,IP:127.0.0.1 \
                 -keyout $who-key.pem -out $who-cert.pem || exit
         done"
    ));
}

fn prepared() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", 4 * MIB);
    certificates(&scratch, "pki");
    scratch
}

fn serve(scratch: &Scratch) -> Process {
    scratch.serve("disk.img --tls-certificates pki --listen 127.0.0.1:0")
}

/// A command that succeeds if the disk can be read with the certificates in `folder`.
fn read_with(scratch: &Scratch, folder: &str) -> String {
    let address = tcp_address(scratch);
    format!("nbdcopy 'nbds://{address}/?tls-certificates={folder}' - | cmp - disk.img")
}

#[test]
fn libnbd_and_qemu_move_data_over_tls() {
    needs!("openssl", "nbdcopy", "qemu-io");
    let scratch = prepared();
    let _server = serve(&scratch);
    let address = tcp_address(&scratch);
    let (host, port) = address.split_once(':').unwrap();
    scratch.ok(&format!(
        "qemu-io --object tls-creds-x509,id=tls,endpoint=client,dir=pki \
         -c 'write -P 7 1M 2M' -c 'read -P 7 1M 2M' \
         --image-opts driver=nbd,host={host},port={port},tls-creds=tls"
    ));
    assert_eq!(scratch.read("disk.img")[2 * MIB as usize], 7);
    scratch.ok(&read_with(&scratch, "pki"));
}

#[test]
fn nothing_is_told_or_served_before_tls() {
    needs!("openssl", "nbdinfo");
    let scratch = prepared();
    let _server = serve(&scratch);
    scratch.run(&format!("nbdinfo {URI}")).exits(1).says("TLS");
    let mut client = Client::greeted(&scratch, 3);
    for (code, data) in [(3, vec![]), (OPT_STRUCTURED, vec![]), (OPT_GO, named("")), (99, vec![])] {
        assert_eq!(client.option(code, &data).0, ERR + 5);
    }
    client.send_option(1, b"");
    assert_eq!(client.bytes_until_closed(), 0);
    assert_eq!(Client::greeted(&scratch, 0).bytes_until_closed(), 0);

    let mut plain = Client::greeted(&scratch, 3);
    assert_eq!(plain.option(OPT_STARTTLS, &[]).0, ACK);
    plain.send_option(OPT_GO, &named(""));
    assert!(plain.bytes_until_closed() < 20, "at most an alert, and no reply");
}

#[test]
fn clients_need_a_certificate_that_the_authority_signed_and_has_not_revoked() {
    needs!("openssl", "nbdcopy");
    let scratch = prepared();
    certificates(&scratch, "foreign");
    scratch.ok("mkdir none && cp pki/ca-cert.pem none && cp pki/ca-cert.pem foreign");
    let server = serve(&scratch);
    scratch.ok(&read_with(&scratch, "pki"));
    for folder in ["none", "foreign"] {
        assert_ne!(scratch.run(&read_with(&scratch, folder)).code, Some(0), "{folder}");
    }
    drop(server);

    scratch.write("ca.cnf", "[ca]\ndefault_ca=c\n[c]\ndatabase=index\ncrlnumber=number\n");
    scratch.ok("cp -r pki unaware && rm serve.log && touch index && echo 01 >number &&
         ca='openssl ca -config ca.cnf -md sha256 -cert pki/ca-cert.pem -keyfile pki/ca-key.pem' &&
         $ca -revoke pki/client-cert.pem && $ca -gencrl -crldays 2 -out pki/ca-crl.pem");
    let server = serve(&scratch);
    assert_ne!(scratch.run(&read_with(&scratch, "unaware")).code, Some(0));
    drop(server);
    scratch.ok("grep -i revoked serve.log");
}

#[test]
fn a_bad_folder_is_refused_by_the_name_of_the_file() {
    needs!("openssl");
    let scratch = prepared();
    for (damage, file) in [
        ("rm ca-cert.pem", "ca-cert.pem"),
        ("echo text >server-cert.pem", "server-cert.pem"),
        ("cp client-key.pem server-key.pem", "server-key.pem"),
        ("ln -s absent ca-crl.pem", "ca-crl.pem"),
    ] {
        scratch.ok(&format!("rm -rf bad && cp -r pki bad && cd bad && {damage}"));
        let ran = scratch.run("nullproof serve disk.img --socket nbd.sock --tls-certificates bad");
        ran.exits(3).says(&format!("cannot use bad/{file}"));
    }
}

#[test]
fn a_remote_target_is_erased_over_tls_and_only_on_a_server_that_proves_itself() {
    needs!("openssl", "nbdkit");
    let scratch = prepared();
    certificates(&scratch, "foreign");
    scratch.ok("mkdir anonymous && cp pki/ca-cert.pem anonymous");
    let nbdkit = |tls| scratch.nbd_server(&format!("nbdkit -f -U s -P ready {tls} file disk.img"));
    let uri = |folder| format!("'nbds+unix:///?socket=s&tls-certificates={folder}'");
    let plain = nbdkit("--tls=off");
    scratch.is_refused(uri("pki"), "disk.img", "offers no TLS");
    drop(plain);
    scratch.ok("rm -f s");
    let _server = nbdkit("--tls=require --tls-certificates=pki --tls-verify-peer");
    scratch.is_refused("'nbd+unix:///?socket=s'", "disk.img", "requires TLS");
    scratch.is_refused(uri("foreign"), "disk.img", "TLS failed");
    scratch.is_refused(uri("pki&tls-hostname=other"), "disk.img", "TLS failed");
    scratch.is_refused(uri("anonymous"), "disk.img", "cannot connect");
    scratch.ok(&format!("nullproof erase {} --yes", uri("pki")));
    assert!(scratch.is_all_zeros("disk.img"));
}

#[test]
fn certtools_keys_are_taken() {
    needs!("certtool");
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", MIB);
    scratch.write("template", "cn=localhost\nca\ncert_signing_key\nsigning_key\n");
    // Half of its elliptic-curve keys have a scalar with a sign byte, which it prints as `00:`.
    let signed = "grep -A1 '^private key:' server-key.pem | grep -qP '^\\s+00:'";
    for (options, wanted) in [
        ("--key-type ecdsa", signed),
        ("--key-type ecdsa --curve secp384r1", signed),
        ("--key-type ed25519", ":"),
        ("--key-type rsa --bits 2048", ":"),
    ] {
        scratch.ok(&format!(
            "for _ in $(seq 64); do certtool --generate-privkey {options} >server-key.pem; {wanted} && break; done
             {wanted} && certtool --generate-self-signed --load-privkey server-key.pem \
                 --template template >server-cert.pem && cp server-cert.pem ca-cert.pem"
        ));
        drop(scratch.serve("disk.img --tls-certificates ."));
        scratch.ok("certtool --to-p8 --password '' --load-privkey server-key.pem >p8 && mv p8 server-key.pem");
        drop(scratch.serve("disk.img --tls-certificates ."));
    }
}
