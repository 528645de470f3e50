"""Usage: pack_ex01.py DISK NAME. Writes NAME.Ex01 and NAME.Ex02.

The chunks are aligned and have no checksums, and there is no stored hash. The suite can therefore
change a sector beneath the file system, as in any other kind of disk. No imager offers that.
"""

import struct
import sys
import zlib
from pathlib import Path

CHUNK, IN_SEGMENT, BLOCK = 32768, 64, 4096
DEVICE, CASE, SECTORS, TABLE, NEXT, DONE = 1, 2, 3, 4, 13, 15


def summed(body: bytes) -> bytes:
    return body + struct.pack("<I", zlib.adler32(body))


def values(**pairs: int) -> bytes:
    lines = ["1", "main", "\t".join(pairs), "\t".join(map(str, pairs.values())), "", ""]
    return zlib.compress("\n".join(lines).encode("utf-16"))


def segment(disk: bytes, number: int) -> bytearray:
    file = bytearray(b"EVF2\r\n\x81\0" + struct.pack("<BBHI16x", 2, 1, 1, number))
    before = 0

    def add(kind: int, body: bytes) -> None:
        nonlocal before
        body += bytes(-len(body) % 16)
        descriptor = summed(struct.pack("<IIQQII28x", kind, 0, before, len(body), 64, 0))
        before = len(file) + len(body)
        file.extend(body + descriptor)

    first = (number - 1) * IN_SEGMENT
    data = disk[first * CHUNK :][: IN_SEGMENT * CHUNK]
    add(DEVICE, values(ts=len(disk) // 512, bp=512))
    add(CASE, values(tb=len(disk) // CHUNK, sb=CHUNK // 512))
    add(SECTORS, bytes(BLOCK - len(file)) + data)
    offsets = range(BLOCK, BLOCK + len(data), CHUNK)
    entries = b"".join(struct.pack("<QII", offset, CHUNK, 0) for offset in offsets)
    add(TABLE, summed(struct.pack("<QI4x", first, len(offsets))) + bytes(12) + summed(entries))
    add(NEXT if number == 1 else DONE, b"")
    return file


for count in (1, 2):
    Path(f"{sys.argv[2]}.Ex0{count}").write_bytes(segment(Path(sys.argv[1]).read_bytes(), count))
