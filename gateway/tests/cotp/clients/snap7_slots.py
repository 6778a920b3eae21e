"""Runs two python-snap7 servers, and then a client for each, in slots 2 and 3.

It prints the servers' ports, and reads the gateway's port from its input.
"""

import sys

from snap7 import Client
from snap7.server import Server
from snap7.type import SrvArea

SLOTS = (2, 3)
SIZE = 2000


def main() -> None:
    blocks = {slot: bytearray([slot] * SIZE) for slot in SLOTS}
    servers = [Server(log=False) for _ in SLOTS]
    for slot, server in zip(SLOTS, servers, strict=True):
        server.register_area(SrvArea.DB, 1, blocks[slot])
        server.start_to("127.0.0.1", 0)
    print(*(server.server_socket.getsockname()[1] for server in servers), flush=True)

    port = int(sys.stdin.readline())
    clients = {slot: Client() for slot in SLOTS}
    for slot, client in clients.items():
        client.connect("127.0.0.1", 0, slot, port)
    for slot, client in clients.items():
        if client.db_read(1, 0, SIZE) != bytes([slot] * SIZE):
            sys.exit(f"slot {slot} has another slot's data")
        written = bytearray((index * slot) % 251 for index in range(SIZE))
        client.db_write(1, 0, written)
        if blocks[slot] != written or client.db_read(1, 0, SIZE) != written:
            sys.exit(f"the write to slot {slot} went astray")
        client.disconnect()
        print("slot", slot)


if __name__ == "__main__":
    main()
