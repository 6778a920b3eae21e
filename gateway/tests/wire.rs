//! Wireshark's dissector judges a live session of the real binary.

#![allow(clippy::unwrap_used)]

mod peer;
mod support;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};

use peer::card::Card;
use peer::pattern;
use peer::pdu::{ACK, EACK, NUL, Pdu, RST, SEG, SYN};
use peer::server::Server;
use support::{Gateway, PATIENCE, Signal, send_signal, wait_for};

const FIELDS: [&str; 5] =
    ["udp.srcport", "cattp.flags", "cattp.datalen", "cattp.checksum.status", "_ws.malformed"];

/// Prints `FIELDS` for each datagram to or from one port.
struct Tshark {
    child: Child,
    lines: Receiver<String>,
}

impl Tshark {
    fn capture(port: u16) -> Self {
        let mut child = Command::new("tshark")
            .args(["-i", "lo", "-n", "-l", "-a", "duration:120", "-T", "fields"])
            .args(["-f", &format!("udp port {port}"), "-d", &format!("udp.port=={port},cattp")])
            .args(FIELDS.iter().flat_map(|field| ["-e", field]))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (output, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), channel());
        std::thread::spawn(move || {
            output.lines().try_for_each(|line| sender.send(line.ok()?).ok())
        });
        Self { child, lines }
    }
}

impl Drop for Tshark {
    fn drop(&mut self) {
        // Unlike SIGKILL, this lets it end its dumpcap.
        send_signal(&self.child, Signal::TERM);
        self.child.wait().ok();
    }
}

fn play_session(gateway: &Gateway, server: &Server) {
    let mut card = Card::connect(gateway.address());
    let mut stream = server.accept();
    stream.send(&pattern(0, 3001));
    assert_eq!(card.receive(), pattern(0, 3001));

    card.put(&Pdu { seq: card.next.wrapping_add(1), data: b"second".to_vec(), ..card.pdu(ACK) });
    card.get(|pdu| pdu.flags & EACK != 0);
    card.queue(b"first");
    card.queue(b"second");
    card.flush();
    assert_eq!([stream.receive(), stream.receive()], [&b"first"[..], b"second"]);

    card.get(|pdu| pdu.flags & NUL != 0);
    drop(stream);
    assert_eq!(card.wait_for_reset(), 0);
}

#[test]
#[ignore = "needs tshark, and the right to capture"]
fn tshark_decodes_a_live_session() {
    let server = Server::up();
    // A capture on loopback shows a GSO train as one datagram.
    let gateway = Gateway::start(&format!(
        "[runtime]\nshards = 1\ngso = false\n\
         [[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
         [listener.cattp]\nkeepalive = '200ms'\nidentification = '0a1b2c'\n\
         [backend.ota]\nservers = ['{}']\n",
        server.address()
    ));
    let port = gateway.address().port();
    let (tshark, stranger) = (Tshark::capture(port), Card::new(gateway.address()));
    wait_for("the capture to begin", || {
        stranger.close(0);
        tshark.lines.try_recv().ok()
    });
    play_session(&gateway, &server);

    let mut sent = Vec::new();
    while !sent.contains(&(RST | ACK, false)) {
        let line = tshark.lines.recv_timeout(PATIENCE).unwrap();
        let [source, flags, data_len, checksum, malformed] =
            line.split('\t').collect::<Vec<_>>().try_into().unwrap();
        assert_eq!((checksum, malformed), ("1", ""), "{line}");
        if source == port.to_string() {
            sent.push((u8::from_str_radix(&flags[2..], 16).unwrap(), data_len != "0"));
        }
    }
    for flags in [SYN, 0, EACK, NUL] {
        assert!(sent.contains(&(ACK | flags, false)), "{flags:#x} is not in {sent:x?}");
    }
    assert!(sent.contains(&(ACK | SEG, true)) && sent.contains(&(ACK, true)), "{sent:x?}");
}
