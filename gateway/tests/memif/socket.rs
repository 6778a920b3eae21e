//! The life of the socket and of its clients.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tpgate_io::{Attachment, Epoll, Io, Memif, Outbox, SocketId, UdpOptions, Waker};

use crate::peer::card::Card;
use crate::support::{Gateway, PATIENCE, Signal};
use crate::{Dialler, Folder, QUEUES, assert_echo, echo_backend, listener};

const GATEWAY: &str = "192.0.2.2:6001";
const CARD: &str = "192.0.2.1:4000";

/// Joins a card's socket on loopback to the gateway's memif, where the card appears as [`CARD`].
struct Bridge {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// A card, and the socket that it takes for the gateway's.
fn card_and_port() -> (Card, tpgate_io::UdpSocket) {
    let port = UdpSocket::bind("127.0.0.1:0").unwrap();
    port.set_nonblocking(true).unwrap();
    let card = Card::new(port.local_addr().unwrap());
    (card, tpgate_io::UdpSocket::inherit(port.into(), &UdpOptions::default()).unwrap())
}

impl Bridge {
    fn start(socket: &Path, card: &Card, port: &tpgate_io::UdpSocket) -> Self {
        let (memif, ours) =
            (Memif::connect(socket, 1).unwrap(), CARD.parse::<SocketAddr>().unwrap());
        let on_memif = Attachment::default().on_memif(memif.port(0, ours.ip().into(), ours.port()));
        let attachments = [on_memif, port.clone().into()];
        let (peers, stop) =
            ([GATEWAY.parse().unwrap(), card.address()], Arc::<AtomicBool>::default());
        let must_stop = stop.clone();
        let thread = thread::spawn(move || {
            let (mut io, mut outbox) =
                (Epoll::new(&attachments, &Waker::none()).unwrap(), Outbox::default());
            while !must_stop.load(Ordering::Relaxed) {
                io.turn(&mut outbox, Some(Duration::from_millis(20))).unwrap();
                for datagram in io.datagrams() {
                    let other = 1 - datagram.socket.0;
                    let path = tpgate_io::Path {
                        peer: peers[usize::from(other)],
                        local: IpAddr::from([0; 4]),
                    };
                    outbox.datagram(SocketId(other), &path, |out| out.extend(datagram.bytes));
                }
            }
            drop(memif);
        });
        Self { stop, thread: Some(thread) }
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

fn config(folder: &Folder) -> String {
    let listener = listener("cattp", GATEWAY, &folder.socket());
    format!("[runtime]\nshards = 2\n{listener}cattp.max_pdu = 5000\n{}", echo_backend())
}

#[test]
fn a_flow_outlasts_its_client_and_a_second_client_is_turned_away() {
    let (folder, (card, port)) = (Folder::new(), card_and_port());
    let gateway = Gateway::start(&config(&folder));
    gateway.wait_until_ready();
    let bridge = Bridge::start(&folder.socket(), &card, &port);
    let mut card = card.open();
    [1, 1000, 30_000].into_iter().for_each(|len| assert_echo(&mut card, len));
    let refusal = Memif::connect(&folder.socket(), 1).unwrap_err();
    assert!(refusal.to_string().contains("another client is connected"), "{refusal}");
    assert_eq!(gateway.metric(QUEUES, &[]), 1);

    drop(bridge);
    gateway.wait_for_log("the memif peer is disconnected");
    gateway.wait_for_metric(QUEUES, &[], 0);
    assert_eq!(gateway.get("/readyz").0, 200);
    let _bridge = Bridge::start(&folder.socket(), &card, &port);
    assert_echo(&mut card, 2000);
    assert_eq!(gateway.metric("tpgate_io_bad_frames_total", &[]), 0);
}

#[test]
fn a_client_that_breaks_the_protocol_is_told_why_and_the_next_is_served() {
    let (folder, (card, port)) = (Folder::new(), card_and_port());
    let _gateway = Gateway::start(&config(&folder));
    let connect_message = [&6u16.to_ne_bytes()[..], &[0; 126]].concat();
    for (message, reason) in [(&b"short"[..], "wrong length"), (&connect_message, "out of turn")] {
        let client = Socket::new(Domain::UNIX, Type::SEQPACKET, None).unwrap();
        client.connect(&SockAddr::unix(folder.socket()).unwrap()).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        client.send(message).unwrap();
        let mut hello_and_disconnect = [0; 256];
        std::io::Read::read_exact(&mut &client, &mut hello_and_disconnect).unwrap();
        assert!(String::from_utf8_lossy(&hello_and_disconnect[128..]).contains(reason));
    }
    let _bridge = Bridge::start(&folder.socket(), &card, &port);
    assert_echo(&mut card.open(), 10);
}

#[test]
fn the_socket_is_taken_from_a_dead_gateway_only_and_the_client_comes_back() {
    let (folder, (card, port)) = (Folder::new(), card_and_port());
    let mut first = Gateway::start(&config(&folder));
    assert_eq!(folder.socket().metadata().unwrap().permissions().mode() & 0o777, 0o660);
    let mut rival = Gateway::spawn(&config(&folder));
    rival.wait_for_log("choose another `device`");
    assert_eq!(rival.wait().code(), Some(1));
    let _bridge = Bridge::start(&folder.socket(), &card, &port);
    first.signal(Signal::KILL);
    first.wait();

    let mut second = Gateway::start(&config(&folder));
    second.wait_for_metric(QUEUES, &[], 1);
    let mut card = card.open_patiently();
    assert_echo(&mut card, 10);
    card.close(0);
    assert!(second.stop().success() && !folder.socket().exists());
}

#[test]
fn a_dialled_peer_is_found_by_arp() {
    let (folder, (card, port)) = (Folder::new(), card_and_port());
    let (gateway, dialler) = Dialler::start(&listener("cattp", GATEWAY, &folder.socket()));
    let _bridge = Bridge::start(&folder.socket(), &card, &port);
    gateway.wait_for_metric(QUEUES, &[], 1);
    dialler.assert_opens(CARD.parse().unwrap(), card);
}

#[test]
fn an_upgrade_and_a_change_of_listeners_are_refused_and_cost_no_flow() {
    let (folder, (card, port)) = (Folder::new(), card_and_port());
    let config = config(&folder);
    let gateway = Gateway::start(&config);
    let _bridge = Bridge::start(&folder.socket(), &card, &port);
    let mut card = card.open();
    gateway.signal(Signal::USR2);
    assert!(gateway.wait_for_log("the upgrade has failed").contains("restart instead"));
    assert!(gateway.reload(&config.replace("6001", "6002")).contains("needs a restart"));
    assert!(gateway.reload(&config.replace("5000", "4000")).contains("reloaded"));
    assert_echo(&mut card, 10);
}
