//! The browser checker in Chromium, against `check`. The cases are in `tests/browser`.

use std::path::Path;

use crate::support::{Scratch, cannot_run};

const BROWSER_TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/browser");

#[test]
fn the_page_accepts_nothing_that_check_rejects() {
    needs!("chromium", "cryptsetup", "node", "pdfdetach", "qpdf", "ssh-keygen");
    if !Path::new(BROWSER_TESTS).join("node_modules/playwright-core").exists() {
        return cannot_run("it needs the npm packages that scripts/lint-checker installs");
    }
    Scratch::new().ok(&format!("node '{BROWSER_TESTS}/checker.test.js' >&2"));
}
