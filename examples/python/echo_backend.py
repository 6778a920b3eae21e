#!/usr/bin/env python3
"""A tpgate mux backend that sends each SDU back. docs/mux.md specifies the protocol."""

import argparse
import asyncio
import contextlib
import struct
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

HEADER = struct.Struct(">IBBHQ")  # payload length, type, flags, reserved, flow
HELLO, OPEN, DATA, CLOSE, CREDIT, PING, PONG = range(1, 8)
GREETING = b"TPGW\x00\x01"
MAX_PAYLOAD = 16 << 20
HELLO_CREDIT_TAG = 1
OPEN_CREDIT_TAG = 7
# The credit that we give each flow, and so the most that a slow peer can make us hold.
BACKLOG = 128 << 10


@dataclass
class Flow:
    credit: int
    waiting: deque[bytes] = field(default_factory=deque)


def frame(kind: int, number: int, payload: bytes) -> bytes:
    return HEADER.pack(len(payload), kind, 0, 0, number) + payload


def attributes(payload: bytes) -> Iterator[tuple[int, bytes]]:
    while payload:
        tag, length = struct.unpack_from(">HH", payload)
        yield tag, payload[4 : 4 + length]
        payload = payload[4 + length :]


async def read_frame(reader: asyncio.StreamReader) -> tuple[int, int, bytes]:
    length, kind, _flags, reserved, number = HEADER.unpack(await reader.readexactly(HEADER.size))
    if reserved or length > MAX_PAYLOAD:
        raise ValueError('not a mux frame; does the gateway have mode = "mux"?')
    return kind, number, await reader.readexactly(length)


def echo(number: int, flow: Flow) -> Iterator[bytes]:
    """Send the SDUs that our credit covers, and let the gateway refill the space they leave."""
    while flow.waiting and len(flow.waiting[0]) <= flow.credit:
        sdu = flow.waiting.popleft()
        flow.credit -= len(sdu)
        yield frame(DATA, number, sdu)
        yield frame(CREDIT, number, struct.pack(">I", len(sdu)))


def answer(flows: dict[int, Flow], kind: int, number: int, payload: bytes) -> bytes:
    if kind == PING:
        return frame(PONG, number, payload)
    if kind == OPEN:
        credit = dict(attributes(payload)).get(OPEN_CREDIT_TAG, b"")
        flows[number] = Flow(int.from_bytes(credit, "big"))
    elif kind == CLOSE:
        flows.pop(number, None)
    elif flow := flows.get(number):
        if kind == DATA:
            flow.waiting.append(payload)
        elif kind == CREDIT:
            flow.credit += int.from_bytes(payload, "big")
        return b"".join(echo(number, flow))
    return b""


async def serve_link(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    flows: dict[int, Flow] = {}  # flow numbers belong to their link
    try:
        writer.write(frame(HELLO, 0, GREETING + struct.pack(">HHI", HELLO_CREDIT_TAG, 4, BACKLOG)))
        kind, _, payload = await read_frame(reader)
        if kind != HELLO or not payload.startswith(GREETING):
            raise ValueError("the first frame is not a HELLO of version 1")
        while True:
            writer.write(answer(flows, *await read_frame(reader)))
            await writer.drain()
    except asyncio.IncompleteReadError:
        pass  # the gateway closed the link
    except (OSError, ValueError, struct.error) as error:
        print(f"link lost: {error}", file=sys.stderr)
    finally:
        writer.close()


async def serve(address: str) -> None:
    host, _, port = address.rpartition(":")
    try:
        server = await asyncio.start_server(serve_link, host.strip("[]") or "127.0.0.1", int(port))
    except (OSError, OverflowError, ValueError) as error:
        sys.exit(f"cannot listen on {address} (HOST:PORT): {error}")
    host, port = server.sockets[0].getsockname()[:2]
    print("listening on", f"[{host}]:{port}" if ":" in host else f"{host}:{port}", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--listen", default="127.0.0.1:7000", metavar="HOST:PORT")
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve(parser.parse_args().listen))
