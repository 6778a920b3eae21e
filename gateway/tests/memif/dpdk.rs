//! DPDK's testpmd as the client, which passes frames to and from a veth pair. The kernel at the other
//! end checks every frame, and does the ARP and ND.

use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};

use socket2::{Domain, Protocol, Socket, Type};
use tpgate_testkit::namespace::{in_namespace, run};

use crate::peer::card::Card;
use crate::peer::pattern;
use crate::support::{Gateway, PATIENCE, echo, wait_for};
use crate::{Dialler, Folder, QUEUES, assert_echo, echo_backend, listener};

const BINDS: [&str; 2] = ["192.0.2.2:6001", "[2001:db8::2]:6001"];

fn make_wire() {
    // Without `tx off`, ICMPv6 and UDP would leave with unfinished checksums.
    run("ip link add cards type veth peer name nic; ethtool -K cards tx off >/dev/null
         echo 1 >/proc/sys/net/ipv6/conf/nic/disable_ipv6
         echo 0 0 >/proc/sys/net/ipv4/ping_group_range
         ip address add 192.0.2.1/24 dev cards; ip address add 2001:db8::1/64 dev cards nodad
         ip link set cards up; ip link set nic up");
}

struct Testpmd(Child);

impl Testpmd {
    /// It returns once the gateway reads all its rings.
    fn start(gateway: &Gateway, folder: &Folder, queues: u64, buffer_len: usize) -> Self {
        let cpu = tpgate_io::usable_cpus().allowed[0];
        let socket = folder.socket();
        let arguments = format!(
            "--lcores=0@{cpu},1@{cpu} --no-huge -m 256 --no-pci --no-shconf --no-telemetry \
             --vdev=net_memif,role=client,socket={},socket-abstract=no,bsize={buffer_len} \
             --vdev=net_af_packet,iface=nic,qpairs={queues} \
             -- --total-num-mbufs=8192 --forward-mode=io --rxq={queues} --txq={queues} --no-flush-rx",
            socket.display()
        );
        let mut command = Command::new("dpdk-testpmd");
        command.args(arguments.split_whitespace()).stdin(Stdio::piped()).stdout(Stdio::null());
        let testpmd = Self(command.spawn().unwrap());
        gateway.wait_for_metric(QUEUES, &[], queues);
        testpmd
    }
}

impl Drop for Testpmd {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// It asks again until testpmd forwards. The kernel drops a reply whose checksum is wrong.
fn assert_answers_ping(address: SocketAddr) {
    let (protocol, request) =
        if address.is_ipv4() { (Protocol::ICMPV4, 8) } else { (Protocol::ICMPV6, 128) };
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, Some(protocol)).unwrap();
    let (socket, mut reply) = (UdpSocket::from(socket), [0; 1500]);
    socket.set_read_timeout(Some(PATIENCE / 100)).unwrap();
    let message = [&[request, 0, 0, 0, 0, 0, 0, 1][..], &pattern(0, 999)].concat();
    let len = wait_for("an echo reply", || {
        socket.send_to(&message, address).and_then(|_| socket.recv(&mut reply)).ok()
    });
    assert_eq!(reply[6..len], message[6..]);
}

#[test]
#[ignore = "needs root, iproute2, ethtool, io_uring and dpdk-testpmd"]
fn both_protocols_run_on_any_count_of_rings_and_outlast_the_client() {
    in_namespace(|| {
        make_wire();
        let folder = Folder::new();
        let listeners = [("cattp", BINDS[0]), ("cattp", BINDS[1]), ("scps", "192.0.2.3:7168")]
            .map(|(protocol, bind)| listener(protocol, bind, &folder.socket()));
        let runtime = "[runtime]\nshards = 2\nio = 'uring'\n";
        let gateway = Gateway::start(&format!("{runtime}{}{}", listeners.concat(), echo_backend()));
        let (addresses, mut cards) = (gateway.addresses(), Vec::new());
        // The small buffers chain each full frame over six slots.
        for (queues, buffer_len) in [(2, 2048), (1, 256), (3, 2048)] {
            let testpmd = Testpmd::start(&gateway, &folder, queues, buffer_len);
            addresses.iter().copied().for_each(assert_answers_ping);
            // Until its packet socket is bound, testpmd picks up loopback's frames and cuts them short.
            let strays = gateway.metric("tpgate_io_bad_frames_total", &[]);
            cards.extend((0..6).map(|number| Card::connect(addresses[number % 2])));
            for len in [1, 5000] {
                cards.iter_mut().for_each(|card| assert_echo(card, len));
            }
            let url = format!("scps://{}", addresses[2]);
            echo::Card::spawn_url(&url, &["--timeout", "20s"]).assert_echo(&pattern(0, 50_000));
            assert_eq!(gateway.metric("tpgate_io_bad_frames_total", &[]), strays);
            drop(testpmd);
            gateway.wait_for_metric(QUEUES, &[], 0);
        }
        assert!(gateway.wait_for_log("the memif peer is connected").contains("DPDK"));
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool, io_uring and dpdk-testpmd"]
fn a_polling_gateway_counts_fragments_and_ignores_other_hosts_frames() {
    in_namespace(|| {
        make_wire();
        let folder = Folder::new();
        let listeners = BINDS.map(|bind| listener("cattp", bind, &folder.socket())).concat();
        let runtime = "[runtime]\nshards = 1\nio = 'uring'\nbusy_poll = '50ms'\n";
        let gateway = Gateway::start(&format!("{runtime}{listeners}{}", echo_backend()));
        let _testpmd = Testpmd::start(&gateway, &folder, 1, 2048);
        for address in gateway.addresses() {
            assert_answers_ping(address);
            let mut card = Card::connect(address);
            // testpmd's packet socket would put IPv4 fragments together.
            card.put_bytes(&vec![0; if address.is_ipv6() { 2000 } else { 1 }]);
            assert_echo(&mut card, 10);
        }
        let ignored =
            |reason| gateway.metric("tpgate_io_ignored_frames_total", &[("reason", reason)]);
        assert_eq!(ignored("fragment"), 2);

        run("ip neighbour replace 192.0.2.2 lladdr 02:00:00:00:00:99 dev cards");
        let (before, stray) = (ignored("foreign"), Card::new(gateway.address()));
        (0..100).for_each(|_| stray.put(&stray.pdu(crate::peer::pdu::SYN)));
        wait_for("the frames", || (ignored("foreign") >= before + 100).then_some(()));
        assert!(stray.poll().is_none());
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and dpdk-testpmd"]
fn a_dialled_flow_goes_by_the_router() {
    in_namespace(|| {
        make_wire();
        run("ip address add 198.51.100.1/32 dev lo; ip address add 2001:db8:1::1/128 dev lo
             echo 1 >/proc/sys/net/ipv4/conf/cards/arp_ignore");
        let routes = [("192.0.2.1", "198.51.100.1:0"), ("2001:db8::1", "[2001:db8:1::1]:0")];
        for (bind, (router, peer)) in BINDS.into_iter().zip(routes) {
            let folder = Folder::new();
            let listener = listener("cattp", bind, &folder.socket());
            let (gateway, dialler) = Dialler::start(&format!("{listener}router = '{router}'\n"));
            let _testpmd = Testpmd::start(&gateway, &folder, 1, 2048);
            let card = Card::on(UdpSocket::bind(peer).unwrap(), gateway.address());
            dialler.assert_opens(card.address(), card);
        }
    });
}
