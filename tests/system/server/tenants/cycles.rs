//! Tenants come and go while the server is killed at seeded moments.

use std::time::{Duration, Instant};

use super::{CREATE, ERASE, kill};
use crate::server::live_server::{ADD, REMOVE};
use crate::server::nbd::client::{Client, FLUSH, WRITE};
use crate::support::{Process, Scratch};

const CYCLES: usize = 200;
const BYTES: usize = 192 << 10;
/// Each slot's file, and its options for `add` and for `create`. Half of them are encrypted.
const SLOTS: [(&str, &str, Option<&str>); 4] = [
    ("a.img", "", Some("--encrypt")),
    ("b.img", "", Some("")),
    ("c.img", "", Some("--encrypt")),
    ("d.qcow2", "--format qcow2", None),
];

/// Tenant `n` has slot `n % 4`.
#[derive(Clone, Copy)]
struct Tenant(usize);

impl Tenant {
    fn name(self) -> String {
        format!("t{}", self.0)
    }

    /// Its own, for two tenants in three.
    fn socket(self) -> Option<String> {
        (!self.0.is_multiple_of(3)).then(|| format!("t{}.sock", self.0))
    }

    fn bytes(self) -> Vec<u8> {
        format!("TENANT-{:08}\n", self.0).repeat(BYTES / 16).into()
    }

    fn connect(self, scratch: &Scratch) -> Option<Client> {
        Client::try_attach(scratch, &self.socket().unwrap_or("nbd.sock".into()), &self.name())
    }

    fn write(self, client: &mut Client) -> [u64; 2] {
        let written = client.ask(WRITE, 0, 0, BYTES as u32, &self.bytes()).unwrap();
        [written, client.ask(FLUSH, 0, 0, 0, &[]).unwrap()]
    }
}

struct Host<'a> {
    scratch: &'a Scratch,
    server: Option<Process>,
    random: fastrand::Rng,
    /// How long the last command took that was left alone.
    usual_time: Duration,
    /// The commands that a kill broke off.
    broken: usize,
}

impl Host<'_> {
    fn restart(&mut self) {
        self.server = None;
        self.server = Some(self.scratch.serve("--key-dir keys"));
    }

    /// Runs a command, and perhaps kills the server during it. `false` if that broke it off.
    fn run_with_kills(&mut self, line: &str) -> bool {
        let (is_killed, share) = (self.random.u8(..4) == 0, self.random.f64());
        let began = Instant::now();
        if !is_killed {
            self.scratch.ok(line);
            self.usual_time = began.elapsed();
            return true;
        }
        let mut command = self.scratch.spawn(&format!("{line} >/dev/null 2>&1"));
        std::thread::sleep(self.usual_time.mul_f64(share));
        kill(self.server.take().unwrap());
        let is_done = command.wait() == Some(0);
        self.broken += usize::from(!is_done);
        self.restart();
        is_done
    }

    fn move_out(&mut self, tenant: Tenant) {
        let (scratch, name) = (self.scratch, tenant.name());
        let mut client = tenant.connect(scratch).unwrap();
        assert!(client.read(0, BYTES).unwrap() == tenant.bytes(), "{name} lost its bytes");
        let still_attached = self.random.bool().then_some(client);
        if !self.run_with_kills(&format!("{ERASE} {name} --remove --detach")) {
            // Its machine comes back while the name does, and may find only witnesses or zeros.
            if let Some(mut client) = tenant.connect(scratch) {
                let seen = client.read(0, BYTES).unwrap();
                assert!(seen == tenant.bytes() || seen == [0; BYTES], "{name} read other bytes");
                tenant.write(&mut client);
            }
            let (file, format, _) = SLOTS[tenant.0 % 4];
            scratch.run(&format!("{REMOVE} {name} --detach"));
            scratch.ok(&format!("{ADD} wash={file} {format} && {ERASE} wash --remove"));
        }
        assert!(still_attached.is_none_or(|mut client| client.read(0, 512).is_err()));
    }

    fn move_in(&mut self, tenant: Tenant) {
        let (scratch, name, (file, format, how)) =
            (self.scratch, tenant.name(), SLOTS[tenant.0 % 4]);
        let socket = tenant.socket().map_or(String::new(), |it| format!("--socket {it}"));
        let add = format!("{ADD} {name}={file} {format} {socket}");
        match how.filter(|_| tenant.0 < 4 || self.random.u8(..4) == 0) {
            Some(how) => {
                let create = format!("{CREATE} {name}={file} --size {BYTES} {how} {socket}");
                let _ = std::fs::remove_file(scratch.path(file));
                if !self.run_with_kills(&create) {
                    scratch.ok(if scratch.path(file).exists() { &add } else { &create });
                }
            }
            None => {
                let add = format!("{add} --require-erased");
                if !self.run_with_kills(&add) {
                    scratch.ok(&add);
                }
            }
        }
        let mut client = tenant.connect(scratch).unwrap();
        assert!(client.read(0, BYTES).unwrap() == [0; BYTES], "{name} found old bytes");
        assert_eq!(tenant.write(&mut client), [0, 0]);
    }
}

#[test]
fn no_tenant_reads_or_changes_the_bytes_of_another() {
    needs!("qemu-img");
    let scratch = &Scratch::new();
    scratch.ok(&format!(
        "qemu-img create -qf qcow2 d.qcow2 {BYTES} && nullproof erase d.qcow2 --format qcow2 --yes"
    ));
    let (random, usual_time) = (fastrand::Rng::with_seed(7), Duration::ZERO);
    let mut host = Host { scratch, server: None, random, usual_time, broken: 0 };
    host.restart();
    for number in 0..CYCLES + 4 {
        if number >= 4 {
            host.move_out(Tenant(number - 4));
        }
        host.move_in(Tenant(number));
        if host.random.u8(..10) == 0 {
            host.restart();
        }
        for old in (0..number.saturating_sub(3)).rev().take(8).map(Tenant) {
            assert!(old.connect(scratch).is_none(), "{} came back", old.name());
        }
        for neighbour in (number.saturating_sub(3)..number).map(Tenant) {
            let socket = Tenant(number).socket().or(neighbour.socket().map(|_| "nbd.sock".into()));
            let reached = socket.and_then(|it| Client::try_attach(scratch, &it, &neighbour.name()));
            assert!(reached.is_none(), "t{number} reaches {}", neighbour.name());
        }
        let (file, _, how) = SLOTS[number % 4];
        let has_plain_text = scratch.read(file).windows(7).any(|it| it == b"TENANT-");
        assert_eq!(has_plain_text, how != Some("--encrypt"), "{file}");
    }
    assert!(host.broken >= 20, "only {} commands were broken off", host.broken);
    assert!(!scratch.holds("serve.log", "panicked"));
    scratch.ok("nullproof history >/dev/null");
}
