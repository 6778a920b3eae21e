"""Drives the SMSC with smpplib, and prints as JSON what came back.

Usage: smpp_client.py PORT TRACE NUMBER:USER_DATA...

TRACE gets every byte that the SMSC sent, in the input format of text2pcap. The client unbinds
only once the caller has created that file, because the unbind ends the run.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import smpplib  # type: ignore[import-untyped]


class Client(smpplib.client.Client):  # type: ignore[misc]
    """Keeps each PDU that it receives."""

    def __init__(self, port: int) -> None:
        super().__init__("127.0.0.1", port, timeout=60, allow_unknown_opt_params=False)
        self.received = b""
        self.pdus: list[bytes] = []

    def _recv_exact(self, exact_size: int) -> bytes:
        data: bytes = super()._recv_exact(exact_size)
        self.received += data
        return data

    def read_pdu(self) -> Any:  # noqa: ANN401
        pdu = super().read_pdu()
        self.pdus.append(self.received)
        self.received = b""
        return pdu


def main() -> None:
    port, trace, *messages = sys.argv[1:]
    client = Client(int(port))
    seen: dict[str, list[object]] = {"ids": [], "errors": [], "receipts": [], "proofs": []}

    def on_delivery(pdu: Any) -> None:  # noqa: ANN401
        if pdu.esm_class & 0x04:
            seen["receipts"].append([pdu.receipted_message_id.decode(), pdu.message_state])
        else:
            seen["proofs"].append([pdu.source_addr.decode(), pdu.short_message.hex()])

    def on_response(pdu: Any) -> None:  # noqa: ANN401
        if not pdu.is_error():
            seen["ids"].append(pdu.message_id.decode())

    client.set_message_sent_handler(on_response)
    client.set_error_pdu_handler(lambda pdu: seen["errors"].append(pdu.status))
    client.set_message_received_handler(on_delivery)
    client.connect()
    client.bind_transceiver(system_id="ota", password="secret")
    client.send_pdu(smpplib.smpp.make_pdu("enquire_link", client=client))
    for message in messages:
        number, user_data = message.split(":")
        client.send_message(
            source_addr="1234",
            destination_addr=number,
            esm_class=0x40,
            protocol_id=0x7F,
            data_coding=0xF6,
            registered_delivery=True,
            short_message=bytes.fromhex(user_data),
        )
    while not seen["proofs"] or len(seen["receipts"] + seen["errors"]) < len(messages):
        client.read_once()
    deadline = time.monotonic() + 60
    while not Path(trace).exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    client.unbind()
    client.disconnect()
    Path(trace).write_text("".join(f"0000 {pdu.hex(' ')}\n" for pdu in client.pdus))
    print(json.dumps(seen))


if __name__ == "__main__":
    main()
