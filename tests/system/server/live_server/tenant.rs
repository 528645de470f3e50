//! The life of a tenant's disk as `docs/tenants.md` tells it, with libvirt and QEMU.

use super::{ADD, REMOVE};
use crate::support::{Process, Scratch, wait_for};

const GUIDE: &str = include_str!("../../../../docs/tenants.md");
/// A session daemon, which root cannot have. It keeps all its files in the scratch folder.
const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups env -i PATH=\"$PATH\" \
    HOME=$PWD/home XDG_RUNTIME_DIR=$PWD/home LIBVIRT_AUTOSTART=0 LIBVIRT_DRIVER_DIR=$PWD/drivers";

/// Has the BIOS copy this sector to the next one, then halts.
fn boot_sector() -> Vec<u8> {
    // xor ax,ax; mov es,ax; mov ax,0x301; mov bx,0x7c00; mov cx,2; xor dh,dh; int 0x13; hlt; jmp
    let mut sector = hex::decode("31c08ec0b80103bb007cb9020030f6cd13f4ebfd").unwrap();
    sector.extend(b"TENANT-DATA");
    sector.resize(510, 0);
    [sector, vec![0x55, 0xAA]].concat()
}

/// The guide's own `<disk>` element.
fn disk_element(scratch: &Scratch, name: &str) -> String {
    let element = GUIDE.split("```xml").nth(1).unwrap().split("```").next().unwrap();
    let socket = scratch.path("nbd.sock");
    element.replace("NAME", name).replace("/run/nullproof/nbd.sock", socket.to_str().unwrap())
}

struct Libvirt<'a> {
    scratch: &'a Scratch,
    _daemon: Process,
}

impl<'a> Libvirt<'a> {
    /// With the QEMU driver alone: the others would look at the host's devices and networks.
    fn start(scratch: &'a Scratch) -> Self {
        scratch.ok("mkdir -p drivers home/.config/libvirt && chmod 755 . &&
             ln -s /usr/lib/*/libvirt/connection-driver/libvirt_driver_qemu.so drivers &&
             echo 'stdio_handler = \"file\"' >home/.config/libvirt/qemu.conf && chown -R 65534 home");
        let _daemon = scratch.spawn(&format!("{AS_NOBODY} libvirtd 2>libvirtd.log"));
        wait_for("libvirtd", || scratch.path("home/libvirt/libvirt-sock").exists());
        Self { scratch, _daemon }
    }

    fn virsh(&self, arguments: &str) -> crate::support::Ran {
        self.scratch.run(&format!("{AS_NOBODY} virsh -c qemu:///session {arguments}"))
    }
}

impl Drop for Libvirt<'_> {
    fn drop(&mut self) {
        self.virsh("destroy tenant");
    }
}

fn serve(scratch: &Scratch) -> Process {
    let server = scratch.serve("");
    scratch.ok("chgrp 65534 nbd.sock && chmod 660 nbd.sock");
    server
}

#[test]
fn libvirt_boots_plugs_and_unplugs_served_disks_and_the_erase_is_certified() {
    needs!("root", "libvirtd", "virsh", "qemu-system-x86_64", "qemu-img", "setpriv", "curl");
    let scratch = Scratch::new();
    scratch.write("boot.img", boot_sector());
    scratch.ok("truncate -s 4M boot.img data.img && qemu-img convert -O qcow2 boot.img boot.qcow2");
    let server = serve(&scratch);
    scratch.ok(&format!("{ADD} boot-1=boot.qcow2 --format qcow2 && {ADD} data-1=data.img"));
    let domain = format!(
        "<domain type='qemu'><name>tenant</name><memory unit='MiB'>32</memory>
         <os><type arch='x86_64' machine='pc'>hvm</type></os>
         <devices>{}<controller type='scsi' model='virtio-scsi'/></devices></domain>",
        disk_element(&scratch, "boot-1")
    );
    scratch.write("domain.xml", domain);
    let on_scsi =
        disk_element(&scratch, "data-1").replace("'vda' bus='virtio'", "'sda' bus='scsi'");
    scratch.write("disk.xml", on_scsi);
    let libvirt = Libvirt::start(&scratch);
    libvirt.virsh("create domain.xml").exits(0);
    let copies = || scratch.run("grep -ao TENANT-DATA boot.qcow2").stdout.lines().count();
    wait_for("the guest's write", || copies() == 2);

    let clients = |name: &str| {
        scratch.http("GET", &format!("/v1/disks/{name}"), "").1["clients"].as_array().unwrap().len()
    };
    let erase =
        |name: &str| format!("nullproof erase --control ctl.sock {name} --yes --report r.json");
    let write = "qemu-monitor-command tenant --hmp 'qemu-io -d scsi0-0-0-0 \"write -P 7 0 4k\"'";
    libvirt.virsh("attach-device tenant disk.xml --live").exits(0);
    scratch.run(&erase("data-1")).exits(3).says("attached client");
    scratch.ok(&format!("{} --detach", erase("data-1")));
    libvirt.virsh(write).exits(0);
    assert!(scratch.is_all_zeros("data.img"));

    // This is why a name must not be used twice: the machine that was cut off comes back.
    drop(server);
    let _server = serve(&scratch);
    wait_for("QEMU to reconnect", || {
        libvirt.virsh(write).code == Some(0) && scratch.read("data.img")[0] == 7
    });

    libvirt.virsh("detach-device tenant disk.xml --live").exits(0);
    wait_for("the unplugging", || clients("data-1") == 0);
    libvirt.virsh("destroy tenant").exits(0);
    for name in ["data-1", "boot-1"] {
        scratch.ok(&format!("{} && nullproof render r.json --output {name}.pdf", erase(name)));
        scratch.ok(&format!("{REMOVE} {name}"));
    }
    assert!(copies() == 0 && scratch.is_all_zeros("data.img"));
    scratch.ok(&format!("qemu-img check boot.qcow2 && {ADD} boot-2=boot.qcow2 --format qcow2"));
}
