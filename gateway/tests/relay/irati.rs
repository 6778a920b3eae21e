//! EFCP's IRATI profile, against PDUs that are written here from that stack's layout.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::process::{Command, Stdio};

use crate::peer::server::Server;
use crate::rig::Rig;
use crate::support::echo::echo_backend;
use crate::support::{Gateway, PATIENCE};

const DATA: u8 = 0x80;
const CONTROL_ACK: u8 = 0xc0;
const ACK_ONLY: u8 = 0xc1;
const FLOW_CONTROL: u8 = 0xc4;
const ACK: u8 = 0xc5;
const RENDEZVOUS: u8 = 0xcf;
const HEADER: usize = 19;

/// The peer of one flow on QoS id 2.
struct Peer(UdpSocket);

impl Peer {
    fn bind() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    fn send(&self, kind: u8, flags: u8, number: u32, body: &[u8]) {
        let start = [1, 16, 0, 17, 0, 2, 0, 7, 0, 9, 0, kind, flags];
        let len = ((HEADER + body.len()) as u16).to_le_bytes();
        self.0.send(&[&start[..], &len, &number.to_le_bytes(), body].concat()).unwrap();
    }

    fn send_control(&self, kind: u8, number: u32, fields: &[u32]) {
        let body: Vec<_> = fields.iter().flat_map(|field| field.to_le_bytes()).collect();
        self.send(kind, 0, number, &body);
    }

    /// The number and the body of the next PDU of this type.
    fn expect(&self, kind: u8) -> (u32, Vec<u8>) {
        let mut pdu = [0; 2048];
        loop {
            let len = self.0.recv(&mut pdu).unwrap();
            assert_eq!((&pdu[5..7], &pdu[13..15]), (&[2, 0][..], &(len as u16).to_le_bytes()[..]));
            if pdu[11] == kind {
                return (words(&pdu[15..HEADER])[0], pdu[HEADER..len].to_vec());
            }
        }
    }
}

fn words(bytes: &[u8]) -> Vec<u32> {
    bytes.chunks(4).map(|word| u32::from_le_bytes(word.try_into().unwrap())).collect()
}

fn listener(server: std::net::SocketAddr) -> Gateway {
    // A busy machine is no reason to repeat anything.
    Rig::new("epoll", 1).start_text(&format!(
        "[[listener]]\nprotocol = 'efcp'\nbind = '127.0.0.1:0'\nbackend = 'b'\n\
         [listener.efcp]\ninitial_timeout = '40s'\nmin_timeout = '40s'\nmax_timeout = '40s'\n\
         [listener.efcp.syntax]\nprofile = 'irati'\n[backend.b]\nservers = ['{server}']\n"
    ))
}

#[test]
fn each_control_pdu_has_iratis_fields_and_their_effect() {
    let (server, peer) = (Server::up(), Peer::bind());
    let gateway = listener(server.address());
    peer.0.connect(gateway.address()).unwrap();
    peer.send(DATA, 0x80, 100, b"hello");
    let mut stream = server.accept();
    assert_eq!(stream.receive(), b"hello");
    let ack = words(&peer.expect(ACK).1);
    assert_eq!((ack.len(), &ack[..3]), (8, &[100, 0, 100][..]));
    assert!((149..=150).contains(&ack[3]), "{ack:?}");

    // This ack closes the window, so the next SDU draws a rendezvous.
    stream.send(b"one");
    let (first, sdu) = peer.expect(DATA);
    assert_eq!(sdu, b"one");
    peer.send_control(ACK, 1, &[first, 0, first, first, 100, 150, 0, 0]);
    gateway.wait_for_metric("tpgate_sdus_relayed_total", &[("direction", "to_peer")], 1);
    stream.send(&[7; 1451]);
    let rendezvous = words(&peer.expect(RENDEZVOUS).1);
    assert_eq!((rendezvous.len(), rendezvous[0], rendezvous[3]), (7, 1, first));
    peer.send_control(FLOW_CONTROL, 2, &[first + 9, 100, 150, 0, 0]);
    assert_eq!(peer.expect(DATA), (first + 1, vec![7; 1451]));
    peer.send_control(ACK_ONLY, 3, &[first + 1]);
    gateway.wait_for_metric("tpgate_sdus_relayed_total", &[("direction", "to_peer")], 2);

    peer.send_control(RENDEZVOUS, 4, &[0, first + 1, first + 9, 100, 150, 0, 0]);
    let answer = words(&peer.expect(CONTROL_ACK).1);
    assert_eq!((answer.len(), &answer[..2]), (7, &[4, 100][..]));
    // A gap draws a plain ack.
    peer.send(DATA, 0, 102, b"early");
    assert_eq!(words(&peer.expect(ACK).1)[0], 100);
}

#[test]
fn an_outbound_opens_its_flow_on_qos_id_2_and_cuts_raw_bytes_to_the_pdu() {
    let peer = Peer::bind();
    let gateway = Rig::new("epoll", 1).start_text(&format!(
        "[[outbound]]\nprotocol = 'efcp'\naccept = '127.0.0.1:0'\npeer = '{}'\n\
         [outbound.efcp.syntax]\nprofile = 'irati'\n",
        peer.0.local_addr().unwrap()
    ));
    let mut client = TcpStream::connect(gateway.address()).unwrap();
    client.write_all(&[9; 2000]).unwrap();
    assert_eq!(peer.expect(DATA).1, [9; 1451]);
}

#[test]
fn connect_speaks_the_profile() {
    let gateway = listener(echo_backend());
    let mut connect = Command::new(env!("CARGO_BIN_EXE_tpgate"));
    connect.args(["connect", &format!("efcp://{}", gateway.address())]);
    connect.args(["--profile", "irati", "--timeout", "30s", "--wait", "3s"]);
    let mut child = connect.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let input: Vec<_> = (0..200_000).map(|index| (index % 251) as u8).collect();
    let (mut stdin, sent) = (child.stdin.take().unwrap(), input.clone());
    std::thread::spawn(move || stdin.write_all(&sent));
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stdout == input);
}
