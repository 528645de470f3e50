//! The image as its user meets it.

use super::machine::{
    BIOS, CD, KERNEL, Machine, NETWORK, STICK, UEFI, data_partition, put_on_stick, workshop,
};
use crate::guest::machine::VHOST;
use crate::guest::sas::model::{Spec, State};
use crate::guest::sas::opal::PSID;
use crate::guest::sas::shelf::Shelf;
use crate::reports::uploads::{free_port, webdav};
use crate::support::{MARKER, Scratch};

/// QEMU's ATA disk has no erase of its own.
const MANIFEST: &str = "Serial,Asset Tag,Method\r\nAHCI-1,00712,overwrite\r\nNVME-1,00713,\r\n";
const ASKS_THE_TIME: &str = "Press Enter to keep this time";

/// Checks the certificates in this folder of the stick, and gives their text.
fn certificates(scratch: &Scratch, folder: &str, count: usize) -> String {
    let partition = data_partition(scratch);
    let offset = partition.trim_start_matches("stick@@");
    scratch.ok(&format!("tail -c +$(({offset} + 1)) stick >data && fsck.fat -n data"));
    scratch.ok(&format!("mkdir copied && mcopy -s -i {partition} '::{folder}*' copied"));
    let files = scratch.ok("ls copied/reports/*.pdf").stdout;
    assert_eq!(files.lines().count(), count, "{files}");
    scratch.ok("nullproof history --state-dir copied/state").says("The chain is whole");
    let text = |file| {
        scratch.ok(&format!("nullproof check {file} --signers copied/state/allowed_signers"));
        scratch.ok(&format!("pdftotext {file} -")).stdout
    };
    files.lines().map(text).collect()
}

fn two_disks_are_erased_from_a_stick(firmware: &str, secure_boot: &str) {
    let Some(scratch) = workshop() else { return };
    scratch.ok("cp stick copy");
    put_on_stick(&scratch, "manifest.csv", MANIFEST);
    put_on_stick(&scratch, "settings.toml", "operator = \"Bench technician\"\r\n");
    let copy = "-drive if=none,id=c,format=raw,file=copy -device ide-hd,bus=ide.3,drive=c";
    let machine = Machine::start(&scratch, &[firmware, STICK, copy, "-rtc base=2009-01-01"]);
    let terminal = machine.choose_the_serial_line();
    terminal.shows(&["The clock says 2009-01-01"]).shows(&["THAT IS WRONG"]);
    terminal.press("'2041-02-31 10:00' Enter").shows(&["not a time"]);
    terminal.press("'2041-02-03 10:00' Enter").shows(&["The clock says 2041-02-03"]).press("Enter");

    // The fourth is the copy inside the machine. The stick would be a fifth.
    terminal.shows(&["4 disks, 2 selected"]).shows(&["KEEP-1"]);
    terminal.press("S").shows(&["erase 2 disks"]);
    assert!(!terminal.screen().contains("only in memory"));
    terminal.press("'erase 2 disks' Enter").shows(&["2 passed"]).press("q");
    terminal.shows(&["s: a shell"]).press("s Enter").shows(&["/stick #"]);
    terminal.press("'echo $(dmesg | grep -c \"Secure boot enabled\") of them; exit' Enter");
    terminal.shows(&[&format!("{secure_boot} of them")]);
    terminal.wait_until("the menu", |screen| screen.trim_end().ends_with('>'));
    machine.power_off_from_the_menu();

    assert!(scratch.is_all_zeros("ahci") && scratch.is_all_zeros("nvme"));
    scratch.ok("cmp copy built/nullproof.iso");
    let text = certificates(&scratch, "", 2);
    for stated in ["AHCI-1", "00712", "NVME-1", "00713", "Bench technician", "2041-02-03"] {
        assert!(text.contains(stated), "no {stated} in {text}");
    }
}

#[test]
fn a_stick_boots_by_bios() {
    two_disks_are_erased_from_a_stick(BIOS, "0");
}

#[test]
fn a_stick_boots_by_uefi_with_secure_boot() {
    two_disks_are_erased_from_a_stick(UEFI, "1");
}

#[test]
fn a_cd_boots_by_bios_to_the_display_and_keyboard() {
    let Some(scratch) = workshop() else { return };
    let machine = Machine::start(&scratch, &[BIOS, CD]);
    machine.displays("Loading drivers");
    machine.displays("REPORTS CANNOT BE KEPT: no stick");
    machine.type_line("continue");
    machine.displays(ASKS_THE_TIME);
    machine.type_line("");
    machine.displays("nullproof  3 disks");
    scratch.ok("cmp bystander bystander.before");
}

#[test]
fn a_cd_boots_by_uefi_and_its_reports_are_saved_to_a_late_stick() {
    let Some(scratch) = workshop() else { return };
    let cd = CD.replace("file=stick", "file=built/nullproof.iso");
    let machine = Machine::start(&scratch, &[UEFI, &cd]);
    let terminal = machine.choose_the_serial_line();
    terminal.shows(&["REPORTS CANNOT BE KEPT"]).press("continue Enter");
    terminal.shows(&[ASKS_THE_TIME]).press("Enter").shows(&["NVME-1", "nvme-format"]);
    terminal.press("Home Space S").shows(&["Reports are kept only in memory"]).shows(&["NVME-1"]);
    terminal.press("'erase 1 disk' Enter").shows(&["1 passed"]);

    // Of two new USB disks, the view shows only the one that is no stick.
    scratch.marked_image("other", 3 << 20);
    for name in ["stick", "other"] {
        machine.monitor(&format!("drive_add 0 if=none,id={name},format=raw,file={name}"));
        machine.monitor(&format!("device_add usb-storage,drive={name}"));
    }
    terminal.shows(&["3.0 MiB"]).shows(&["4 disks"]).press("q");
    terminal.shows(&["p: power off"]).press("p Enter").shows(&["still only in memory"]);
    terminal.press("Enter Enter").shows(&["nullproof  4 disks"]).press("q");
    terminal.shows(&["now on the stick"]);
    machine.power_off_from_the_menu();
    assert!(certificates(&scratch, "from-memory-*/", 1).contains("NVME-1"));
    assert!(scratch.read("ahci").starts_with(MARKER));
}

#[test]
fn a_report_outlives_a_stick_that_is_pulled_out_in_mid_erase() {
    let Some(scratch) = workshop() else { return };
    put_on_stick(&scratch, "options.txt", "--rate 200K");
    let machine = Machine::start(&scratch, &[BIOS, KERNEL, STICK]);
    let terminal = &machine.terminal;
    terminal.shows(&[ASKS_THE_TIME]).press("Enter").shows(&["NVME-1", "nvme-format"]);
    terminal.press("Home Space").erase("erase 1 disk").shows(&["reading"]);
    machine.monitor("device_del usb");
    terminal.shows(&["1 inconclusive"]).press("q");
    terminal.shows(&["p: power off"]).press("p Enter").shows(&["still only in memory"]);
    machine.monitor("device_add usb-storage,drive=stick");
    terminal.press("Enter Enter").shows(&["nullproof  3 disks"]).press("q");
    terminal.shows(&["now on the stick"]);
    machine.power_off_from_the_menu();
    scratch.ok(&format!(
        "mcopy -s -i {} '::from-memory-*/reports' ::state .",
        data_partition(&scratch)
    ));
    let check = "nullproof check reports/*.pdf --signers state/allowed_signers --json";
    let checked = scratch.run(check).json();
    assert_eq!([&checked["checks"], &checked["verdict"]], ["ok", "inconclusive"]);
    scratch.ok("pdftotext reports/*.pdf -").says("NVME-1");
}

#[test]
fn a_locked_opal_drive_is_reverted_with_a_scanned_psid() {
    let Some(scratch) = workshop() else { return };
    let locked = Spec { state: State::Locked, ..Spec::new("OPAL-1", 512) };
    let shelf = Shelf::serve(&scratch.path("scsi.sock"), vec![vec![locked]]);
    let memory = "-M q35,memory-backend=m -object memory-backend-memfd,id=m,size=1024M,share=on";
    let adapter = format!("{VHOST},indirect_desc=off,event_idx=off");
    let machine = Machine::start(&scratch, &[memory, KERNEL, STICK, &adapter]);
    let terminal = &machine.terminal;
    terminal.shows(&[ASKS_THE_TIME]).press("Enter").shows(&["nullproof  4 disks"]);
    terminal.shows(&["OPAL-1", "locked"]);
    // The title and the heading come before the first disk.
    let row = terminal.screen().lines().position(|line| line.contains("OPAL-1")).unwrap() - 2;
    terminal.press(&format!("Home {}", "Down ".repeat(row))).shows(&["Press P"]);
    terminal.press(&format!("P {PSID} Enter")).shows(&["Ready for a PSID revert"]);
    terminal.press("Space").erase("erase 1 disk").shows(&["1 passed"]).press("q");
    terminal.shows(&["s: a shell"]).press("s Enter").shows(&["/stick #"]);
    terminal.press("'echo tpm=$(cat /sys/module/libata/parameters/allow_tpm); exit' Enter");
    terminal.shows(&["tpm=1"]).wait_until("the menu", |screen| screen.trim_end().ends_with('>'));
    machine.power_off_from_the_menu();

    let drive = shelf.unit("OPAL-1");
    assert!(drive.opal.tries == 1 && drive.medium.iter().all(|&byte| byte == 0));
    let text = certificates(&scratch, "", 1);
    assert!(text.contains("OPAL-1") && text.contains("PSID revert"), "{text}");
    scratch.run(&format!("grep -q {PSID} stick")).exits(1);
}

#[test]
fn an_unattended_run_from_the_network_erases_only_the_serials_named() {
    let Some(scratch) = workshop() else { return };
    put_on_stick(&scratch, "options.txt", "--method overwrite\r\n");
    put_on_stick(&scratch, "manifest.csv", "serial\nAHCI-1\nELSEWHERE\n");
    put_on_stick(&scratch, "unattended.txt", "");
    let manual = include_str!("../../../../docs/guides/live-image.md");
    let script = manual.split("```\n").find(|block| block.starts_with("#!ipxe")).unwrap();
    scratch.ok("mkdir served && cp built/vmlinuz built/initrd.img served");
    scratch.write("served/boot.ipxe", script.replace("quiet", "quiet console=ttyS0,115200"));
    let machine = Machine::start(&scratch, &[BIOS, NETWORK, STICK, "-device nvme,serial=EMPTY"]);
    machine.terminal.shows(&["Loading drivers"]);
    machine.terminal.shows(&["will be ERASED in 30 seconds"]).shows(&["The clock says"]);
    machine.terminal.shows(&["has ended, with exit code 0"]);
    machine.terminal.shows(&["NOT SEEN: The NVMe drive"]).shows(&["MAY STILL HOLD DATA"]);
    machine.power_off_from_the_menu();
    assert!(scratch.is_all_zeros("ahci") && scratch.read("nvme").starts_with(MARKER));
    assert!(certificates(&scratch, "", 1).contains("AHCI-1"));
}

#[test]
fn nothing_is_erased_unattended_without_one_writable_stick() {
    let Some(scratch) = workshop() else { return };
    put_on_stick(&scratch, "manifest.csv", MANIFEST);
    put_on_stick(&scratch, "unattended.txt", "");
    scratch.ok("cp stick second && cp stick stick.before");
    let read_only = STICK.replace("filename=stick", "filename=stick,read-only=on");
    let machine = Machine::start(&scratch, &[BIOS, KERNEL, &read_only]);
    let terminal = &machine.terminal;
    terminal.shows(&["No unattended run: the stick cannot be written to"]).shows(&["look again"]);
    machine.monitor("drive_add 0 if=none,id=second,format=raw,file=second");
    machine.monitor("device_add usb-storage,drive=second");
    terminal.press("Enter Enter").shows(&["2 USB disks hold this image"]).press("continue Enter");
    terminal.shows(&[ASKS_THE_TIME]).press("Enter").shows(&["nullproof  3 disks"]).press("q");
    machine.power_off_from_the_menu();
    scratch.ok("cmp second stick.before");
    assert!(scratch.read("ahci").starts_with(MARKER) && scratch.read("nvme").starts_with(MARKER));
}

#[test]
fn a_copy_that_is_not_on_usb_is_the_stick_only_if_the_user_says_so() {
    let Some(scratch) = workshop() else { return };
    let inside = "-drive if=none,id=c,format=raw,file=stick -device ide-hd,bus=ide.3,drive=c";
    let machine = Machine::start(&scratch, &[BIOS, KERNEL, inside]);
    let terminal = &machine.terminal;
    terminal.shows(&["is not on USB"]).press("no Enter").shows(&["look again"]);
    scratch.ok("cmp stick built/nullproof.iso");
    terminal.press("Enter yes Enter").shows(&[ASKS_THE_TIME]).press("Enter");
    terminal.shows(&["nullproof  3 disks"]).shows(&["NVME-1", "nvme-format"]).press("Home Space");
    terminal.erase("erase 1 disk").shows(&["1 passed"]).press("q");
    machine.power_off_from_the_menu();
    assert!(certificates(&scratch, "", 1).contains("NVME-1"));
}

#[test]
fn there_is_a_network_only_for_an_upload_and_that_keeps_the_reports() {
    let Some(scratch) = workshop() else { return };
    needs!("lighttpd");
    let port = free_port();
    let _server = webdav(&scratch, port, "");
    // The guest reaches that server and nothing else. Each packet goes on record.
    let card = format!(
        "-netdev 'user,id=net,restrict=on,ipv6=off,guestfwd=tcp:10.0.2.100:80-cmd:socat - tcp:127.0.0.1:{port}' \
         -device e1000,netdev=net,romfile= -object filter-dump,id=dump,netdev=net,file=packets"
    );
    const PCAP_HEADER_BYTES: usize = 24;

    let machine = Machine::start(&scratch, &[BIOS, KERNEL, &card]);
    machine.terminal.shows(&["REPORTS CANNOT BE KEPT"]).press("continue Enter");
    machine.terminal.shows(&[ASKS_THE_TIME]).press("Enter").shows(&["NVME-1"]).press("q");
    machine.power_off_from_the_menu();
    assert_eq!(scratch.read("packets").len(), PCAP_HEADER_BYTES);
    scratch.ok("rm -f tty.sock monitor.sock tmux.sock exit");

    let kernel = KERNEL.replace("quiet", "quiet nullproof.upload-url=http://10.0.2.100/bench");
    let machine = Machine::start(&scratch, &[BIOS, &kernel, &card]);
    let terminal = &machine.terminal;
    terminal.shows(&["until they have been uploaded"]).shows(&[ASKS_THE_TIME]).press("Enter");
    terminal.shows(&["NVME-1", "nvme-format"]).press("Home Space");
    terminal.erase("erase 1 disk").shows(&["1 passed"]).press("q");
    // It would ask first if a report were only in memory.
    machine.power_off_from_the_menu();
    scratch.run("nullproof check dav/bench/*.json").says("ok      signature");
    scratch.ok("pdftotext dav/bench/*.pdf -").says("NVME-1");
}
