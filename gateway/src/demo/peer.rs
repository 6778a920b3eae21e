//! A simulated peer: it sends SDUs over a lossy link and checks their echoes.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use tpgate_transport::{Cause, Event, Identity, Instant, Protocol, cattp, cotp, efcp, scps};

use crate::client::{Carrier, Client, Destination};

/// From many segments to one byte.
pub(super) const SDU_SIZES: [usize; 6] = [20_000, 4_000, 1_000, 255, 40, 1];
pub(super) const MAX_PDU: u16 = 512;
const PATIENCE: Duration = Duration::from_secs(60);
const ACK_DELAY: Duration = Duration::from_millis(5);
/// The least, the first and the greatest retransmission timeout.
const TIMEOUTS: [Duration; 3] =
    [Duration::from_millis(30), Duration::from_millis(50), Duration::from_millis(500)];
const RETRIES: u8 = 60;

/// In the order of the gateway's listeners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Cattp,
    Scps,
    Class0,
    Class4,
    Efcp,
}

impl Kind {
    pub(super) const ALL: [Self; 5] =
        [Self::Cattp, Self::Scps, Self::Class0, Self::Class4, Self::Efcp];

    pub(super) fn protocol(self) -> &'static str {
        match self {
            Self::Cattp => "CAT_TP",
            Self::Scps => "SCPS-TP",
            Self::Class0 => "COTP class 0",
            Self::Class4 => "COTP class 4",
            Self::Efcp => "EFCP",
        }
    }

    pub(super) fn carrier(self) -> Carrier {
        if self == Self::Class0 { Carrier::Tpkt } else { Carrier::Udp }
    }
}

pub(super) struct Peer {
    pub(super) kind: Kind,
    pub(super) gateway: SocketAddr,
    /// Also COTP's TSAP, as text, and EFCP's CEP-id.
    pub(super) port: u16,
    pub(super) loss_percent: u8,
    pub(super) number: u64,
}

/// What came back intact.
#[derive(Default)]
pub(super) struct Account {
    pub(super) sdus: usize,
    pub(super) bytes: usize,
    pub(super) lost_packets: usize,
}

impl Peer {
    pub(super) fn name(&self) -> String {
        match self.kind {
            Kind::Cattp => format!("card {}", self.identity()),
            Kind::Scps => format!("space terminal {}", self.number),
            Kind::Class0 => format!("controller {}", self.number),
            Kind::Class4 => format!("OSI host {}", self.number),
            Kind::Efcp => format!("RINA node {}", self.number),
        }
    }

    /// A card's ICCID. The others have none.
    pub(super) fn identity(&self) -> Identity {
        let iccid = Identity::from_iccid(&format!("8900100000000000{:03}", self.number));
        iccid.filter(|_| self.kind == Kind::Cattp).unwrap_or_default()
    }

    pub(super) fn run(&self) -> Result<Account> {
        match self.kind {
            Kind::Cattp => self.exchange::<cattp::Connection>(card_settings(self.identity())),
            Kind::Scps => self.exchange::<scps::Connection>(terminal_settings()),
            Kind::Class0 | Kind::Class4 => self.exchange::<cotp::Connection>(self.cotp_settings()),
            Kind::Efcp => self.exchange::<efcp::Connection>(efcp_settings()),
        }
    }

    fn cotp_settings(&self) -> cotp::Settings {
        let mut settings = match self.kind {
            Kind::Class0 => cotp::Settings::connection_oriented(),
            _ => cotp::Settings::connectionless(),
        };
        (settings.called_tsap, settings.tpdu_size) = (self.port.to_string().into(), MAX_PDU);
        (settings.ack_delay, settings.frozen_time) = (ACK_DELAY, Duration::ZERO);
        [settings.min_timeout, settings.initial_timeout, settings.max_timeout] = TIMEOUTS;
        settings.max_retries = RETRIES;
        settings
    }

    fn exchange<P: Protocol>(&self, settings: P::Settings) -> Result<Account> {
        let (carrier, address) = (self.kind.carrier(), self.gateway);
        let to = Destination { carrier, address, port: self.port, patience: PATIENCE };
        let mut client = Client::<P>::open(to, settings)?;
        let mut rng = Rng::with_seed(self.number + 10 * self.kind as u64);
        let lost = Rc::new(Cell::new(0));
        let (counter, mut dice, percent) = (lost.clone(), rng.fork(), self.loss_percent);
        client.loses = Box::new(move || {
            let is_lost = dice.u8(..100) < percent;
            counter.set(counter.get() + usize::from(is_lost));
            is_lost
        });

        wait_for(&mut client, |_, event| (event == Some(Event::Opened)).then_some(()))?;
        let mut account = Account::default();
        for size in SDU_SIZES {
            // CAT_TP's RST and EFCP's last ack are sent only once. Their loss would leave the flow
            // to the gateway's timers.
            if Some(&size) == SDU_SIZES.last() {
                client.loses = Box::new(|| false);
            }
            let mut sdu = vec![0; size];
            rng.fill(&mut sdu);
            client.end.flow.send(&sdu, &mut client.end.buffers)?;
            let echo = wait_for(&mut client, |client, _| client.end.next_sdu())?;
            compare(&sdu, &echo)?;
            account.sdus += 1;
            account.bytes += echo.len();
        }

        client.end.flow.close(Cause::Normal);
        wait_for(&mut client, |_, event| {
            matches!(event, Some(Event::Ended { undelivered: 0, .. })).then_some(())
        })?;
        client.finish()?;
        Ok(Account { lost_packets: lost.get(), ..account })
    }
}

fn card_settings(iccid: Identity) -> cattp::Settings {
    let mut settings = cattp::Settings::default();
    (settings.identification, settings.window, settings.max_pdu) = (iccid, 8, MAX_PDU);
    (settings.ack_delay, settings.max_retries) = (ACK_DELAY, RETRIES);
    [settings.min_timeout, settings.initial_timeout, settings.max_timeout] = TIMEOUTS;
    settings
}

fn efcp_settings() -> efcp::Settings {
    let mut settings = efcp::Settings::default();
    (settings.max_pdu, settings.ack_delay, settings.max_retries) = (MAX_PDU, ACK_DELAY, RETRIES);
    [settings.min_timeout, settings.initial_timeout, settings.max_timeout] = TIMEOUTS;
    settings
}

/// Records, compressed headers, and SNACK in place of SACK.
fn terminal_settings() -> scps::Settings {
    let (mut settings, mut link) =
        (scps::Settings::default(), scps::RouteSettings::preset(scps::Preset::Leo));
    (link.rate, link.mtu, link.compression) = (Some(50_000_000), MAX_PDU, scps::Compression::Offer);
    (link.rtt, link.min_timeout) = (Duration::from_millis(5), Duration::from_millis(30));
    (settings.records, settings.default_route) = (true, Arc::new(scps::Route::new(link)));
    settings
}

/// Turns until `done` has a value. It is shown each event, and then none.
fn wait_for<P: Protocol, T>(
    client: &mut Client<P>,
    done: impl Fn(&mut Client<P>, Option<Event>) -> Option<T>,
) -> Result<T> {
    let deadline = Instant::ZERO + PATIENCE;
    loop {
        let event = client.end.flow.poll_event();
        if let Some(value) = done(client, event) {
            return Ok(value);
        }
        match event {
            Some(Event::Ended { ending, .. }) => bail!("the flow ended early: {ending}"),
            Some(_) => {}
            None if client.now() >= deadline => bail!("the flow stalled"),
            None => client.turn(Some(deadline))?,
        }
        if let Some(error) = client.take_network_error() {
            return Err(error.into());
        }
    }
}

fn compare(sdu: &[u8], echo: &[u8]) -> Result<()> {
    ensure!(sdu.len() == echo.len(), "an SDU of {} bytes came back with {}", sdu.len(), echo.len());
    match sdu.iter().zip(echo).position(|(sent, received)| sent != received) {
        Some(offset) => bail!("an SDU of {} bytes came back changed at byte {offset}", sdu.len()),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_or_missing_byte_is_an_error() {
        assert!(compare(b"abc", b"abc").is_ok());
        assert_eq!(
            compare(b"abc", b"abd").unwrap_err().to_string(),
            "an SDU of 3 bytes came back changed at byte 2"
        );
        assert_eq!(
            compare(b"abc", b"ab").unwrap_err().to_string(),
            "an SDU of 3 bytes came back with 2"
        );
    }
}
