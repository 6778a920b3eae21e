"""A TLS server on OpenSSL: tls_echo.py connection|proxy|mux|http CERTIFICATE KEY [CLIENT_CA].

It prints its port. It echoes a connection's bytes up to the first b"bye" or b"cut", and then ends
with or without close_notify. It prints a line if its close_notify is answered. A mux link's frames
are echoed, which answers HELLO and DATA. An HTTP request is answered with 204, and is the last.
"""

import contextlib
import socket
import ssl
import sys
import threading


def serve(plain: socket.socket) -> None:
    if mode == "proxy":
        header = plain.recv(16, socket.MSG_WAITALL)
        plain.recv(int.from_bytes(header[14:], "big"), socket.MSG_WAITALL)
    with contextlib.suppress(OSError), context.wrap_socket(plain, server_side=True) as stream:
        while data := stream.recv(65536):
            stream.sendall(b"HTTP/1.1 204 OK\r\n\r\n" if mode == "http" else data)
            if mode == "connection" and data.endswith(b"cut"):
                stream.shutdown(socket.SHUT_WR)
                while stream.recv(65536):
                    pass
            if mode == "http" or data.endswith(b"bye"):
                stream.unwrap()
                print("close_notify", flush=True)
                return


mode, certificate, key, *client_ca = sys.argv[1:]
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(certificate, key)
if client_ca:
    context.load_verify_locations(client_ca[0])
    context.verify_mode = ssl.CERT_REQUIRED
server = socket.create_server(("127.0.0.1", 0))
print(server.getsockname()[1], flush=True)
while True:
    threading.Thread(target=serve, args=[server.accept()[0]], daemon=True).start()
