"""A QEMU guest that stands for a node. Its only disks are images in its folder."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from processes import Process, run, running
from rig import DATA, NULLPROOF

# Where the guest finds the ports of 127.0.0.1 that are forwarded to it.
HOST = "10.0.2.9"
MAC = "52:54:00:00:00:{:02x}"
AGENT_PORT = 9999
KERNEL_PARAMETERS = (
    "console=ttyS0 loglevel=4 panic=-1 mitigations=off no_timer_check cryptomgr.notests "
    "scsi_mod.scan=sync net.ifnames=0 "
    # The conductor reaches the agent through a forwarded port.
    "ipa-advertise-host=127.0.0.1 "
    # The agent would wait a minute for a disk that is large enough to deploy to.
    "ipa-disk-wait-attempts=1"
)
# Without maxcpus, QEMU 7.2 leaves out the guest's memory barriers, and loses NVMe requests.
QEMU = (
    "qemu-system-x86_64 -accel tcg -smp 1,maxcpus=2 "
    "-M q35,memory-backend=m -m 1G -nodefaults -no-reboot "
    "-display none -object memory-backend-memfd,id=m,size=1G,share=on -serial stdio"
)
# QEMU's NVMe Format asks its image for zeros. This NBD server says yes, and writes none.
KEEPS_DATA = (
    "get_size=stat -c %s {0}",
    "pread=dd if={0} skip=$4 count=$3 iflag=skip_bytes,count_bytes bs=1M status=none",
    "pwrite=dd of={0} seek=$4 oflag=seek_bytes conv=notrunc bs=1M status=none",
    "flush=true",
    "zero=true",
)


@dataclass(frozen=True)
class Boot:
    kernel: Path
    ramdisk: Path
    parameters: str


class Machine:
    def __init__(self, folder: Path, number: int) -> None:
        folder.mkdir()
        self.folder = folder
        self.number = number
        self._devices: list[str] = []
        self._servers: dict[str, list[str]] = {}

    def add_ata_drive(self, name: str, *emulation: str) -> None:
        """Adds nullproof's emulated drive. The host lets a lie stand, for the guest to find."""
        run(NULLPROOF, "emulate", self._image(name), *emulation)
        serve = [NULLPROOF, "serve", name, "--no-quarantine", "--state-dir=state"]
        self._servers[name] = [*serve, f"--vhost-scsi={name}.sock"]
        self._devices += ["-chardev", f"socket,id={name},path={name}.sock"]
        self._devices += ["-device", f"vhost-user-scsi-pci,chardev={name}"]

    def lock(self, name: str, password: str) -> None:
        file = self.folder / "password"
        file.write_text(password)
        run(NULLPROOF, "ata", self.folder / name, "set-password", f"--password-file={file}")

    def has_password(self, name: str) -> bool:
        disk = json.loads(run(NULLPROOF, "inspect", "--json", self.folder / name))
        return bool(disk["security"]["enabled"])

    def add_nvme_drive(self, *namespaces: str, lying: str | None = None) -> None:
        """Adds QEMU's own drive. A Format leaves the namespace named by `lying` as it was."""
        self._devices += ["-device", "nvme-subsys,id=s", "-device", "nvme,serial=NVME,subsys=s"]
        for name in namespaces:
            file = str(self._image(name))
            if name == lying:
                scripts = [script.format(file) for script in KEEPS_DATA]
                self._servers[name] = ["nbdkit", "-f", "-U", f"{name}.sock", "eval", *scripts]
                file = f"nbd:unix:{name}.sock"
            self._devices += ["-drive", f"if=none,id={name},format=raw,file={file}"]
            self._devices += ["-device", f"nvme-ns,drive={name}"]

    def add_plain_disk(self, name: str) -> None:
        """Adds a disk that has no erase of its own. Its serial is its name."""
        self._devices += ["-drive", f"if=none,id={name},format=raw,file={self._image(name)}"]
        self._devices += ["-device", f"virtio-blk-pci,drive={name},serial={name}"]

    def read(self, name: str) -> bytes:
        return (self.folder / name).read_bytes()

    @contextmanager
    def powered_on(self, boot: Boot, host_ports: Sequence[int]) -> Iterator[Process]:
        """The guest can reach only `host_ports`, and the host only its agent."""
        network = [
            f"user,model=virtio-net-pci,mac={MAC.format(self.number)},restrict=on,ipv6=off",
            f"hostfwd=tcp:127.0.0.1:{AGENT_PORT}-:{AGENT_PORT}",
            *(
                f"guestfwd=tcp:{HOST}:{port}-cmd:socat - TCP:127.0.0.1:{port}"
                for port in host_ports
            ),
        ]
        qemu = [*QEMU.split(), "-nic", ",".join(network), *self._devices]
        qemu += ["-kernel", str(boot.kernel), "-initrd", str(boot.ramdisk)]
        with ExitStack() as stack:
            for name, command in self._servers.items():
                server = stack.enter_context(running(command, self.folder / f"{name}.log"))
                server.wait_for("it listened", (self.folder / f"{name}.sock").exists)
            yield stack.enter_context(
                running([*qemu, "-append", boot.parameters], self.folder / "guest.log")
            )

    def _image(self, name: str) -> Path:
        path = self.folder / name
        path.write_bytes(DATA)
        # A tenant leaves partitions, which the kernel and udev then act on.
        run("/sbin/sfdisk", path, text="start=64, size=2048")
        return path
