//! What an exchange costs with no kernel on the packet path.

use std::net::SocketAddr;
use std::time::Duration;

use super::exchanges::Exchanges;
use crate::compare::lab::Lab;
use crate::compare::process::Process;
use crate::compare::rig::{Rig, Server, Tpgate, start_mux_backend};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window::{self, SMALL_EXCHANGES};

/// The socket's path starts at the configuration's folder, which is the lab's.
pub(super) const MEMIF: Tpgate = Tpgate {
    name: "tpgate-memif",
    listener: "protocol = 'cattp'\ncarrier = 'memif'\ndevice = 'memif.sock'",
    ..Tpgate::URING
};

#[derive(Debug)]
struct OnMemif;

pub(super) fn suite() -> Suite {
    let (sockets, nginx) = (Exchanges(Server::Tpgate(Tpgate::URING)), Exchanges(Server::Nginx));
    Suite {
        name: "memif",
        method: "The load of `exchanges`. On memif each card has an IP address of its own, and the load\n\
                 is the client, in interrupt mode. The gateway's time includes its TCP link to the\n\
                 backend. The core of the switch that would own the NIC is not counted, while the\n\
                 others pay for the kernel's UDP and its loopback device.",
        unit: "exchanges per CPU-second",
        rounds: 5,
        duration: Duration::from_secs(3),
        ratios: vec![
            Ratio::new(OnMemif.name(), sockets.name(), Bound::AtLeast(6.0)),
            Ratio::new(OnMemif.name(), nginx.name(), Bound::AtLeast(15.0)),
        ],
        contenders: vec![Box::new(OnMemif), Box::new(sockets), Box::new(nginx)],
        ..Suite::default()
    }
}

/// A gateway on memif, whose loads give each card an address.
pub(super) fn start(lab: &Lab, backend: (Process, SocketAddr)) -> anyhow::Result<Rig> {
    let mut rig = MEMIF.start_before(lab, ([192, 0, 2, 2], 6001).into(), backend)?;
    let socket = lab.folder().join("memif.sock");
    rig.flags = format!("--memif {} --addresses 198.18.0.0/15", socket.display());
    Ok(rig)
}

impl Contender for OnMemif {
    fn name(&self) -> String {
        MEMIF.name.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        MEMIF.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let mut rig = start(lab, start_mux_backend(lab)?)?;
        Ok(window::measure(lab, &mut rig, SMALL_EXCHANGES, duration)?.1)
    }
}
