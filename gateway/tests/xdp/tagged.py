"""Sends a CAT_TP SYN in a frame of VLAN 7, and prints the VLAN and flags of the answer."""

import socket
import struct
import sys

SOL_PACKET, PACKET_AUXDATA, ALL_PROTOCOLS = 263, 8, 3
SYN = bytes.fromhex("800000170400177100000064000000045c0f0400040000")

device, port = sys.argv[1], int(sys.argv[2])
ip = struct.pack("!BBHIBBH", 0x45, 0, 28 + len(SYN), 0, 64, 17, 0)
ip += socket.inet_aton("198.51.100.7") + socket.inet_aton("192.0.2.2")
checksum = 0xFFFF - sum(struct.unpack("!10H", ip)) % 0xFFFF
ip = ip[:10] + struct.pack("!H", checksum) + ip[12:]
udp = struct.pack("!4H", 4000, port, 8 + len(SYN), 0)
sender = bytes.fromhex("020000000007")

with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ALL_PROTOCOLS)) as wire:
    wire.bind((device, 0))
    wire.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
    wire.settimeout(30)
    wire.send(
        bytes.fromhex("020000000002") + sender + bytes.fromhex("810000070800") + ip + udp + SYN
    )
    while True:
        # The kernel has moved the tag from the frame to the control message.
        frame, control, _, _ = wire.recvmsg(2048, 64)
        if frame.startswith(sender):
            print(struct.unpack("IIIHHHH", control[0][2])[5], hex(frame[42]))
            break
