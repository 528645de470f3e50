//! The logo, the paper and the capacity on a certificate, as poppler sees them.

use crate::support::{MIB, Scratch};

#[test]
fn a_logo_and_a_paper_size_reach_every_kind_of_page_which_still_checks() {
    needs!("pdftoppm", "pdfinfo", "pdfimages");
    let scratch = Scratch::new();
    scratch.sparse_image("a", MIB);
    scratch.ok("nullproof erase a --yes --report plain.pdf && pdfinfo plain.pdf").says("(A4)");
    let draw = "pdftoppm -singlefile -scale-to-x 90 -scale-to-y 40 plain.pdf logo";
    scratch.ok(&format!("{draw} -png && {draw} -jpeg"));
    for line in [
        "verify a --logo logo.png --report",
        "render state/reports --logo logo.jpg --output",
        "account --logo logo.png --output",
    ] {
        scratch.ok(&format!("rm -f c.pdf; nullproof {line} c.pdf --paper Letter"));
        scratch.ok("pdfinfo c.pdf").says("(letter)");
        scratch.ok("pdfimages -list c.pdf | grep -E ' 90 +40 '");
        scratch
            .ok("nullproof check c.pdf --signers state/allowed_signers")
            .says("logo is not signed");
    }
    scratch.ok("nullproof render plain.pdf --output c.html --logo logo.jpg --paper letter &&
                grep -F \"data:image/jpeg;base64,$(base64 -w0 logo.jpg)\" c.html &&
                grep 'size: letter' c.html");

    // A bad one is found before the disk is touched.
    scratch.marked_image("a", MIB);
    scratch.ok(
        "head -c -200 logo.png >cut.png && head -c -200 logo.jpg >cut.jpg && echo hello >text
                truncate -s 2M huge.png
                pdftoppm -singlefile -scale-to-x 3000 -scale-to-y 2 -png plain.pdf wide",
    );
    for (logo, cause) in [
        ("cut.png", "damaged"),
        ("cut.jpg", "damaged"),
        ("text", "neither a PNG nor a JPEG"),
        ("huge.png", "over the limit"),
        ("wide.png", "3000 by 2 pixels"),
        ("missing", "No such file"),
    ] {
        scratch
            .run(&format!("nullproof erase a --yes --report c.pdf --logo {logo}"))
            .exits(2)
            .says(cause);
    }
    assert!(!scratch.is_all_zeros("a"));
}

#[test]
fn capacities_are_also_given_as_on_the_label() {
    needs!("pdftotext");
    let scratch = Scratch::new();
    scratch.sparse_image("a", 2_000_683_008);
    scratch.ok("nullproof inspect a").says("1.9 GiB, 2 GB");
    scratch.ok("nullproof verify a --mode sampled --coverage 0.1 --report r.pdf").says("(2 GB)");
    scratch.ok("pdftotext -layout r.pdf - | grep -E 'Capacity +2 GB'");
    scratch.run("nullproof account -o a.pdf -o a.csv").exits(4);
    scratch.ok("grep ',2 GB,' a.csv && pdftotext a.pdf - | tr '\\n' ' '").says("(2 GB)");
}
