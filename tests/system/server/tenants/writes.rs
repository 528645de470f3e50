//! No acknowledged write is lost or undone.

use std::io::Write;

use super::kill;
use crate::server::nbd::client::{Client, FLUSH, TRIM, WRITE, request};
use crate::support::{MIB, Mount, Scratch, wait_for};

#[test]
fn after_a_kill_a_write_is_there_or_the_next_flush_fails() {
    needs!("qemu-img");
    for (format, flushes, told) in [("raw", false, 0), ("qcow2", false, 5), ("qcow2", true, 0)] {
        let scratch = Scratch::new();
        scratch.ok(&format!("qemu-img create -qf {format} vm 4M"));
        let server = scratch.serve(&format!("vm --format {format}"));
        let mut client = Client::attached(&scratch, "vm");
        assert_eq!(client.ask(WRITE, 0, MIB, 3, b"new").unwrap(), 0);
        if flushes {
            assert_eq!(Client::attached(&scratch, "vm").ask(FLUSH, 0, 0, 0, &[]).unwrap(), 0);
        }
        kill(server);
        // A restart with no client between does not forget it.
        drop(scratch.serve(&format!("vm --format {format}")));
        let _server = scratch.serve(&format!("vm --format {format}"));
        let mut client = Client::attached(&scratch, "vm");
        assert_eq!([(); 2].map(|()| client.ask(FLUSH, 0, 0, 0, &[]).unwrap()), [told, 0]);
        assert!(told != 0 || client.read(MIB, 3).unwrap() == b"new");
    }
}

#[test]
fn closing_a_fuse_file_saves_a_qcow2_images_tables() {
    needs!("root", "qemu-img");
    let scratch = Scratch::new();
    scratch.marked_image("plain", MIB);
    scratch.ok("qemu-img create -qf qcow2 vm 1M");
    let _mount = Mount(scratch.path("mnt"));
    let server = scratch.serve("vm --format qcow2 --fuse mnt");
    scratch.ok("dd if=plain of=mnt/vm/disk bs=64k conv=notrunc");
    scratch.ok("qemu-img map -U vm && ! qemu-io -c 'write 0 512' vm");
    kill(server);
    scratch.ok("qemu-img compare -f raw -F qcow2 plain vm");
}

#[test]
fn a_stalled_write_of_a_closed_connection_lands_before_a_later_one() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", MIB);
    let _remote = scratch.nbd_server(
        "nbdkit -f -U s -P ready eval thread_model='echo parallel' get_size='echo 1M' flush=: \
         pread='dd if=d.img skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none' \
         pwrite='mkdir stalled 2>/dev/null && sleep 1; \
         dd of=d.img seek=$4 oflag=seek_bytes conv=notrunc status=none; echo >>landed'",
    );
    let _server = scratch.serve("vm='nbd+unix:///?socket=s'");
    let mut gone = Client::attached(&scratch, "vm");
    gone.0.write_all(&[request(WRITE, 0, 0, 512), vec![1; 512]].concat()).unwrap();
    wait_for("the stall", || scratch.path("stalled").exists());
    drop(gone);
    assert_eq!(Client::attached(&scratch, "vm").ask(WRITE, 0, 0, 512, &[2; 512]).unwrap(), 0);
    wait_for("both writes", || scratch.holds("landed", "\n\n"));
    assert_eq!(scratch.read("d.img")[..512], [2; 512]);
}

#[test]
fn a_trim_takes_no_room() {
    needs!("root", "losetup", "qemu-img");
    let scratch = Scratch::new();
    scratch.ok("truncate -s 16M raw loop && qemu-img create -qf qcow2 qcow2 16M");
    scratch.ok("qemu-img create -qf vmdk vmdk 16M");
    let device = scratch.attach("loop", "");
    let formats = "--format qcow2=qcow2 --format vmdk=vmdk";
    let server = scratch.serve(&format!("raw qcow2 vmdk loop={device} {formats}"));
    for name in ["raw", "qcow2", "vmdk", "loop"] {
        let mut client = Client::attached(&scratch, name);
        assert_eq!(client.ask(TRIM, 0, 0, 16 << 20, &[]).unwrap(), 0, "{name}");
        assert_eq!(client.ask(FLUSH, 0, 0, 0, &[]).unwrap(), 0);
    }
    drop(server);
    scratch.ok("test $(du -kc raw qcow2 vmdk loop | tail -1 | cut -f1) -lt 1024");
}

#[test]
fn a_loss_in_qemu_is_told_too_and_a_reader_does_not_use_that_up() {
    needs!("qemu-img", "qemu-nbd");
    for (format, options) in [("qcow2", "-o extended_l2=on"), ("parallels", "")] {
        let scratch = Scratch::new();
        scratch.ok(&format!("qemu-img create -qf {format} {options} vm 4M"));
        let server = scratch.serve(&format!("vm --format {format}"));
        let mut client = Client::attached(&scratch, "vm");
        assert_eq!(client.ask(WRITE, 0, MIB, 3, b"new").unwrap(), 0);
        scratch.ok(&format!("kill -9 $(cat /proc/{}/task/*/children)", server.0.id()));
        kill(server);
        let _server = scratch.serve(&format!("vm --format {format}"));
        let mut reader = Client::attached(&scratch, "vm");
        reader.read(0, 512).unwrap();
        assert_eq!(reader.ask(FLUSH, 0, 0, 0, &[]).unwrap(), 5);
        let mut client = Client::attached(&scratch, "vm");
        assert_eq!([(); 2].map(|()| client.ask(FLUSH, 0, 0, 0, &[]).unwrap()), [5, 0]);
    }
}
