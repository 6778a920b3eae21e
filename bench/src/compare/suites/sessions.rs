//! Whole sessions on each carrier, which is the figure to size a campaign by.

use std::time::{Duration, Instant};

use anyhow::ensure;

use super::idle::ICCIDS;
use super::{memif, xdp};
use crate::compare::cpu::GroupClock;
use crate::compare::lab::{Lab, free_udp_address};
use crate::compare::namespace::Namespace;
use crate::compare::rig::{Rig, Tpgate, start_backend};
use crate::compare::suite::{Contender, Ratio, Sample, Suite};
use crate::compare::window::{Reading, result_of};

const BACKEND: &str = "--mode mux --delay 50ms";
/// Longer than CLOSE-WAIT, so that flows leave the table as fast as they come.
const WARMUP: Duration = Duration::from_secs(6);

#[derive(Clone, Copy, Debug)]
enum Carrier {
    Sockets(Tpgate),
    Xdp,
    Memif,
}

pub(super) fn suite() -> Suite {
    let uring = Carrier::Sockets(Tpgate::URING);
    let others = [Carrier::Sockets(Tpgate::EPOLL), Carrier::Xdp, Carrier::Memif];
    Suite {
        name: "sessions",
        method: "10,000 cards arrive each second, at random times and each with an ICCID. A card\n\
                 connects, asks five times for a command of 128 bytes from a backend that takes 50 ms,\n\
                 and closes. The gateway has its default timers, so it acknowledges each request before\n\
                 the command comes. AF_XDP is on a veth pair. On memif the switch's core is not counted.",
        unit: "sessions per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(3),
        ratios: others.iter().map(|it| Ratio::new(it.name(), uring.name(), None)).collect(),
        contenders: [uring]
            .into_iter()
            .chain(others)
            .map(|it| Box::new(it) as Box<dyn Contender>)
            .collect(),
        ..Suite::default()
    }
}

impl Carrier {
    fn gateway(self) -> Tpgate {
        match self {
            Self::Sockets(gateway) => gateway,
            Self::Xdp => xdp::XDP,
            Self::Memif => memif::MEMIF,
        }
    }
}

impl Contender for Carrier {
    fn name(&self) -> String {
        self.gateway().name.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        if matches!(self, Self::Xdp) {
            xdp::veth_pair()?;
        }
        self.gateway().check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let backend = || start_backend(lab, BACKEND);
        match self {
            Self::Sockets(gateway) => measure(
                lab,
                gateway.start_before(lab, free_udp_address()?, backend()?)?,
                None,
                duration,
            ),
            Self::Memif => measure(lab, memif::start(lab, backend()?)?, None, duration),
            Self::Xdp => {
                let (cards, gateway) = xdp::veth_pair()?;
                gateway.enter(|| {
                    let mut rig = xdp::XDP.start_before(lab, xdp::SERVER.into(), backend()?)?;
                    rig.flags = xdp::load_on_xdp();
                    measure(lab, rig, Some(&cards), duration)
                })
            }
        }
    }
}

/// `cards` is the load's namespace, if it has one of its own.
fn measure(
    lab: &Lab,
    rig: Rig,
    cards: Option<&Namespace>,
    window: Duration,
) -> anyhow::Result<Sample> {
    let scenario = format!(
        "arrival_rate = 10_000\npacing = 'poisson'\nflows = 100_000\nrepeat = 5\nsize = 128\n{ICCIDS}"
    );
    // The load outlasts the window, which begins a little before the load's own clock.
    let millis = (WARMUP + window).as_millis() + 200;
    // With this threshold a load that had failures still gives its result, which names them.
    let flags = format!("--sockets 1000 --duration {millis}ms --threshold errors<100%");
    let start_load = || rig.load(lab, &flags, &scenario);
    let mut load = cards.map_or_else(start_load, |cards| cards.enter(start_load))?;
    let (clock, start) = (GroupClock::new(rig.server.group())?, Instant::now());
    let mut read_at = |time: Duration| {
        lab.sleep_until(start + time, || load.has_finished().map(drop))?;
        let sessions = rig.metric("flows_closed_total", "")?;
        let packets =
            rig.metric("packets_received_total", "")? + rig.metric("packets_sent_total", "")?;
        anyhow::Ok(([sessions, packets], Reading::take(lab, &clock)?))
    };
    let ((before, first), (after, last)) = (read_at(WARMUP)?, read_at(WARMUP + window)?);
    let result = result_of(lab, load)?;
    ensure!(result.failures == 0, "sessions failed: {:?}", result.errors);
    let [sessions, packets] = [0, 1].map(|counter| after[counter] - before[counter]);
    let mut sample = first.cost(&last, sessions / (last.at - first.at).as_secs_f64())?;
    sample.details.push(("packets_each", packets / sessions));
    Ok(sample)
}
