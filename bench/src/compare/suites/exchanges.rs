//! Small requests and responses from many cards: what one costs the server.

use std::time::Duration;

use crate::compare::lab::Lab;
use crate::compare::rig::{Server, Tpgate};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window::{self, SMALL_EXCHANGES};

const URING: Server = Server::Tpgate(Tpgate::URING);
const EPOLL: Server = Server::Tpgate(Tpgate::EPOLL);

#[derive(Debug)]
pub(super) struct Exchanges(pub(super) Server);

pub(super) fn suite() -> Suite {
    use Server::{Echo, Nginx, TokioUring};
    let ratio = |of: Server, to: Server, target| Ratio::new(of.name(), to.name(), target);
    Suite {
        name: "exchanges",
        method: "512 cards, each with a UDP address of its own, exchange 128-byte requests and\n\
                 responses in a closed loop. The server has one core, and load and backend share\n\
                 another. Its CPU time is user and kernel time, loopback delivery of what it sends\n\
                 included (unless the kernel accounts softirqs apart; core_percent always has them).",
        unit: "exchanges per CPU-second",
        rounds: 5,
        duration: Duration::from_secs(3),
        contenders: [URING, EPOLL, Echo, Nginx, TokioUring]
            .map(|server| Box::new(Exchanges(server)) as Box<dyn Contender>)
            .into(),
        ratios: vec![
            ratio(URING, Echo, Some(Bound::AtLeast(0.9))),
            ratio(URING, Nginx, Some(Bound::AtLeast(3.0))),
            ratio(URING, TokioUring, None),
            ratio(EPOLL, Echo, Some(Bound::AtLeast(0.6))),
            ratio(EPOLL, Nginx, Some(Bound::AtLeast(1.8))),
            ratio(EPOLL, TokioUring, None),
        ],
        ..Suite::default()
    }
}

impl Contender for Exchanges {
    fn name(&self) -> String {
        self.0.name()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        self.0.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        Ok(window::measure(lab, &mut self.0.start(lab)?, SMALL_EXCHANGES, duration)?.1)
    }
}
