//! A program written against any release must keep working. `tests/released` holds what the first
//! release offered, and a folder for each later one; never change those files.

use serde_json::Value;

use crate::support::{MIB, Scratch};

const RELEASES: [&str; 2] = ["tests/released", "tests/released/43539eb"];

fn read(path: &str) -> String {
    std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A line names a command, its flags, and each word that a flag takes as `--flag=word`.
#[test]
fn every_command_keeps_its_flags() {
    let scratch = Scratch::new();
    for line in RELEASES.map(|release| read(&format!("{release}/commands.txt"))).concat().lines() {
        let (flags, command): (Vec<_>, Vec<_>) =
            line.split_whitespace().partition(|word| word.starts_with('-'));
        let help = scratch.ok(&format!("nullproof help {}", command.join(" "))).stdout;
        let offered = flags_in(&help);
        for flag in flags {
            assert!(offered.iter().any(|it| it == flag), "{command:?} has lost {flag}");
        }
    }
}

fn flags_in(help: &str) -> Vec<String> {
    let (mut offered, mut flag) = (Vec::new(), "");
    for line in help.lines().map(str::trim) {
        if let Some(choice) = line.strip_prefix("- ") {
            offered.push(format!("{flag}={}", choice.split(':').next().unwrap()));
        } else if let Some(choices) = line.strip_prefix("[possible values: ") {
            offered.extend(choices.split([',', ']']).map(|it| format!("{flag}={}", it.trim())));
        } else if line.starts_with('-') {
            for name in line.split([' ', ',', '[']).take(3).filter(|it| it.starts_with('-')) {
                offered.push(name.into());
                flag = name;
            }
        }
    }
    offered
}

#[test]
fn each_ending_keeps_its_exit_code() {
    let scratch = Scratch::new();
    scratch.marked_image("a.img", MIB);
    for line in read("tests/released/43539eb/exits.txt").lines() {
        let (code, command) = line.split_once(' ').unwrap();
        scratch.run(&format!("nullproof {command}")).exits(code.parse().unwrap());
    }
}

#[test]
fn json_output_keeps_its_fields_and_the_csv_its_columns() {
    for release in RELEASES {
        let scratch = Scratch::new();
        scratch.sparse_image("a.img", MIB);
        for line in read(&format!("{release}/json.txt")).lines() {
            let (command, fields) = line.rsplit_once(" | ").unwrap();
            let output = scratch.ok(&format!("nullproof {command}")).json();
            for (path, kind) in fields.split(' ').map(|field| field.split_once(':').unwrap()) {
                assert_eq!(type_of(output.pointer(path)), kind, "{path} of `{command}`");
            }
        }
        let columns = read(&format!("{release}/history.csv"));
        assert!(scratch.ok("nullproof history --csv").stdout.starts_with(columns.trim_end()));
    }
}

fn type_of(value: Option<&Value>) -> &'static str {
    match value {
        Some(Value::Bool(_)) => "boolean",
        Some(Value::Number(_)) => "number",
        Some(Value::String(_)) => "string",
        Some(Value::Array(_)) => "array",
        Some(Value::Object(_)) => "object",
        Some(Value::Null) | None => "nothing",
    }
}

/// A choice with a description is a `const`, and those without one share an `enum`.
fn choices(one_of: &Value) -> Vec<Value> {
    let values = |it: &Value| {
        it["enum"]
            .as_array()
            .cloned()
            .unwrap_or_else(|| vec![it.get("const").unwrap_or(it).clone()])
    };
    one_of.as_array().into_iter().flatten().flat_map(values).collect()
}

/// Asserts that `new` has every route, field, type and choice of `old`.
fn assert_kept(old: &Value, new: &Value, path: &str) {
    match old {
        Value::Object(fields) => {
            let is_prose = |name: &str, value: &Value| {
                value.is_string() && ["description", "summary", "version"].contains(&name)
            };
            for (name, value) in fields.iter().filter(|(name, value)| !is_prose(name, value)) {
                assert_kept(value, &new[name], &format!("{path}/{name}"));
            }
        }
        Value::Array(items) if path.ends_with("/type") => {
            assert_eq!(new.as_array(), Some(items), "{path}")
        }
        Value::Array(items)
            if items.iter().any(|it| it["enum"].is_array()) && path.ends_with("/oneOf") =>
        {
            let now = choices(new);
            assert!(choices(old).iter().all(|it| now.contains(it)), "{path} lost a choice");
        }
        Value::Array(items) => {
            let now = new.as_array().unwrap_or_else(|| panic!("{path} is gone"));
            for (index, item) in items.iter().enumerate() {
                let same_choice = now.iter().find(|it| {
                    *it == item || it.get("const").is_some_and(|it| *it == item["const"])
                });
                assert_kept(item, same_choice.unwrap_or(&new[index]), &format!("{path}/{index}"));
            }
        }
        _ => assert_eq!(old, new, "{path}"),
    }
}

/// Other tests hold the published files to the types and to the server.
#[test]
fn reports_and_routes_keep_their_fields() {
    for release in RELEASES {
        for name in ["report.schema.json", "openapi.json"] {
            let [old, new] = [release, "docs"]
                .map(|folder| serde_json::from_str(&read(&format!("{folder}/{name}"))).unwrap());
            assert_kept(&old, &new, &format!("{release}/{name}"));
        }
    }
}

/// Stops compiling when the library loses a field, a variant, a trait or a signature.
mod library_items {
    use std::fmt::{Debug, Display};

    use nullproof::*;
    use serde::{Serialize, de::DeserializeOwned};

    const fn is_data<T: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync>() {}
    const fn is_copied<T: Copy + Eq>() {}
    const fn is_shown<T: Display>() {}
    const fn is_an_error<T: std::error::Error>() {}

    macro_rules! fields {
        ($item:ty: $($field:ident: $type:ty),+) => {
            const _: () = is_data::<$item>();
            $(const _: fn($item) -> $type = |item| item.$field;)+
        };
    }
    macro_rules! variants {
        ($item:ident: $($variant:ident),+) => {
            const _: ((), ()) = (is_data::<$item>(), is_copied::<$item>());
            const _: &[$item] = &[$($item::$variant),+];
        };
    }
    include!("../released/43539eb/library.rs");
}

#[test]
fn the_library_keeps_its_items() {
    use nullproof::*;

    let scratch = Scratch::new();
    scratch.marked_image("a.img", MIB);
    let mut certificate = Certificate::default();
    certificate.operator = Some("Night shift".into());
    let target = Target::new(scratch.path("a.img"))
        .format(Format::Raw)
        .state_dir(scratch.path("state"))
        .mode(Mode::Sampled)
        .report_to(scratch.path("r.json"))
        .certificate(certificate)
        .on_progress(|done: u64, total: u64| done <= total);
    let disk: Disk = target.inspect().unwrap();
    let (security, kind): (Security, Kind) = (disk.security, disk.kind);
    assert!(security.supported && kind == Kind::Image);

    let refusal: Error = target.erase(Method::Auto, "another").unwrap_err();
    assert!(refusal.kind() == ErrorKind::Refused && refusal.cause() != refusal.remedy());
    let residue: Vec<Run> = target.verify().unwrap().verification.residue;
    assert_eq!((residue[0].lba, residue[0].sectors), (0, 2048));

    let report: Report = target.erase(Method::Security, &disk.serial).unwrap();
    // No wildcard: a program may match on these three alone.
    let (Verdict::Passed | Verdict::Failed | Verdict::Inconclusive) = report.verdict;
    let (tool, erase, read): (Tool, Erase, Verification) =
        (report.tool, report.erase.unwrap(), report.verification);
    let (witnesses, commands): (WitnessCount, Vec<CommandRecord>) =
        (erase.witnesses, erase.commands);
    let (sample, gaps, container): (Option<Sample>, Vec<Gap>, Option<Leftovers>) =
        (read.sample, read.gaps, read.container);
    assert_eq!((report.verdict, tool.name.as_str()), (Verdict::Passed, "nullproof"));
    assert_eq!((erase.performed_by, erase.category), (Performer::Host, Some(Category::Clear)));
    assert!(witnesses.planted > witnesses.survived && commands.iter().any(|it| it.opcode == "F4h"));
    assert!(sample.is_some() && gaps.is_empty() && container.is_none());
    let _: fn() -> std::process::ExitCode = run_command_line;
}

#[test]
fn the_readmes_commands_run_as_typed() {
    needs!("nbdcopy", "script");
    let scratch = Scratch::new();
    let readme = read("README.md");
    let block =
        readme.split("cargo install --locked --path .\n").nth(1).unwrap().split("```").next();
    scratch.write("typed.sh", format!("set -e\ntrap 'kill $!' EXIT\n{}", block.unwrap()));
    // The image keeps its serial when the README's command fills it.
    scratch.marked_image("scratch.img", MIB);
    let serial = "nullproof inspect scratch.img | awk '/^Serial/ { print $2 }'";
    scratch
        .ok(&format!("serial=$({serial}) && echo $serial | script -qec 'bash typed.sh' /dev/null"))
        .says("The report checks");
    assert!(scratch.is_all_zeros("scratch.img") && scratch.path("report.pdf").exists());
}
