//! One server, many tenants: what keeps them apart, and what their operator sees.

mod apart;
mod cycles;
pub mod encryption;
mod operator;
mod writes;

use rustix::process::Signal;

use crate::support::{Process, Scratch};

const CREATE: &str = "nullproof create --control ctl.sock";
const ERASE: &str = "nullproof erase --control ctl.sock --yes";

fn kill(mut server: Process) {
    server.signal(Signal::KILL);
    server.wait();
}

/// Each name that did not return, with its obstacle.
fn missing(scratch: &Scratch) -> Vec<String> {
    let names = scratch.http("GET", "/v1/missing", "").1;
    let brief = |it: &serde_json::Value| format!("{} {}", it["name"], it["obstacle"]);
    names.as_array().unwrap().iter().map(|it| brief(it).replace('"', "")).collect()
}

/// The obstacle of an addition that is to be refused.
#[track_caller]
fn refusal_of(scratch: &Scratch, name: &str, body: &str) -> String {
    let (status, answer) = scratch.http("PUT", &format!("/v1/disks/{name}"), body);
    assert_eq!(status, 409, "{answer}");
    answer["obstacle"].as_str().unwrap().into()
}
