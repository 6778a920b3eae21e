//! The `exchanges` suite's load in ISO 8073 and EFCP.

use std::time::Duration;

use super::exchanges::Exchanges;
use crate::compare::rig::{Server, Tpgate};
use crate::compare::suite::{Bound, Contender, Ratio, Suite};

const CATTP: Server = Server::Tpgate(Tpgate { name: "cattp", ..Tpgate::CATTP });
const CLASS_4: Server = Server::Tpgate(Tpgate {
    name: "cotp-class-4",
    listener: "protocol = 'cotp'\ncarrier = 'udp'",
    scheme: "cotp",
    flags: "--class 4",
    ..Tpgate::CATTP
});
const EFCP: Server = Server::Tpgate(Tpgate {
    name: "efcp",
    listener: "protocol = 'efcp'",
    scheme: "efcp",
    ..Tpgate::CATTP
});
const CLASS_0: Server = Server::Tpgate(Tpgate {
    name: "cotp-class-0",
    listener: "protocol = 'cotp'\ncarrier = 'tpkt'",
    scheme: "cotp",
    flags: "--class 0",
    ..Tpgate::CATTP
});

pub(super) fn suite() -> Suite {
    let ratio = |of: Server, to: Server, target| Ratio::new(of.name(), to.name(), target);
    Suite {
        name: "protocols",
        method: "As in `exchanges`: 512 peers, each with a UDP address or a TCP connection of its own,\n\
                 exchange 128-byte requests and responses in a closed loop. tpgate relays to a mux\n\
                 backend. HAProxy, with one thread in TCP mode and no log, passes the same requests in\n\
                 TPKTs to the same echo program, on a connection for each peer, and parses nothing.",
        unit: "exchanges per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(3),
        contenders: [CATTP, CLASS_4, EFCP, CLASS_0, Server::Haproxy]
            .map(|server| Box::new(Exchanges(server)) as Box<dyn Contender>)
            .into(),
        ratios: vec![
            ratio(CLASS_4, CATTP, Bound::AtLeast(0.8)),
            ratio(EFCP, CATTP, Bound::AtLeast(0.5)),
            ratio(CLASS_0, Server::Haproxy, Bound::AtLeast(1.2)),
        ],
        ..Suite::default()
    }
}
