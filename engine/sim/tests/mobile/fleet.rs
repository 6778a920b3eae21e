//! Many sessions of plain cards on each bearer, judged as a whole.

use std::time::Duration;

use fastrand::Rng;
use tpgate_sim::for_each_seed;
use tpgate_sim::mobile::{Bearer, Card, Mishap, OutOfOrder, Session, ideal_download};
use tpgate_transport::cattp::{Preset, Settings};

use crate::quantile;

/// For each figure. `TPGATE_SIM_SEEDS=10000` gives those of the manual.
const SESSIONS: u64 = 100;
const LOSS: f64 = 0.05;

/// Each bearer with its preset, and then those that the defaults have to serve.
fn setups() -> impl Iterator<Item = (String, &'static str, Settings)> {
    let presets = Preset::NAMED.iter().map(|&(name, it)| (name, "preset", Settings::preset(it)));
    let defaults = ["2g", "lte"].map(|name| (name, "defaults", Settings::default()));
    presets
        .chain(defaults)
        .map(|(name, kind, settings)| (format!("{name}, {kind}"), name, settings))
}

/// A session with a random card and modem.
fn draw(rng: &mut Rng, name: &str, gateway: &Settings, loss: f64) -> Session {
    let mut bearer = Bearer::named(name).expect("a known bearer");
    (bearer.loss, bearer.modem_buffer) = (loss, [1, 1, 2, 4][rng.usize(..4)]);
    let mut card = Card::default();
    (card.window, card.max_pdu) = (rng.u16(1..=10), [512, 1024][rng.usize(..2)]);
    card.out_of_order = [OutOfOrder::Eack, OutOfOrder::Keep, OutOfOrder::Discard][rng.usize(..3)];
    let (timeout, check) = match name {
        "lte" => (2, 10),
        "2g" => (5, 10),
        _ => (20, 240),
    };
    card.timeout = Duration::from_secs(timeout);
    card.check_interval = Some(Duration::from_secs(check));
    Session::new(bearer, card, gateway.clone())
}

fn ideal(session: &Session, rng: &mut Rng) -> Duration {
    ideal_download(&session.bearer, &session.card, session.download, rng.u64(..))
}

/// The share of sessions that complete with one connection, or with two after a mishap, and the share
/// that complete at all.
fn completion(
    name: &str,
    settings: &Settings,
    change: impl Fn(&mut Session, &mut Rng),
) -> [f64; 2] {
    let (mut total, mut counts) = (0.0, [0.0; 2]);
    for_each_seed(SESSIONS, |rng| {
        let mut session = draw(rng, name, settings, LOSS);
        change(&mut session, rng);
        let record = session.run(rng.u64(..));
        let is_direct = record.connections <= 1 + u32::from(record.had_mishap);
        total += 1.0;
        counts[0] += f64::from(record.is_complete && is_direct);
        counts[1] += f64::from(record.is_complete);
    });
    counts.map(|count| count / total)
}

/// A third of the cards restart and a third lose their NAT binding, at any time of the session. Half of
/// the backends pause for longer than a modem listens, and longer than the NAT of 2G and LTE waits.
#[test]
fn sessions_complete_despite_loss_sleep_restarts_and_nat() {
    for (label, name, settings) in setups() {
        let [direct, at_all] = completion(name, &settings, |session, rng| {
            session.pause = rng.bool().then(|| Duration::from_secs(rng.u64(30..=120)));
            let length = ideal(session, rng) + session.pause.unwrap_or_default();
            let mishap = [None, Some(Mishap::Restart), Some(Mishap::LostBinding)][rng.usize(..3)];
            session.mishap = mishap.map(|mishap| (length.mul_f64(rng.f64()), mishap));
        });
        println!(
            "{label}: {:.2}% complete, {:.2}% with further connections",
            direct * 100.0,
            at_all * 100.0
        );
        assert!(direct >= 0.999, "{label}: {direct}");
    }
}

/// The handshake is the weak spot: its one repeat is all that makes up for a lost ACK.
#[test]
fn a_card_that_never_checks_nearly_always_completes_too() {
    for (label, name, settings) in setups() {
        let [direct, at_all] =
            completion(name, &settings, |session, _| session.card.check_interval = None);
        println!(
            "{label}, no check: {:.2}% complete, {:.2}% with further connections",
            direct * 100.0,
            at_all * 100.0
        );
        assert!(direct >= 0.97, "{label}: {direct}");
    }
}

#[test]
fn downloads_come_near_the_ideal_time_with_few_spare_datagrams() {
    for (label, name, settings) in setups() {
        for loss in [0.0, LOSS] {
            let (mut times, mut ratios, mut spares) = (Vec::new(), Vec::new(), Vec::new());
            let (mut sent, mut needed) = (0, 0);
            for_each_seed(SESSIONS, |rng| {
                let session = draw(rng, name, &settings, loss);
                let record = session.run(rng.u64(..));
                let time = if record.is_complete { record.download_time } else { Duration::MAX };
                times.push(time.as_secs_f64());
                ratios.push(time.div_duration_f64(ideal(&session, rng)));
                spares.push(record.datagrams as f64 / session.datagrams_needed() as f64);
                (sent, needed) = (sent + record.datagrams, needed + session.datagrams_needed());
            });
            let (ratio, spare) = (quantile(&mut ratios, 0.5), sent as f64 / needed as f64);
            println!(
                "{label}, loss {loss}: median {:.1} s, {ratio:.2} times the ideal (90%: {:.2}), \
                 {spare:.2} datagrams for each one needed (90%: {:.2})",
                quantile(&mut times, 0.5),
                quantile(&mut ratios, 0.9),
                quantile(&mut spares, 0.9),
            );
            assert!(ratio <= 1.5 && (loss > 0.0 || spare <= 1.25), "{label}");
        }
    }
}
