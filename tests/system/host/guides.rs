//! The manual: each guide's commands run as printed, and every link leads somewhere.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::{MIB, Scratch, cannot_run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// A block that must not run outside a guest, since it looks at every disk of the machine.
const NOT_RUN: &str = "nullproof list\n";

fn page(name: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(name)).unwrap()
}

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

/// The guide's commands. Each must exit with 0, or with the code of its `# exits` comment.
fn script(guide: &str) -> String {
    let mut script = String::from("trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT\n");
    let to_run = blocks(guide, "sh").into_iter().filter(|block| *block != NOT_RUN);
    for line in to_run.flat_map(str::lines) {
        let finds_disks = line.contains("nullproof list") || line.contains("nullproof tui");
        assert!(!finds_disks, "this would look at the machine's own disks: {line}");
        script += &format!("{line}\n");
        if !line.ends_with('\\') {
            let code = line.split_once("# exits ").map_or("0", |(_, code)| code);
            script += &format!(
                "[ $? = {code} ] || {{ echo \"wrong exit code before line $LINENO\"; exit 1; }}\n"
            );
        }
    }
    script
}

/// Runs the guide at a terminal, and looks for each line that the guide shows as output.
/// `stand_ins` gives the test's own path for each of the machine's that the guide names.
fn follow(scratch: &Scratch, guide: &str, stand_ins: &[(&str, &str)], typed: &str) {
    let mut script = script(guide);
    for device in script.split_whitespace().filter(|word| word.contains("/dev/")) {
        let is_safe = device == "2>/dev/null;" || stand_ins.iter().any(|(path, _)| *path == device);
        assert!(is_safe, "{device} is not the test's own");
    }
    for (path, stand_in) in stand_ins {
        script = script.replace(path, stand_in);
    }
    scratch.write("guide.sh", &script);
    let terminal = "COLUMNS=200 NO_COLOR=1 script -qec 'bash guide.sh' /dev/null";
    let ran = scratch.run(&format!("echo '{typed}' | {terminal}"));
    assert_eq!(ran.code, Some(0), "{script}\n{}{}", ran.stdout, ran.stderr);
    for line in blocks(guide, "text").into_iter().flat_map(str::lines) {
        assert!(ran.stdout.contains(line), "no {line:?} in\n{}", ran.stdout);
    }
}

#[test]
fn a_customers_drives_go_from_a_spreadsheet_to_a_closed_account() {
    needs!("root", "losetup", "script", "pdftotext", "pdfdetach");
    let (scratch, guide) = (Scratch::new(), page("docs/guides/physical-disks.md"));
    if scratch.run("/usr/bin/python3 -c 'import odf, openpyxl'").code != Some(0) {
        return cannot_run("it needs python3-odf and python3-openpyxl");
    }
    ["x.img", "y.img", "z.img"].into_iter().for_each(|image| scratch.marked_image(image, 4 * MIB));
    let device = scratch.attach("x.img", "");
    scratch.ok("nullproof emulate y.img --fault noop-erase");
    scratch.ok("nullproof emulate z.img --fault unreadable=100+8");
    let sdx = device.to_string();
    let [x, y, z] = [&*sdx, "y.img", "z.img"].map(|disk| {
        let disk = scratch.ok(&format!("nullproof inspect {disk} --json")).json();
        disk["serial"].as_str().unwrap().to_owned()
    });
    let stand_ins = [
        ("/dev/sdX", &*sdx),
        ("/dev/sdY", "y.img"),
        ("/dev/sdZ", "z.img"),
        ("SERIAL-X", &x),
        ("SERIAL-Y", &y),
        ("SERIAL-Z", &z),
        ("/var/lib/nullproof", "state"),
    ];
    // The spreadsheet is the guide's first table.
    let table = guide.lines().skip_while(|it| !it.starts_with('|')).take_while(|it| !it.is_empty());
    let cell = |text| stand_ins.iter().find(|(name, _)| *name == text).map_or(text, |it| it.1);
    let rows = table.filter(|line| !line.contains("---"));
    let rows =
        rows.map(|it| Vec::from_iter(it.trim_matches('|').split('|').map(str::trim).map(cell)));
    scratch.write("sheets.json", serde_json::json!([["Drives", Vec::from_iter(rows)]]).to_string());
    scratch.write("workbook.py", include_str!("bench/workbook.py"));
    scratch.ok("/usr/bin/python3 workbook.py drives <sheets.json && rm drives.csv");
    follow(&scratch, &guide, &stand_ins, "erase 3 disks");

    assert!(scratch.is_all_zeros("x.img") && scratch.is_all_zeros("y.img"));
    scratch.ok("pdftotext account.pdf -").says("ALL ACCOUNTED FOR").says("Example Ltd");
    assert_eq!(scratch.ok("pdfdetach -list account.pdf | grep -c 'report.*json$'").stdout, "4\n");
    let states = scratch.ok("tail -n +2 account.csv | cut -d, -f2,4").stdout;
    assert_eq!(states, "A-1001,erased\nA-1002,erased\nA-1003,destroyed\n");
    assert_eq!(scratch.ok("grep -c ,passed, example-ltd.csv").stdout, "2\n");
}

#[test]
fn a_vm_disk_passes_from_tenant_to_tenant() {
    needs!("qemu-img", "qemu-io", "script", "pdftotext");
    let scratch = Scratch::new();
    follow(&scratch, &page("docs/guides/vm-disks.md"), &[], "");

    for (report, image, byte) in
        [("first.json", "backup/slot7.img", 0x53), ("older.json", "slot8.qcow2", 0x54)]
    {
        let image = scratch.read(image);
        assert_eq!(scratch.json(report)["verdict"], "passed");
        assert!(!image.chunks(512).any(|sector| sector == [byte; 512]), "{report}: data remains");
    }
    assert_eq!(scratch.ok("qemu-img snapshot -l slot8.qcow2").stdout, "");
    scratch.ok("pdftotext first.pdf -").says("PASSED").says("First tenant");
}

#[test]
fn a_lab_finds_hidden_data_and_attests_a_blank_disk_and_an_e01() {
    needs!("ssh-keygen", "script", "ewfacquire", "pdftotext");
    let scratch = Scratch::new();
    follow(&scratch, &page("docs/guides/lab.md"), &[], "");

    assert_eq!(scratch.json("found.json")["verdict"], "failed");
    assert!(!scratch.holds("found.json", "Payroll"));
    let zeros = scratch.ok("head -c 8M /dev/zero | sha256sum").stdout;
    assert_eq!(scratch.json("blank.json")["verification"]["sha256"], zeros[..64]);
    scratch.ok("nullproof check blank.pdf --signers allowed_signers").says("lab@example.org");

    let finding = scratch.json("finding.json");
    assert_eq!(finding["reason_codes"], serde_json::json!(["residue"]));
    for digest in ["md5", "sha1", "sha256"] {
        let sum = scratch.ok(&format!("{digest}sum seized.img")).stdout;
        assert_eq!(finding["verification"][digest], sum.split(' ').next().unwrap());
    }
    scratch.ok("pdftotext finding.pdf -").says("DBAN").says("Stored MD5");
}

fn pages() -> Vec<PathBuf> {
    let folders = ["docs", "docs/guides", "docs/reference", "docs/development"];
    let files = folders.iter().flat_map(|it| Path::new(ROOT).join(it).read_dir().unwrap());
    let files = files.map(|it| it.unwrap().path());
    files.filter(|file| file.extension().is_some_and(|ending| ending == "md")).collect()
}

/// The name by which a link reaches a heading, as GitHub makes it.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|&it| it.is_alphanumeric() || it == '-' || it == '_').collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut dead = Vec::new();
    for file in pages()
        .into_iter()
        .chain(["README.md", "CONTRIBUTING.md"].map(|it| Path::new(ROOT).join(it)))
    {
        let text = fs::read_to_string(&file).unwrap();
        let prose: String = text.split("```").step_by(2).collect();
        let links = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (path, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { file.clone() } else { file.with_file_name(path) };
            let has_heading = |text: String| {
                text.lines().any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            let is_alive = match heading {
                "" => target.exists(),
                _ => fs::read_to_string(&target).is_ok_and(has_heading),
            };
            if !is_alive {
                dead.push(format!("{}: {link}", file.display()));
            }
        }
    }
    assert!(dead.is_empty(), "{dead:#?}");
}

#[test]
fn the_readme_links_every_page() {
    let readme = page("README.md");
    for file in pages() {
        let link = format!("({})", file.strip_prefix(ROOT).unwrap().display());
        assert!(readme.contains(&link), "the README lacks {link}");
    }
}
