//! A PC that starts from the live image, with the disks that it is to erase or to leave alone.

use std::sync::OnceLock;

use crate::guest::machine::EMULATOR;
use crate::host::bench::tmux::Terminal;
use crate::support::{MIB, NULLPROOF, Process, Scratch, have, runs_slow_tests, wait_for};

const BUILT: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/live");

pub const BIOS: &str = "-M q35";
/// With Secure Boot on, and Microsoft's keys.
pub const UEFI: &str = "-M q35,smm=on -global driver=cfi.pflash01,property=secure,value=on \
    -drive if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.ms.fd \
    -drive if=pflash,format=raw,snapshot=on,file=/usr/share/OVMF/OVMF_VARS_4M.ms.fd";
pub const STICK: &str = "-blockdev file,node-name=stick,filename=stick \
    -device usb-storage,id=usb,drive=stick,removable=on,bootindex=1";
pub const CD: &str = "-drive if=none,id=cd,media=cdrom,format=raw,file=stick \
    -device ide-cd,bus=ide.2,drive=cd,bootindex=1";
/// QEMU's own DHCP and TFTP servers, with no way out of the guest.
pub const NETWORK: &str = "-netdev user,id=net,restrict=on,tftp=served,bootfile=boot.ipxe \
    -device e1000,netdev=net,bootindex=0";
/// The quickest start, for tests of what comes after it.
pub const KERNEL: &str =
    "-kernel built/vmlinuz -initrd built/initrd.img -append 'quiet console=ttyS0'";
const DISKS: &str = "\
    -drive if=none,id=a,format=raw,file=ahci -device ide-hd,bus=ide.0,drive=a,serial=AHCI-1 \
    -drive if=none,id=b,format=raw,file=bystander -device ide-hd,bus=ide.1,drive=b,serial=KEEP-1 \
    -drive if=none,id=n,format=raw,file=nvme -device nvme,drive=n,serial=NVME-1";

/// Swap, a FAT volume with the stick's label, and an ext4 whose journal any mount would replay.
const TEMPT_AUTOMOUNTERS: &str = "truncate -s 32M bystander && truncate -s 8M swap fat ext4 \
    && printf 'label: gpt\\n2048,8M,S\\n,8M,U\\n,8M,H\\n' | sfdisk -q bystander \
    && mkswap -q swap && mkfs.fat -n NULLPROOF fat && mke2fs -q -t ext4 ext4 \
    && debugfs -w -R 'feature needs_recovery' ext4 \
    && cat swap fat ext4 | dd of=bystander bs=1M seek=1 conv=notrunc";

/// A folder with a fresh `stick` and the disks, or `None` if the test is skipped.
pub fn workshop() -> Option<Scratch> {
    static ONCE: OnceLock<()> = OnceLock::new();
    let needs = ["root", "qemu-system-x86_64", "mmdebstrap", "mcopy", "tmux", "socat", "pdftotext"];
    if !runs_slow_tests() || !have(&needs) {
        return None;
    }
    let scratch = Scratch::new();
    ONCE.get_or_init(|| {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/live-image");
        scratch.ok(&format!("'{script}' --program '{NULLPROOF}' --output '{BUILT}' --room 40"));
    });
    scratch.ok(&format!("ln -s '{BUILT}' built && cp built/nullproof.iso stick"));
    scratch.ok(&format!("{TEMPT_AUTOMOUNTERS} && cp bystander bystander.before"));
    ["ahci", "nvme"].into_iter().for_each(|name| scratch.marked_image(name, 2 * MIB));
    Some(scratch)
}

/// The stick's FAT partition, as mtools names it.
pub fn data_partition(scratch: &Scratch) -> String {
    let table = scratch.ok("sfdisk --json stick").json();
    format!("stick@@{}", table["partitiontable"]["partitions"][2]["start"].as_u64().unwrap() * 512)
}

pub fn put_on_stick(scratch: &Scratch, name: &str, contents: &str) {
    scratch.write(name, contents);
    scratch.ok(&format!("mcopy -i {} {name} ::", data_partition(scratch)));
}

pub struct Machine<'a> {
    scratch: &'a Scratch,
    /// The first serial line.
    pub terminal: Terminal<'a>,
    qemu: Process,
}

impl<'a> Machine<'a> {
    pub fn start(scratch: &'a Scratch, parts: &[&str]) -> Self {
        let mut qemu = scratch.spawn(&format!(
            "{EMULATOR} -m 1024 -nodefaults -no-reboot -display none -vga std \
             -device qemu-xhci -device usb-kbd -monitor unix:monitor.sock,server,nowait \
             -serial unix:tty.sock,server {DISKS} {} 2>qemu.log",
            parts.join(" ")
        ));
        wait_for("QEMU", || {
            assert!(qemu.is_running(), "{}", scratch.run("cat qemu.log").stdout);
            scratch.path("tty.sock").exists()
        });
        let terminal = Terminal::open(scratch, "socat -,raw,echo=0 unix-connect:tty.sock,retry=9");
        Self { scratch, terminal, qemu }
    }

    pub fn choose_the_serial_line(&self) -> &Terminal<'a> {
        self.terminal.shows(&["on the first serial line"]).press("s").shows(&["Loading"]);
        self.terminal.shows(&["Loading drivers"])
    }

    pub fn monitor(&self, command: &str) {
        self.scratch
            .ok(&format!("echo '{command}' | timeout 20 socat - unix-connect:monitor.sock"));
    }

    /// Waits for a text on the display, which a BIOS leaves in text mode.
    #[track_caller]
    pub fn displays(&self, text: &str) {
        wait_for(text, || {
            std::thread::sleep(std::time::Duration::from_millis(500));
            self.monitor("pmemsave 0xb8000 32768 display");
            let cells = self.scratch.read("display");
            cells.iter().step_by(2).map(|&byte| char::from(byte)).collect::<String>().contains(text)
        });
    }

    /// Types a line on the USB keyboard.
    pub fn type_line(&self, line: &str) {
        line.chars().for_each(|key| self.monitor(&format!("sendkey {key}")));
        self.monitor("sendkey ret");
    }

    pub fn power_off_from_the_menu(mut self) {
        self.terminal.shows(&["p: power off"]).press("p Enter");
        assert_eq!(self.qemu.wait(), Some(0));
        self.scratch.ok("cmp bystander bystander.before");
    }
}
