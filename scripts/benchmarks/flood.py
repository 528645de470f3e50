"""An NBD load that costs little, for servers that are faster than one thread of fio.

fio makes several system calls for each request. This client sends 16 requests in one call and
takes their replies in bulk, with two such groups in flight.
"""

import os
import random
import socket
import struct
import time

from harness import GIB

BLOCK = 4096
GROUP = 16
SECONDS = 1.5
REQUEST_MAGIC = 0x25609513
REPLY = struct.pack(">IIQ", 0x67446698, 0, 0)
FIXED_NEWSTYLE_WITHOUT_ZEROES = 3
OPT_EXPORT_NAME = 1


def connect(uri: str) -> socket.socket:
    server = socket.socket(socket.AF_UNIX)
    server.connect(uri.partition("socket=")[2])
    server.recv(18, socket.MSG_WAITALL)
    server.sendall(
        struct.pack(
            ">I8sII", FIXED_NEWSTYLE_WITHOUT_ZEROES, b"IHAVEOPT", OPT_EXPORT_NAME, 0
        )
    )
    server.recv(10, socket.MSG_WAITALL)
    return server


def groups(writes: bool) -> list[bytes]:
    """Requests at random places of the export's first GiB, made before the clock starts."""
    payload = os.urandom(BLOCK) if writes else b""
    headers = [
        struct.pack(">IHHQQI", REQUEST_MAGIC, 0, writes, cookie, block * BLOCK, BLOCK)
        for cookie, block in enumerate(random.sample(range(GIB // BLOCK), 1 << 15))
    ]
    return [
        b"".join(header + payload for header in headers[start : start + GROUP])
        for start in range(0, len(headers), GROUP)
    ]


def thousand_iops(direction: str, uri: str) -> float:
    writes = direction == "write"
    requests = groups(writes)
    size = len(REPLY) + (0 if writes else BLOCK)
    replies = bytearray(GROUP * size)

    def receive() -> None:
        received = server.recv_into(replies, len(replies), socket.MSG_WAITALL)
        # The last byte of each reply's magic number, and of its error.
        magic, errors = replies[3::size], replies[7::size]
        if received < len(replies) or magic != REPLY[3:4] * GROUP or any(errors):
            raise SystemExit(f"{uri} failed a request")

    with connect(uri) as server:
        sent, started = 1, time.perf_counter()
        server.sendall(requests[0])
        while time.perf_counter() - started < SECONDS:
            server.sendall(requests[sent % len(requests)])
            sent += 1
            receive()
        receive()
        return sent * GROUP / (time.perf_counter() - started) / 1e3
