//! A card: one CAT_TP connection with an ICCID.

use std::net::{SocketAddr, UdpSocket};

use tpgate_client::{Connection, Options, Scheme};
use tpgate_transport::Identity;

use crate::WAIT_LIMIT;

const ICCID: &str = "8949012345678901234";

fn options() -> Options {
    let mut options = Options::default();
    options.cattp.identification = Identity::from_iccid(ICCID).expect("an ICCID");
    options
}

pub(crate) fn connect(gateway: SocketAddr) -> Connection {
    let url = format!("cattp://{gateway}/1").parse().expect("a URL");
    let card = Connection::connect(&url, &options()).expect("the gateway answers");
    card.set_timeout(Some(WAIT_LIMIT));
    card
}

pub(crate) fn accept(socket: UdpSocket) -> Connection {
    socket.set_read_timeout(Some(WAIT_LIMIT)).expect("a timeout");
    let card = Connection::accept(socket, Scheme::Cattp, &options()).expect("the gateway dials");
    card.set_timeout(Some(WAIT_LIMIT));
    card
}

/// How the example backend names the card in its output.
pub(crate) fn label(card: &Connection) -> String {
    format!("{ICCID} at {}", card.opened().expect("an open flow").local_address)
}
