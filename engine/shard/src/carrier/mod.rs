//! The carriers, each in a folder of its own, and the one place that pairs them with protocols.

mod datagram;
mod tpkt;
pub(crate) mod transparent;

use tpgate_transport::{Protocol, cattp, cotp, efcp, scps};

use crate::env::Env;
use crate::listener::{Endpoint, Listener};
use crate::settings::{Carrier, ProtocolSettings};
use datagram::Datagrams;
use tpkt::Tpkt;
use transparent::Transparent;

type Secrets = [[u8; 16]; 2];

pub(crate) fn new_listener(number: usize, secrets: &Secrets, env: &Env) -> Box<dyn Listener> {
    match env.listeners[number].protocol.clone() {
        ProtocolSettings::Cotp(it) if env.listeners[number].carrier == Carrier::Tpkt => Box::new(
            Endpoint::<cotp::Connection, _>::new(number, it, Tpkt::default(), secrets, env),
        ),
        ProtocolSettings::Scps(it) if env.listeners[number].transparent.is_some() => {
            Box::new(Endpoint::<scps::Connection, _>::new(
                number,
                it,
                Transparent::new(number),
                secrets,
                env,
            ))
        }
        ProtocolSettings::Cattp(it) => on_datagrams::<cattp::Connection>(number, it, secrets, env),
        ProtocolSettings::Cotp(it) => on_datagrams::<cotp::Connection>(number, it, secrets, env),
        ProtocolSettings::Efcp(it) => on_datagrams::<efcp::Connection>(number, it, secrets, env),
        ProtocolSettings::Scps(it) => on_datagrams::<scps::Connection>(number, it, secrets, env),
    }
}

fn on_datagrams<P: Protocol>(
    number: usize,
    protocol: P::Settings,
    secrets: &Secrets,
    env: &Env,
) -> Box<dyn Listener> {
    let carrier = Datagrams::new(number, env.listeners[number].carrier);
    Box::new(Endpoint::<P, _>::new(number, protocol, carrier, secrets, env))
}
