//! The life of a tenant's disk as `docs/guides/tenants.md` tells it, with libvirt and QEMU.

use super::ADD;
use crate::support::{Process, Scratch, wait_for};

const SERVER: &str = "--socket-group 65534 --key-dir keys";
const GUIDE: &str = include_str!("../../../../docs/guides/tenants.md");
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
    element.replace("NAME", name).replace("/run/nullproof/", scratch.path("").to_str().unwrap())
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

#[test]
fn libvirt_boots_plugs_and_unplugs_served_disks_and_the_erase_is_certified() {
    needs!("root", "libvirtd", "virsh", "qemu-system-x86_64", "qemu-img", "setpriv", "nbdcopy");
    let scratch = Scratch::new();
    scratch.write("sector", boot_sector());
    let server = scratch.serve(SERVER);
    scratch.ok(&format!(
        "nullproof create --control ctl.sock boot-1=boot.img --size 4M --encrypt --socket boot-1.sock &&
         nbdcopy sector 'nbd+unix:///?socket=boot-1.sock' && qemu-img create -qf qcow2 data.qcow2 4M &&
         {ADD} data-1=data.qcow2 --format qcow2 --socket data-1.sock"
    ));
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
    let copies =
        |read: &str| scratch.run(&format!("{read} | grep -ao TENANT-DATA")).stdout.lines().count();
    wait_for("the guest's write", || copies("nbdcopy 'nbd+unix:///?socket=boot-1.sock' -") == 2);
    assert_eq!(copies("cat boot.img"), 0);

    let erase = |name: &str| {
        format!("nullproof erase --control ctl.sock {name} --yes --remove --report r.json")
    };
    let write = "qemu-monitor-command tenant --hmp 'qemu-io -d scsi0-0-0-0 \"write -P 7 0 4k\"'";
    let has_write = || scratch.read("data.qcow2").chunks(512).any(|it| it == [7; 512]);
    libvirt.virsh("attach-device tenant disk.xml --live").exits(0);
    drop(server);
    let server = scratch.serve(SERVER);
    wait_for("QEMU to reconnect", || libvirt.virsh(write).code == Some(0) && has_write());

    // The machine that was cut off finds no way back, also after a restart.
    scratch.run(&erase("data-1")).exits(3).says("attached client");
    scratch.ok(&format!("{} --detach", erase("data-1")));
    scratch.ok(&format!(
        "{ADD} data-2=data.qcow2 --format qcow2 --require-erased --socket data-2.sock"
    ));
    libvirt.virsh(write).exits(0);
    drop(server);
    let _server = scratch.serve(SERVER);
    libvirt.virsh(write).exits(0);
    assert!(!has_write() && !scratch.path("data-1.sock").exists());

    libvirt.virsh("detach-device tenant disk.xml --live").exits(0);
    libvirt.virsh("destroy tenant").exits(0);
    scratch.ok(&format!("{} && nullproof render r.json --output boot.pdf", erase("boot-1")));
    assert!(
        scratch.json("r.json")["erase"]["method"] == "disk-key" && scratch.is_all_zeros("boot.img")
    );
    scratch.ok(&format!("{ADD} boot-2=boot.img --require-erased && qemu-img check -U data.qcow2"));
}
