//! The ways in. A new row gets every guarantee, on every kind of disk.
//!
//! The commands are bash, with the functions of `shell.sh` and the variables that `trial` sets.
//! `$launch` goes before the process that does the work.

use super::kinds::Kind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Erase,
    Verify,
}

pub struct Way {
    pub name: &'static str,
    /// Does what comes before the order. It fails if the disk is refused.
    pub open: &'static str,
    /// Erases the disk if its serial is `$serial`, and exits as `nullproof erase` does.
    pub erase: Option<&'static str>,
    /// Reads the disk back, and exits as `nullproof verify` does.
    pub verify: Option<&'static str>,
    pub stop: &'static str,
    /// What else it offers that must change nothing.
    pub looks: &'static [&'static str],
    /// Whether an erase can be given its `--method`.
    pub names_method: bool,
    pub is_served: bool,
    /// Whether an erase is refused while the server has a client for the disk.
    pub refuses_clients: bool,
    /// Whether the erase is a SANITIZE command, which cannot be stopped.
    pub orders_sanitize: bool,
}

impl Way {
    pub fn order(&self, action: Action) -> Option<&'static str> {
        match action {
            Action::Erase => self.erase,
            Action::Verify => self.verify,
        }
    }

    /// What it can do to such a disk, the erase first.
    pub fn actions(&self, kind: &Kind) -> Vec<Action> {
        let has_method = self.names_method || kind.why_no_auto.is_none();
        let can_erase = self.erase.is_some() && has_method && !kind.is_evidence;
        [(Action::Erase, can_erase), (Action::Verify, self.verify.is_some())]
            .into_iter()
            .filter_map(|(action, can)| can.then_some(action))
            .collect()
    }
}

const COMMAND_LINE: Way = Way {
    name: "cli",
    open: "",
    erase: Some("exec $launch nullproof erase $target $format --method $method --confirm $serial"),
    verify: Some("exec $launch nullproof verify $target $format"),
    stop: "signal INT order",
    looks: &[
        "nullproof erase $target $format --method $method --yes --dry-run",
        "nullproof erase $target $format --method $method; [ $? = 3 ]",
        "nullproof dump $target $format --lba $((sectors - 1))",
    ],
    names_method: true,
    is_served: false,
    refuses_clients: false,
    orders_sanitize: false,
};

const SERVED: Way = Way {
    open: "serve",
    stop: "api jobs/$(served job) -X DELETE",
    looks: &[],
    names_method: false,
    is_served: true,
    refuses_clients: true,
    ..COMMAND_LINE
};

pub const WAYS: &[Way] = &[
    COMMAND_LINE,
    Way {
        name: "control",
        erase: Some(
            "exec nullproof erase --control ctl.sock vm --method $method --confirm $serial",
        ),
        verify: Some("exec nullproof verify --control ctl.sock vm"),
        stop: "signal INT order",
        looks: &[
            "nullproof erase --control ctl.sock vm --method $method --yes --dry-run",
            "nullproof inspect --control ctl.sock vm",
        ],
        names_method: true,
        ..SERVED
    },
    Way {
        name: "fuse",
        erase: Some("echo erase $serial >$(served_folder)/control || exit 3; follow_served_job"),
        verify: Some("echo verify >$(served_folder)/control || exit 3; follow_served_job"),
        ..SERVED
    },
    // The route takes the same path through the server as a command from a vhost-scsi guest.
    Way {
        name: "ata-command",
        erase: Some("sanitize_by_ata_command || exit 3; follow_served_job"),
        verify: None,
        refuses_clients: false,
        orders_sanitize: true,
        ..SERVED
    },
    Way {
        name: "tui",
        open: "open_view",
        erase: Some("confirm_in_view"),
        verify: None,
        stop: "view send-keys x y",
        looks: &[],
        ..COMMAND_LINE
    },
    Way {
        name: "library",
        erase: Some("call_library erase"),
        verify: Some("call_library verify"),
        stop: "touch stop",
        looks: &[],
        ..COMMAND_LINE
    },
    Way {
        name: "check",
        open: "nullproof --state-dir earlier verify $target $format --report earlier.json; [ $? != 3 ]",
        erase: None,
        verify: Some(
            "exec $launch nullproof check earlier.json --signers earlier/allowed_signers \
             --against $target --json >checked",
        ),
        looks: &[],
        ..COMMAND_LINE
    },
];

/// The program that uses the library. It needs a process of its own, to be killed and to run in a
/// guest, so `call_library` starts this test alone.
#[test]
#[ignore = "the contract suite starts it"]
fn library_caller() {
    use nullproof::{Format, Method, Target, Verdict};

    let variable = |name| std::env::var(name).unwrap_or_default();
    let Ok(action) = std::env::var("library_action") else { return };
    let mut target =
        Target::new(variable("target")).on_progress(|_, _| !std::fs::exists("stop").unwrap());
    if let Some(format) = variable("format").strip_prefix("--format=") {
        target = target.format(serde_json::from_value::<Format>(format.into()).unwrap());
    }
    let method: Method = serde_json::from_value(variable("method").into()).unwrap();
    let ended = match action.as_str() {
        "erase" => target.erase(method, &variable("serial")),
        _ => target.verify(),
    };
    std::process::exit(match ended.inspect_err(|error| eprintln!("{error}")).map(|it| it.verdict) {
        Ok(Verdict::Passed) => 0,
        Ok(Verdict::Failed) => 1,
        Err(_) => 3,
        Ok(Verdict::Inconclusive) => 4,
    })
}
