"""Exchanges SDUs of the given sizes with an echo, through python-snap7: PORT SIZE..."""

import sys

from snap7.connection import ISOTCPConnection


def main() -> None:
    port, *sizes = map(int, sys.argv[1:])
    connection = ISOTCPConnection("127.0.0.1", port)
    connection.connect(timeout=30)
    for size in sizes:
        sdu = bytes((index + size) % 251 for index in range(size))
        connection.send_data(sdu)
        # The library hands over each TPDU by itself.
        echo = b""
        while len(echo) < size:
            echo += connection.receive_data()
        if echo != sdu:
            sys.exit(f"the echo of {size} bytes differs")
        print(size)
    connection.disconnect()


if __name__ == "__main__":
    main()
