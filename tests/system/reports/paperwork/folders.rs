//! What `check` and `render` do with the rest of a folder.

use crate::support::{MIB, Scratch};

#[test]
fn no_run_in_a_folder_is_left_out_in_silence() {
    let scratch = Scratch::new();
    scratch.sparse_image("good.img", MIB);
    scratch.marked_image("bad.img", MIB);
    scratch.ok("nullproof verify good.img --report-dir mix --render html");
    scratch.run("nullproof verify bad.img --report bad.json --render html").exits(1);
    let check = "nullproof check --signers state/allowed_signers mix";
    let render = "nullproof render mix --output mix/all.html";

    // None of these stands for another run.
    scratch.ok("mkdir mix/copy && cp mix/*.json* mix/copy && touch mix/list.txt mix/._a.json.sig");
    scratch.ok(&format!("{render} && {render}")).says("list.txt");
    scratch.ok(check).says("list.txt").says("mix/copy");

    for (files, place, exit, words) in [
        ("bad.json bad.json.sig", "mix/sub/deep", 4, "mix/sub/deep/bad.json"),
        ("bad.json.sig", "mix", 1, "\"mix/bad.json\" is missing"),
        ("bad.html", "mix", 4, "mix/bad.html"),
    ] {
        scratch.ok(&format!("mkdir -p {place} && cp {files} {place}"));
        scratch.run(check).exits(exit).says(words);
        scratch.run(&format!("{check} --json")).exits(exit);
        scratch.run(render).exits(1).says(words);
        scratch.ok("rm -rf mix/sub mix/bad.*");
    }

    // A report may have any name, and a sub-folder that is named is read.
    scratch.ok("mkdir mix/sub && cp bad.json mix/sub/.r && cp bad.json.sig mix/sub/.r.sig");
    scratch.run(check).exits(4);
    scratch.run(&format!("{check} mix/sub")).exits(1).says("Of 2 reports");
    scratch.ok(&format!("{render} mix/sub/")).says("Of its 2 reports, 1 passed");
}
