//! Certificates, as poppler and Python's HTML parser read them.

use serde_json::json;

use crate::reports::attestation::{erased, forge};
use crate::support::Scratch;

/// Prints a page's text, and fails on any element or attribute that could load or run something.
const HTML_TEXT: &str = r#"
import html.parser, sys
class Text(html.parser.HTMLParser):
    def handle_starttag(self, tag, attributes):
        assert tag not in ("script", "img", "link", "iframe"), tag
        assert not [name for name, _ in attributes if name.startswith(("on", "src", "href"))]
    def handle_data(self, data):
        print(data)
Text().feed(open("c.html", encoding="utf-8").read())
"#;

/// The words of the PDF and of the HTML.
fn rendered(scratch: &Scratch) -> [String; 2] {
    scratch.ok("nullproof render r.json --output c.pdf && nullproof render r.json --output c.html");
    scratch.write("text.py", HTML_TEXT);
    ["pdftotext -raw c.pdf -", "python3 text.py"]
        .map(|line| scratch.ok(line).stdout.split_whitespace().collect::<Vec<_>>().join(" "))
}

fn pages(scratch: &Scratch) -> u32 {
    scratch.ok("pdfinfo c.pdf | awk '/^Pages/ { print $2 }'").stdout.trim().parse().unwrap()
}

#[test]
fn each_kind_of_run_says_what_it_is_on_one_page() {
    needs!("pdftotext", "pdfinfo", "python3", "ssh-keygen", "b3sum");
    for (drive, options, exit, phrases) in [
        (
            "--hpa 900",
            "--mode sampled",
            0,
            ["PASSED: EMULATED DRIVE", "99% probability", "Hidden by an HPA"],
        ),
        ("--fault skip=700+3", "", 1, ["FAILED", "3 sectors at LBA 700–702", "Residue remains"]),
        ("--fault unreadable=9+1", "", 4, ["INCONCLUSIVE", "1 sector at LBA 9", "Could not read"]),
    ] {
        let scratch = erased(drive, options, exit);
        let report = scratch.json("r.json");
        let key = scratch.ok("ssh-keygen -lf state/signing_key.pub | cut -d' ' -f2").stdout;
        let digest = scratch.ok("b3sum --no-names r.json").stdout;
        let facts = [key.trim(), digest.trim(), report["disk"]["serial"].as_str().unwrap()];
        for text in rendered(&scratch) {
            for phrase in phrases.iter().chain(&facts).chain(&["Signature", "emulating a drive"]) {
                assert!(text.contains(phrase), "no {phrase:?} in {text}");
            }
            for claim in ["PASSED", "Certificate of", "Clear"] {
                assert_eq!(text.contains(claim), exit == 0, "{claim} in {text}");
            }
        }
        assert_eq!(pages(&scratch), 1);
    }
}

#[test]
fn every_character_shows_as_text() {
    needs!("pdftotext", "python3", "ssh-keygen");
    let scratch =
        erased("", "--operator 'Opérateur Χειριστής Оператор' --verifier 山 --notes '&lt;'", 0);
    let markup = "<script>x</script>";
    forge(&scratch, |report| {
        report["disk"]["serial"] = json!("=\x1b\0\u{202E}");
        report["id"] = json!(format!("</title>{markup}"));
        report["limits"] = json!([markup]);
    });
    let [pdf, html] = rendered(&scratch);
    assert!((pdf.contains('山') || pdf.contains("[U+5C71]")) && html.contains('山'));
    for phrase in ["Opérateur Χειριστής Оператор", markup, "&lt;", "=\\x1b\\x00[U+202E]"]
    {
        assert!(pdf.contains(phrase) && html.contains(phrase), "{phrase} in {pdf}\n{html}");
    }
}

#[test]
fn long_text_shrinks_then_runs_on_and_is_never_cut() {
    needs!("pdftotext", "pdfinfo", "python3", "ssh-keygen");
    let scratch = erased("", "", 0);
    for (count, one_page) in [(25, true), (150, false)] {
        let numbered = |word| (0..count).map(|n| format!("{word}-{n}-end")).collect::<Vec<_>>();
        forge(&scratch, |report| {
            report["limits"] = json!(numbered("limit"));
            report["certificate"]["notes"] = json!(numbered("note").join(" "));
        });
        // pdftotext leaves out whatever lies beyond the edge of a page.
        for text in rendered(&scratch) {
            assert!(
                [numbered("limit"), numbered("note")].concat().iter().all(|w| text.contains(w))
            );
            assert!(text.contains("Signature"));
        }
        assert_eq!(pages(&scratch) == 1, one_page);
    }
}

#[test]
fn a_report_that_does_not_check_is_not_rendered() {
    needs!("ssh-keygen");
    let scratch = erased("--fault noop-erase", "", 1);
    let render = "nullproof render r.json --output c.pdf";
    scratch.run("nullproof render r.json --output r.json").exits(2).says(".html");
    scratch.ok("sed -i 's/\"failed\"/\"passed\"/' r.json");
    scratch.run(render).exits(1).says("altered");
    forge(&scratch, |_| ());
    scratch.run(render).exits(1).says("records residue");
    scratch.ok("rm r.json.sig");
    scratch.run(render).exits(1).says("r.json.sig");
    assert!(!scratch.path("c.pdf").exists());
}

#[test]
fn a_plain_image_reads_as_overwritten_and_not_as_simulated() {
    needs!("pdftotext", "python3");
    for options in ["", "--method overwrite"] {
        for text in rendered(&erased("", options, 0)) {
            for phrase in ["PASSED: HOST OVERWRITE", "The host wrote zeros", "one pass of zeros"] {
                assert!(text.contains(phrase), "no {phrase:?} in {text}");
            }
            assert!(
                !text.to_lowercase().contains("emulat") && !text.contains("SECURITY"),
                "{text}"
            );
        }
    }
}
