"""Runs each row in turn with its peers, and prints medians and ratios as a Markdown table."""

import argparse
import os
import signal
import sys
import tempfile
from pathlib import Path

import accounts
import batches
import encrypted
import history
import reading
import remote
import restart
import serving
import table
from harness import Bench

GROUPS = {
    "verify": reading.verify,
    "loop": reading.loop,
    "tmpfs": reading.tmpfs,
    "digests": reading.digests,
    "sample": reading.sample,
    "erase": reading.erase,
    "passes": reading.passes,
    "random": serving.random_access,
    "copy": serving.copy,
    "latency": serving.latency,
    "cpu": serving.processor_time,
    "images": serving.other_images,
    "encrypted": encrypted.serving,
    "disk-key": encrypted.key_erase,
    "neighbour": encrypted.neighbour,
    "remote-verify": remote.verify,
    "remote-erase": remote.erase,
    "fuse": serving.fuse,
    "memory": reading.memory,
    "disks": reading.many_disks,
    "batch": reading.shared_hashing,
    "batch-size": batches.growth,
    "restart": restart.growth,
    "vm-disks": reading.vm_disks,
    "extents": reading.extents,
    "history": history.listing,
    "account": accounts.closing,
    "residue": reading.residue,
    "clients": serving.many_clients,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--folder", default="/var/tmp", help="on the disk to measure")
    parser.add_argument(
        "--log", type=Path, help="add the results here, then sum up all its sittings"
    )
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    # Unwinding is what detaches loop devices, unmounts and stops servers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    print(table.HEADER)
    for name in options.groups or GROUPS:
        with (
            tempfile.TemporaryDirectory(dir=options.folder) as disk,
            tempfile.TemporaryDirectory(dir="/dev/shm") as memory,
        ):
            os.environ["NULLPROOF_STATE_DIR"] = f"{disk}/state"
            GROUPS[name](Bench(options.runs, Path(disk), Path(memory)))
    if options.log:
        table.add_to_log(options.log)
        print()
        table.print_log(options.log)


if __name__ == "__main__":
    main()
