//! A simulated peer: it sends SDUs over a lossy link and checks their echoes.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use tpgate_client::{Connection, Options};
use tpgate_transport::{Identity, cotp, scps};

/// From many segments to one byte.
pub(super) const SDU_SIZES: [usize; 6] = [20_000, 4_000, 1_000, 255, 40, 1];
pub(super) const MAX_PDU: u16 = 512;
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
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

    pub(super) fn is_on_tcp(self) -> bool {
        self == Self::Class0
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

    fn url(&self) -> String {
        let Self { gateway, port, .. } = self;
        match self.kind {
            Kind::Cattp => format!("cattp://{gateway}/{port}"),
            Kind::Scps => format!("scps://{gateway}/{port}"),
            Kind::Class0 | Kind::Class4 => format!("cotp://{gateway}/text:{port}"),
            Kind::Efcp => format!("efcp://{gateway}/{port}"),
        }
    }

    /// Small packets and short timers, so that the demo has many losses and still ends soon.
    fn options(&self) -> Options {
        let mut options = Options::default();
        let Options { cattp, scps, cotp, efcp, .. } = &mut options;
        (cattp.identification, cattp.window) = (self.identity(), 8);
        (cattp.max_pdu, cattp.ack_delay, cattp.max_retries) = (MAX_PDU, ACK_DELAY, RETRIES);
        [cattp.min_timeout, cattp.initial_timeout, cattp.max_timeout] = TIMEOUTS;

        // Records, compressed headers, and SNACK in place of SACK.
        let mut link = scps::RouteSettings::preset(scps::Preset::Leo);
        (link.rate, link.mtu) = (Some(50_000_000), MAX_PDU);
        (link.rtt, link.min_timeout) = (Duration::from_millis(5), Duration::from_millis(30));
        link.compression = scps::Compression::Offer;
        (scps.records, scps.default_route) = (true, Arc::new(scps::Route::new(link)));

        if self.kind == Kind::Class4 {
            *cotp = cotp::Settings::connectionless();
        }
        (cotp.tpdu_size, cotp.ack_delay, cotp.max_retries) = (MAX_PDU, ACK_DELAY, RETRIES);
        [cotp.min_timeout, cotp.initial_timeout, cotp.max_timeout] = TIMEOUTS;

        (efcp.max_pdu, efcp.ack_delay, efcp.max_retries) = (MAX_PDU, ACK_DELAY, RETRIES);
        [efcp.min_timeout, efcp.initial_timeout, efcp.max_timeout] = TIMEOUTS;
        options
    }

    pub(super) fn run(&self) -> Result<Account> {
        let mut rng = Rng::with_seed(self.number + 10 * self.kind as u64);
        let (percent, dice) = (self.loss_percent.into(), rng.fork().into());
        let loss = Arc::new(Loss { percent, dice, packets: 0.into() });
        let (mut options, link) = (self.options(), loss.clone());
        options.loss = Some(Arc::new(move || link.drops_packet()));
        let flow = Connection::connect(&self.url().parse()?, &options)?;
        flow.set_timeout(Some(CALL_TIMEOUT));

        let mut account = Account::default();
        for size in SDU_SIZES {
            // CAT_TP's RST and EFCP's last ack are sent only once. Their loss would leave the flow
            // to the gateway's timers.
            if Some(&size) == SDU_SIZES.last() {
                loss.percent.store(0, Relaxed);
            }
            let mut sdu = vec![0; size];
            rng.fill(&mut sdu);
            flow.send(&sdu)?;
            let echo = flow.receive()?.context("the flow ended early: closed by the peer")?;
            compare(&sdu, &echo)?;
            account.sdus += 1;
            account.bytes += echo.len();
        }
        flow.close()?;
        Ok(Account { lost_packets: loss.packets.load(Relaxed), ..account })
    }
}

/// The random loss on one peer's link.
struct Loss {
    percent: AtomicU8,
    dice: Mutex<Rng>,
    /// How many it has dropped.
    packets: AtomicUsize,
}

impl Loss {
    fn drops_packet(&self) -> bool {
        let is_lost =
            self.dice.lock().is_ok_and(|mut it| it.u8(..100) < self.percent.load(Relaxed));
        self.packets.fetch_add(is_lost.into(), Relaxed);
        is_lost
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
