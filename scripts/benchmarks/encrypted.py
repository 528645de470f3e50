"""Rows for encrypted disks, and for a tenant whose neighbour is erased."""

import os
import shlex
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from harness import GIB, MIB, OURS, Bench, fio, image, run, seconds
from serving import noise, running, small_requests, thousand_iops
from table import row

SECRET = "--object secret,id=s,data=benchmark"


@contextmanager
def server(folder: Path) -> Iterator[str]:
    """Gives the flag that reaches it."""
    sockets = f"--socket {folder}/nbd.sock --control {folder}/ctl.sock"
    with running(
        f"nullproof serve {sockets} --key-dir {folder}/keys", folder / "ctl.sock"
    ):
        yield f"--control {folder}/ctl.sock"


def uri(folder: Path, name: str) -> str:
    return f"nbd+unix:///{name}?socket={folder}/nbd.sock"


def large_reads(uri: str) -> float:
    how = "--rw=read --bs=1M --iodepth=8 --size=1G --time_based --runtime=1500ms"
    return float(fio(f"--ioengine=nbd --uri={uri} {how}")["read"]["bw_bytes"]) / 1e9


def serving(bench: Bench) -> None:
    folder, source = bench.memory, noise(bench, "source")
    luks, socket = folder / "disk.luks", folder / "luks.sock"
    run(f"qemu-img create -q {SECRET} -f luks -o key-secret=s,iter-time=10 {luks} 1G")
    options = f"--image-opts driver=luks,key-secret=s,file.filename={luks}"
    peer = f"qemu-nbd {SECRET} {options} --persistent --shared 0 --socket {socket}"
    with server(folder) as control, running(peer, socket):
        run(f"nullproof create {control} vm={folder}/vm.img --size 1G --encrypt")
        uris = {
            OURS: uri(folder, "vm"),
            "qemu-nbd, LUKS": f"nbd+unix:///?socket={socket}",
        }
        for each in uris.values():
            run(f"nbdcopy {source} {each}")
        for work, unit, measure in [
            ("random reads", "k IOPS", partial(thousand_iops, "read", "--iodepth=32")),
            (
                "random writes",
                "k IOPS",
                partial(thousand_iops, "write", "--iodepth=32"),
            ),
            ("reads of 1 MiB", "GB/s", partial(large_reads)),
        ]:
            figures = bench.in_turn(
                {name: partial(measure, it) for name, it in uris.items()}
            )
            row(
                f"Served encrypted disk, {work} from fio",
                unit,
                figures,
                "qemu-nbd, LUKS",
                "≥ 2",
            )


def key_erase(bench: Bench) -> None:
    def erase(method: str) -> float:
        run(f"nullproof create {control} vm={disk} --size 1T --encrypt")
        how = "--rw=write --bs=1M --iodepth=8 --size=4G --end_fsync=1"
        fio(f"--ioengine=nbd --uri={uri(bench.disk, 'vm')} {how}")
        took = seconds(f"nullproof erase {control} vm --yes --remove --method {method}")
        for path in bench.disk.glob("vm.img*"):
            path.unlink()
        return took

    disk = bench.disk / "vm.img"
    with server(bench.disk) as control:
        times = bench.in_turn(
            {
                OURS: partial(erase, "disk-key"),
                "our overwrite": partial(erase, "overwrite"),
            }
        )
    row("`disk-key` on 1 TiB that holds 4 GiB", "s", times, "our overwrite", "≤ 0.2")


def neighbour(bench: Bench) -> None:
    """Both images lie on one disk. The tenant reads its own, one request at a time."""

    def microseconds() -> float:
        options = "--iodepth=1 --lat_percentiles=1 --runtime=4s"
        result = small_requests("read", options, uri(bench.disk, "tenant"))
        return float(result["lat_ns"]["percentile"]["99.000000"]) / 1e3

    def beside_an_erase() -> float:
        """The erase writes for 2.7 s, and then reads back for as long."""
        line = f"nullproof erase {control} other --yes --rate 200M"
        with subprocess.Popen(
            shlex.split(line), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as erase:
            time.sleep(0.2)
            measured = microseconds()
            if erase.poll() is not None or erase.wait() != 0:
                raise SystemExit(
                    "the erase did not outlast the tenant's reads, or failed"
                )
        return measured

    with server(bench.disk) as control:
        for name, size in [("tenant", GIB), ("other", 512 * MIB)]:
            path = image(bench.disk / name, size, os.urandom(MIB))
            run(f"nullproof add {control} {name}={path}")
        run(f"nbdcopy {uri(bench.disk, 'tenant')} null:")
        figures = bench.in_turn({OURS: beside_an_erase, "undisturbed": microseconds})
    work = "A tenant's p99 while a neighbour is erased at `--rate 200M`"
    row(work, "µs", figures, "undisturbed", "≤ 2")
