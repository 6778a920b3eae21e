"""A stateless backend for tpgate's mode `http`, which sends each card a script of commands."""

import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# These read the ICCID. A real platform would wrap each command in a secured packet.
SCRIPT = ["00a4000c023f00", "00a4000c022fe2", "00b000000a"]


class Handler(BaseHTTPRequestHandler):
    # HTTP/1.1 keeps connections alive, and Nagle's algorithm would delay each body.
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        answer = self.rfile.read(int(self.headers["Content-Length"]))
        event, card = self.headers["Tpgate-Event"], self.headers["Tpgate-Iccid"]
        # The gateway keeps our place in the script, so any server can take the next request.
        sent = int(self.headers.get("Tpgate-State", "0"))
        command = b""
        self.send_response_only(200)
        if event == "sdu":
            print(f"{card} answered command {sent}: {answer.hex()}", flush=True)
        if event == "close":
            print(f"{card} ended: {self.headers['Tpgate-Reason']}", flush=True)
        elif sent < len(SCRIPT):
            command = bytes.fromhex(SCRIPT[sent])
            self.send_header("Tpgate-State", str(sent + 1))
        else:
            self.send_header("Tpgate-Close", "normal")
        self.send_header("Content-Length", str(len(command)))
        self.end_headers()
        self.wfile.write(command)


class Server(ThreadingHTTPServer):
    # The gateway may open its whole pool of connections at once.
    request_queue_size = 1024


if __name__ == "__main__":
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 8080
    with Server(("127.0.0.1", port), Handler) as server:
        print(f"listening on 127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()
