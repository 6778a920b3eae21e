//! One card's way through a mobile network.

use std::time::Duration;

use fastrand::Rng;
use tpgate_transport::Instant;

use super::Bearer;
use super::bearer::air_time;

/// Why a datagram does not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// The NAT has no binding for the port that it was sent to.
    NoBinding,
    /// The queue before the radio was full.
    QueueFull,
    /// The radio lost it, on its own or in a fade.
    Radio,
    /// The modem was asleep.
    Asleep,
    /// The modem's buffer was full.
    ModemFull,
}

/// A datagram on its way to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Uplink {
    /// When it gets there.
    pub arrival: Instant,
    /// Which of the NAT's ports it comes from, counted from 0. Without a NAT it is 0.
    pub port: u16,
}

/// One card's state in a mobile network, in 80 bytes.
///
/// A datagram from the card takes one call, [`send_up`](Self::send_up). One from the server takes
/// two: [`send_down`](Self::send_down) when it leaves, and [`receive`](Self::receive) when it
/// reaches the modem, since the modem's state is not known before then. Every call takes the same
/// [`Bearer`], and the time never goes back. Each direction keeps its datagrams in order.
#[derive(Clone, Debug)]
pub struct Path {
    rng: Rng,
    /// When each direction's radio has sent all that it was given.
    uplink_free_at: Instant,
    downlink_free_at: Instant,
    /// When the newest datagram reaches the server, and when the newest reaches the radio.
    last_at_server: Instant,
    last_at_radio: Instant,
    /// When the card has fetched all that the modem holds.
    modem_empty_at: Instant,
    /// When the modem last sent or received.
    active_at: Instant,
    /// When the NAT forgets the binding. It has none before the card first sends.
    bound_until: Instant,
    /// When the radio's state was last drawn, and whether it was in a fade then.
    radio_drawn_at: Instant,
    is_fading: bool,
    port: u16,
}

impl Path {
    /// The seed decides every chance event.
    pub fn new(seed: u64) -> Self {
        Self {
            rng: Rng::with_seed(seed),
            uplink_free_at: Instant::ZERO,
            downlink_free_at: Instant::ZERO,
            last_at_server: Instant::ZERO,
            last_at_radio: Instant::ZERO,
            modem_empty_at: Instant::ZERO,
            active_at: Instant::ZERO,
            bound_until: Instant::ZERO,
            radio_drawn_at: Instant::ZERO,
            is_fading: false,
            port: 0,
        }
    }

    /// The card sends a UDP payload of `len` bytes, which wakes its modem.
    ///
    /// # Errors
    /// Why the datagram does not reach the server.
    pub fn send_up(&mut self, bearer: &Bearer, len: usize, now: Instant) -> Result<Uplink, Loss> {
        self.active_at = now;
        let sent = transmit(&mut self.uplink_free_at, bearer.uplink_rate, bearer.queue, len, now)?;
        self.cross_radio(bearer, now)?;
        let arrival = (sent + self.one_way_delay(bearer)).max(self.last_at_server);
        self.last_at_server = arrival;
        if let Some(nat) = bearer.nat {
            if arrival >= self.bound_until {
                self.port = self.rng.u16(..nat.ports.max(1));
            }
            self.bound_until = arrival + nat.timeout;
        }
        Ok(Uplink { arrival, port: self.port })
    }

    /// The server sends a UDP payload of `len` bytes to one of the NAT's ports. Returns when to call
    /// [`receive`](Self::receive) for it.
    ///
    /// # Errors
    /// Why the datagram does not reach the modem.
    pub fn send_down(
        &mut self,
        bearer: &Bearer,
        len: usize,
        port: u16,
        now: Instant,
    ) -> Result<Instant, Loss> {
        if bearer.nat.is_some() && (port != self.port || now >= self.bound_until) {
            return Err(Loss::NoBinding);
        }
        let at_radio = (now + self.one_way_delay(bearer)).max(self.last_at_radio);
        self.last_at_radio = at_radio;
        transmit(&mut self.downlink_free_at, bearer.downlink_rate, bearer.queue, len, at_radio)
    }

    /// A datagram reaches the modem. Returns when the card has fetched it.
    ///
    /// # Errors
    /// Why the card does not get the datagram.
    pub fn receive(&mut self, bearer: &Bearer, now: Instant) -> Result<Instant, Loss> {
        if self.is_asleep(bearer, now) {
            return Err(Loss::Asleep);
        }
        self.cross_radio(bearer, now)?;
        self.active_at = now;
        let others = u32::from(bearer.modem_buffer.saturating_sub(1));
        if self.modem_empty_at - now > bearer.fetch_time.saturating_mul(others) {
            return Err(Loss::ModemFull);
        }
        self.modem_empty_at = self.modem_empty_at.max(now) + bearer.fetch_time;
        Ok(self.modem_empty_at)
    }

    /// Makes the NAT forget the card now, as when it runs short of ports or fails over.
    pub fn forget_binding(&mut self) {
        self.bound_until = Instant::ZERO;
    }

    /// Draws the time of the card's next restart. The NAT's binding outlasts a restart.
    pub fn next_restart(&mut self, bearer: &Bearer, now: Instant) -> Option<Instant> {
        let seconds = bearer.restart_interval?.as_secs_f64() * -(1.0 - self.rng.f64()).ln();
        Some(now + Duration::try_from_secs_f64(seconds.abs()).ok()?)
    }

    /// The initial sequence number of the card's next connection.
    pub fn initial_number(&mut self, bearer: &Bearer) -> u16 {
        bearer.initial_number.unwrap_or_else(|| self.rng.u16(..))
    }

    fn is_asleep(&self, bearer: &Bearer, now: Instant) -> bool {
        bearer.sleep.is_some_and(|sleep| {
            let cycle = sleep.awake.saturating_add(sleep.asleep).as_micros();
            let phase = (now - self.active_at).as_micros().checked_rem(cycle);
            phase.is_some_and(|phase| phase >= sleep.awake.as_micros())
        })
    }

    /// The cube of a uniform number is mostly small and now and then large, with a mean of a quarter.
    fn one_way_delay(&mut self, bearer: &Bearer) -> Duration {
        bearer.round_trip / 2 + (bearer.jitter / 2).mul_f64(self.rng.f64().powi(3))
    }

    /// Fades are a Markov chain of two states in continuous time. Its state is drawn only when a
    /// datagram needs it, from the last state and the time since.
    fn cross_radio(&mut self, bearer: &Bearer, now: Instant) -> Result<(), Loss> {
        let mut lone_loss = bearer.loss;
        if !bearer.fade.is_zero() {
            let fading = bearer.loss / 2.0;
            let fades = (now - self.radio_drawn_at).div_duration_f64(bearer.fade);
            let memory = (-fades / (1.0 - fading)).exp();
            let chance = fading + (f64::from(self.is_fading) - fading) * memory;
            (self.is_fading, self.radio_drawn_at) = (self.rng.f64() < chance, now);
            lone_loss = fading / (1.0 - fading);
        }
        if self.is_fading || self.rng.f64() < lone_loss { Err(Loss::Radio) } else { Ok(()) }
    }
}

/// Queues a datagram for a radio that is busy until `free_at`, and returns when it has been sent.
fn transmit(
    free_at: &mut Instant,
    rate: u64,
    queue: usize,
    len: usize,
    now: Instant,
) -> Result<Instant, Loss> {
    if *free_at - now > air_time(queue, rate) {
        return Err(Loss::QueueFull);
    }
    *free_at = (*free_at).max(now) + air_time(len, rate);
    Ok(*free_at)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mobile::{Nat, Sleep};

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    /// 97 bytes take 10 ms down and 20 ms up, and each way has 100 ms of delay.
    fn steady() -> Bearer {
        let mut bearer = Bearer::named("lte").unwrap();
        (bearer.downlink_rate, bearer.uplink_rate, bearer.queue) = (100_000, 50_000, 222);
        (bearer.round_trip, bearer.jitter) = (Duration::from_millis(200), Duration::ZERO);
        (bearer.loss, bearer.nat) = (0.0, None);
        bearer
    }

    #[test]
    fn a_path_is_small_and_every_name_is_known() {
        assert_eq!(size_of::<Path>(), 80);
        assert!(Bearer::NAMES.iter().all(|name| Bearer::named(name).is_some()));
    }

    #[test]
    fn each_direction_has_its_rate_and_a_bounded_queue() {
        let (bearer, mut path) = (steady(), Path::new(1));
        let down = [(); 4].map(|()| path.send_down(&bearer, 97, 0, at(0)));
        assert_eq!(down, [Ok(at(110)), Ok(at(120)), Ok(at(130)), Err(Loss::QueueFull)]);
        let up = [(); 4].map(|()| path.send_up(&bearer, 97, at(0)).map(|it| it.arrival));
        assert_eq!(up, [Ok(at(120)), Ok(at(140)), Ok(at(160)), Err(Loss::QueueFull)]);
    }

    #[test]
    fn jitter_stays_within_its_bound_and_keeps_the_order() {
        let (mut bearer, mut path) = (steady(), Path::new(1));
        bearer.jitter = Duration::from_secs(8);
        let mut send = |now| path.send_up(&bearer, 97, at(now)).unwrap().arrival;
        let extra: Vec<_> = (0..2000).map(|n| send(n * 5000) - at(n * 5000 + 120)).collect();
        assert!((3900..=4000).contains(&extra.iter().max().unwrap().as_millis()));
        assert!((900..1100).contains(&(extra.iter().sum::<Duration>() / 2000).as_millis()));
        assert!((0..100).map(|n| send(10_000_000 + n * 20)).is_sorted());
    }

    #[test]
    fn the_modem_drops_what_its_buffer_cannot_hold() {
        let (mut bearer, mut path) = (steady(), Path::new(1));
        bearer.modem_buffer = 2;
        let fetched = [0, 0, 49, 50].map(|now| path.receive(&bearer, at(now)));
        assert_eq!(fetched, [Ok(at(50)), Ok(at(100)), Err(Loss::ModemFull), Ok(at(150))]);
    }

    #[test]
    fn fades_keep_the_mean_loss_and_bunch_it() {
        for (fade, longest) in [(0, 2..7), (1000, 30..200)] {
            let (mut bearer, mut path) = (steady(), Path::new(1));
            (bearer.loss, bearer.fade) = (0.05, Duration::from_millis(fade));
            let lost: Vec<_> =
                (0..200_000).map(|n| path.receive(&bearer, at(n * 100)).is_err()).collect();
            assert!((9000..11_000).contains(&lost.iter().filter(|&&lost| lost).count()));
            assert!(longest.contains(&lost.split(|lost| !lost).map(<[_]>::len).max().unwrap()));
        }
    }

    #[test]
    fn a_silent_modem_sleeps_until_its_card_sends_or_its_time_is_up() {
        let (mut bearer, mut path) = (steady(), Path::new(1));
        bearer.sleep =
            Some(Sleep { awake: Duration::from_secs(2), asleep: Duration::from_secs(60) });
        let heard = [1000, 3000, 62_999, 63_000, 66_000].map(|now| path.receive(&bearer, at(now)));
        assert_eq!(heard.map(|it| it != Err(Loss::Asleep)), [true, false, false, true, false]);
        path.send_up(&bearer, 97, at(70_000)).unwrap();
        assert!(path.receive(&bearer, at(71_000)).is_ok());
    }

    #[test]
    fn the_nat_forgets_a_silent_card_and_may_reuse_its_port() {
        let (mut bearer, mut path) = (steady(), Path::new(1));
        bearer.nat = Some(Nat { timeout: Duration::from_secs(30), ports: 4 });
        let port = path.send_up(&bearer, 97, at(0)).unwrap().port;
        assert!(path.send_down(&bearer, 97, port, at(30_000)).is_ok());
        assert_eq!(path.send_down(&bearer, 97, port + 1, at(30_000)), Err(Loss::NoBinding));
        assert_eq!(path.send_down(&bearer, 97, port, at(31_000)), Err(Loss::NoBinding));
        let mut port_at = |now| path.send_up(&bearer, 97, at(now)).unwrap().port;
        let reused = (1..=400).filter(|n| port_at(n * 40_000) == port).count();
        assert!((70..130).contains(&reused), "{reused}");
        let port = port_at(16_001_000);
        path.forget_binding();
        assert_eq!(path.send_down(&bearer, 97, port, at(16_002_000)), Err(Loss::NoBinding));
    }

    #[test]
    fn a_card_restarts_at_its_mean_interval_with_the_same_number() {
        let (mut bearer, mut path) = (steady(), Path::new(1));
        assert_eq!((path.next_restart(&bearer, at(0)), path.initial_number(&bearer)), (None, 0));
        (bearer.restart_interval, bearer.initial_number) = (Some(Duration::from_secs(10)), None);
        let last = (0..1000).try_fold(at(0), |now, _| path.next_restart(&bearer, now)).unwrap();
        assert!((at(9_000_000)..at(11_000_000)).contains(&last));
        assert_ne!(path.initial_number(&bearer), path.initial_number(&bearer));
    }
}
