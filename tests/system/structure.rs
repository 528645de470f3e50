//! Rules of the source tree that the compiler does not enforce.

use std::path::{Path, PathBuf};

use crate::support::Scratch;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn unsafe_and_asynchronous_code_keep_to_their_modules() {
    let root = Path::new(ROOT).join("src");
    for file in sources(&root) {
        let text = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        let is_in = |module| file.starts_with(root.join(module));
        assert!(is_in("sys") || !text.contains("unsafe_code"), "{file:?} allows unsafe code");
        let may_wait = is_in("serve") || is_in("testing");
        assert!(may_wait || !text.contains("tokio"), "{file:?} is asynchronous");
    }
}

#[test]
fn one_function_starts_every_child() {
    let root = Path::new(ROOT).join("src");
    for file in sources(&root).into_iter().filter(|file| *file != root.join("sys/child.rs")) {
        let text = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        let from_process = text.split("process::").skip(1).map(|rest| rest.split([';', '(']));
        for named in from_process.filter_map(|mut rest| rest.next()) {
            assert!(!named.contains("Command") && !named.contains('*'), "{file:?} has {named}");
        }
        for call in ["libc::fork", "libc::vfork", "libc::exec", "libc::system", "posix_spawn"] {
            assert!(!text.contains(call), "{file:?} calls {call}");
        }
        let may_outlive = file.ends_with("passthrough/libata.rs");
        assert_eq!(text.contains("outliving_us"), may_outlive, "{file:?}");
    }
}

#[test]
fn every_dependency_has_a_permissive_licence() {
    const PERMISSIVE: [&str; 10] = [
        "MIT",
        "Apache-2.0",
        "BSD-2-Clause",
        "BSD-3-Clause",
        "BSL-1.0",
        "bzip2-1.0.6",
        "ISC",
        "Unicode-3.0",
        "Unlicense",
        "Zlib",
    ];
    let tree = format!(
        "{} tree --manifest-path '{ROOT}/Cargo.toml' --locked --edges normal --prefix none --format '{{p}}|{{l}}|'",
        env!("CARGO")
    );
    let listing = Scratch::new().ok(&tree).stdout;
    assert!(listing.contains("blake3"));
    for line in listing.lines() {
        let licence = line.split('|').nth(1).unwrap();
        let allows = |choice: &str| {
            choice.split([' ', '/', '(', ')']).any(|name| PERMISSIVE.contains(&name))
        };
        assert!(licence.split(" AND ").all(allows), "{line}");
    }
}

#[test]
fn the_manual_has_a_page_for_each_command_and_completions() {
    let scratch = Scratch::new();
    scratch.ok("nullproof manual out");
    scratch.ok(
        "grep -F 'keep\\-dco' out/man1/nullproof-erase.1 && test -s out/completions/_nullproof",
    );
    let completed = "source out/completions/nullproof.bash; COMP_WORDS=(nullproof era); COMP_CWORD=1; _nullproof nullproof era nullproof; echo $COMPREPLY";
    assert_eq!(scratch.ok(completed).stdout, "erase\n");
}
