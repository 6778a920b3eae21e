//! Random choices and verdicts that are the same for every protocol.

use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::Framing;
use tpgate_shard::{ConnectionSettings, MIN_CREDIT, Mode, MuxSettings};
use tpgate_sim::{End, Faults, Outcome, Pace, Side};

pub(crate) const START: Duration = Duration::from_secs(1);

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(crate) fn millis(rng: &mut Rng, most: u64) -> Duration {
    Duration::from_millis(rng.u64(..=most))
}

/// Each fault has a chance of up to `most`.
pub(crate) fn faults(rng: &mut Rng, most: f64) -> Faults {
    let mut chance = || pick(rng, &[0.0, 0.3, 1.0, 1.0]) * most;
    Faults {
        loss: chance(),
        duplication: chance(),
        reordering: chance(),
        corruption: chance(),
        delay: Duration::from_millis(1) + millis(rng, 300),
        jitter: millis(rng, 30),
        ..Faults::default()
    }
}

pub(crate) fn pace(rng: &mut Rng) -> Pace {
    let (stall, pause) = (pick(rng, &[0, 0, 15_000]), pick(rng, &[0, 0, 30]));
    Pace { stall: millis(rng, stall), pause: millis(rng, pause) }
}

pub(crate) fn connection_mode(framing: Framing, proxy_protocol: bool) -> Mode {
    let mut settings = ConnectionSettings::default();
    (settings.framing, settings.proxy_protocol) = (framing, proxy_protocol);
    Mode::Connection(settings)
}

pub(crate) fn mode(rng: &mut Rng) -> Mode {
    if rng.bool() {
        let framing = pick(rng, &[Framing::U32, Framing::U16, Framing::BerTlv, Framing::Raw]);
        return connection_mode(framing, rng.bool());
    }
    let mut mux = MuxSettings::default();
    (mux.links, mux.credit) = (rng.usize(1..=2), pick(rng, &[MIN_CREDIT, 100_000, 1 << 20]));
    Mode::Mux(mux)
}

pub(crate) fn lengths(rng: &mut Rng, least: usize, most: usize) -> Vec<usize> {
    let count = pick(rng, &[0, 1, 3, 12]);
    let mut length = || {
        let any = rng.usize(least..=most);
        pick(rng, &[least, most, any, any])
    };
    (0..count).map(|_| length()).collect()
}

pub(crate) fn is_whole((peer, backend): &(Side, Side)) -> bool {
    peer.has_all && backend.has_all
}

pub(crate) fn is_clean(flow: &(Side, Side)) -> bool {
    is_whole(flow) && flow.0.end == End::Clean && flow.1.end == End::Clean
}

pub(crate) fn assert_all(outcome: &Outcome, holds: fn(&(Side, Side)) -> bool) {
    for (number, flow) in outcome.flows.iter().enumerate() {
        assert!(holds(flow), "flow {number}: {flow:?}");
    }
}
