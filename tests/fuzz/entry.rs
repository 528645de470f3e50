//! Hands libFuzzer's inputs to the target that `scripts/fuzz` names.
#![no_main]

use std::sync::LazyLock;

use nullproof::FuzzTarget;

static TARGET: LazyLock<FuzzTarget> = LazyLock::new(|| FuzzTarget::named(&setting("FUZZ_TARGET")));

fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use scripts/fuzz"))
}

fn write_seeds() {
    for (index, seed) in TARGET.seeds().iter().enumerate() {
        std::fs::write(format!("{}/seed-{index}", setting("FUZZ_CORPUS")), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    TARGET.run(input);
});
