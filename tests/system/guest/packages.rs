//! What `scripts/package` makes, where it is meant to run: an empty root, and a booted Debian.

use crate::guest::machine::{Guest, System};
use crate::support::{MIB, Ran, Scratch, runs_slow_tests};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
static DEBIAN: System = System::built_by("prepare-systemd", "systemd", "");

/// Runs a script that calls Cargo, without the variables of this run that would make it rebuild.
fn build(scratch: &Scratch, script: &str) -> Ran {
    scratch
        .ok(&format!("unset ${{!CARGO_PKG_*}} ${{!CARGO_MANIFEST_*}}; '{ROOT}'/scripts/{script}"))
}

#[test]
fn the_static_program_runs_in_an_empty_root() {
    needs!("root", "chroot");
    let scratch = Scratch::new();
    scratch.ok("mkdir root");
    build(&scratch, "static-program root/nullproof dev");
    let inside =
        |line: &str| scratch.run(&format!("env -i $(type -p chroot) root /nullproof {line}"));
    inside("demo").exits(0).says("the lying one was caught");
    assert_eq!(scratch.ok("ls -A root").stdout, "nullproof\n");

    scratch.marked_image("root/a.img", MIB);
    inside("erase a.img --yes --report a.pdf").exits(0);
    inside("check a.pdf --signers /var/lib/nullproof/allowed_signers").exits(0);
    inside("history --since 2020-01-01").exits(0).says("passed");

    // A program that obeyed this file would not look in /etc/hosts.
    scratch.ok("mkdir root/etc && echo 'hosts: plugin' >root/etc/nsswitch.conf");
    scratch.write("root/etc/hosts", "127.0.0.1 server\n");
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    inside(&format!("inspect nbd://server:{port}")).exits(3).says("Connection refused");
}

/// The first block of this language in the manual's section on the service.
fn printed(language: &str) -> &'static str {
    let section =
        include_str!("../../../docs/guides/install.md").split_once("## The service").unwrap().1;
    section.split_once(&format!("```{language}\n")).unwrap().1.split_once("```").unwrap().0
}

#[test]
fn the_package_serves_under_systemd_as_the_manual_says() {
    if !runs_slow_tests() || !DEBIAN.can_boot() {
        return;
    }
    needs!("mmdebstrap", "qemu-img");
    let scratch = Scratch::new();
    let deb = build(&scratch, "package --profile dev --output built").stdout;
    scratch.ok(&format!("mkdir given && cp '{}' given/nullproof.deb", deb.trim_end()));
    scratch.ok("grep -q 'LESSER GENERAL PUBLIC' built/*.licences.txt");
    scratch.ok("built/nullproof-*-x86_64 --version && ! readelf -d built/*-x86_64 | grep NEEDED");
    scratch.write("given/manual.sh", printed("sh"));
    scratch.write("given/allow.conf", printed("ini").replace("/dev/sdX", "/dev/vdc"));
    scratch.write("given/ata.conf", "[Service]\nReadWritePaths=/sys/devices\n");
    scratch.ok("qemu-img create -f vmdk given/other.vmdk 4M && tar -cf given.tar -C given .");
    scratch.marked_image("device", MIB);
    let debian = concat!(env!("CARGO_TARGET_TMPDIR"), "/systemd/debian.img");
    let disks = [&format!("'{debian}',snapshot=on"), "given.tar", "device"];
    let disks = disks.map(|file| format!("-drive if=virtio,format=raw,file={file}"));
    let mut guest = Guest::boot_system(&DEBIAN, &scratch, &disks.join(" "));

    guest.ok("tar -xf /dev/vdb && dpkg --install nullproof.deb");
    guest.run("systemctl is-enabled nullproof.socket").says("disabled");
    // The serial is typed once the server has started and can be asked for it.
    guest
        .ok("(until nullproof inspect --control /run/nullproof/control.sock vm --json >disk; \
             do sleep 2; done; grep -om1 'IMG-[0-9A-F]*' disk) 2>/dev/null \
             | script -qec 'bash -e manual.sh' /dev/null")
        .says("export-size: 67108864")
        .says("The chain is whole");
    guest.ok("nullproof check /var/lib/nullproof/reports/*.json \
              --signers /var/lib/nullproof/allowed_signers");

    only_what_is_allowed_can_be_served(&scratch, &mut guest);
    a_failed_start_is_explained_and_can_be_mended(&mut guest);

    let server = guest.ok("systemctl show --property MainPID nullproof").stdout;
    guest
        .ok("dpkg --install nullproof.deb && systemctl show --property MainPID nullproof")
        .says(&server);
    guest.ok("dpkg --purge nullproof && test -s /var/lib/nullproof/signing_key");
    guest.run("systemctl is-active nullproof nullproof.socket nullproof-control.socket").exits(3);
    assert_eq!(guest.ok("find /etc/systemd -type l -name 'nullproof*'").stdout, "");
}

const CONTROL: &str = "--control /run/nullproof/control.sock";

fn only_what_is_allowed_can_be_served(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("install -D -o nobody -m 600 -t /var/lib/libvirt/images other.vmdk");
    let image =
        format!("nullproof add {CONTROL} other=/var/lib/libvirt/images/other.vmdk --format vmdk");
    let device = format!("nullproof add {CONTROL} device=/dev/vdc");
    guest.run(&image).exits(3);
    guest.run(&device).exits(3);
    let may_write_to_sysfs = "nsenter --mount --target $(systemctl show -P MainPID nullproof) \
                              test -w /sys/block/vdc/uevent";
    guest.run(may_write_to_sysfs).exits(1);
    guest.ok("install -D -t /etc/systemd/system/nullproof.service.d allow.conf ata.conf \
              && systemctl daemon-reload && systemctl restart nullproof");
    guest.ok(&format!("{image} && {device} && nullproof erase {CONTROL} device other --yes"));
    assert!(scratch.is_all_zeros("device"));
    guest.ok(may_write_to_sysfs);

    let other = "'nbd+unix:///other?socket=/run/nullproof/nbd.sock'";
    guest.ok(&format!("nbdcopy manual.sh {other} && systemctl stop nullproof"));
    guest.ok("systemctl show --property Result nullproof").says("Result=success");
    guest.ok(&format!("nbdcopy {other} copy && cmp -n 99 manual.sh copy"));
}

fn a_failed_start_is_explained_and_can_be_mended(guest: &mut Guest) {
    let client = "timeout 100 nbdinfo 'nbd+unix:///vm?socket=/run/nullproof/nbd.sock'";
    guest.ok("systemctl stop nullproof && mv /srv/nullproof/vm.img /srv/nullproof/gone");
    // A disk that was served before stops no other, but a mistyped one stops the start.
    guest.run(client).exits(1);
    guest.ok("systemctl is-active nullproof && systemctl stop nullproof");
    guest.ok("mv /srv/nullproof/gone /srv/nullproof/vm.img && cp /etc/default/nullproof right");
    guest.ok("echo NULLPROOF_ARGUMENTS=new=/srv/nullproof/typo.img >/etc/default/nullproof");
    guest.run(client).exits(1);
    guest.ok("systemctl is-failed nullproof.socket");
    guest.ok("journalctl -u nullproof").says("/srv/nullproof/typo.img");
    guest.ok("cp right /etc/default/nullproof && systemctl reset-failed 'nullproof*'");
    guest.ok(&format!("$(grep 'systemctl enable' manual.sh) && {client}"));
}
