//! A simulated card or space terminal: it sends SDUs over a lossy link and checks their echoes.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use tpgate_transport::{Cause, Event, Identity, Instant, Protocol, cattp, scps};

use crate::client::Client;

/// From one byte to many segments.
pub(super) const SDU_SIZES: [usize; 6] = [1, 40, 255, 1_000, 4_000, 20_000];
pub(super) const MAX_PDU: u16 = 512;
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Peer {
    /// A card has one and speaks CAT_TP. A terminal speaks SCPS-TP.
    pub(super) iccid: Option<Identity>,
    pub(super) port: u16,
    pub(super) loss_percent: u8,
    pub(super) seed: u64,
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
        self.iccid
            .as_ref()
            .map_or_else(|| format!("terminal {}", self.seed), |iccid| format!("card {iccid}"))
    }

    pub(super) fn run(&self, [cattp, scps]: [SocketAddr; 2]) -> Result<Account> {
        match &self.iccid {
            Some(iccid) => self.exchange(Client::<cattp::Connection>::open(
                cattp,
                self.port,
                card_settings(iccid),
            )?),
            None => self.exchange(Client::<scps::Connection>::open(
                scps,
                self.port,
                terminal_settings(),
            )?),
        }
    }

    fn exchange<P: Protocol>(&self, mut client: Client<P>) -> Result<Account> {
        let mut rng = Rng::with_seed(self.seed);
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
            let mut sdu = vec![0; size];
            rng.fill(&mut sdu);
            client.flow.send(&sdu, &mut client.buffers)?;
            let mut echo = Vec::with_capacity(wait_for(&mut client, |client, _| {
                client.flow.next_sdu(&client.buffers)
            })?);
            client.flow.read_sdu(&mut client.buffers, &mut echo);
            compare(&sdu, &echo)?;
            account.sdus += 1;
            account.bytes += echo.len();
        }

        // CAT_TP's RST is sent only once, so its loss would leave the flow to the gateway's keep-alive.
        client.loses = Box::new(|| false);
        client.flow.close(Cause::Normal);
        wait_for(&mut client, |_, event| {
            matches!(event, Some(Event::Ended { undelivered: 0, .. })).then_some(())
        })?;
        client.transmit();
        Ok(Account { lost_packets: lost.get(), ..account })
    }
}

fn card_settings(iccid: &Identity) -> cattp::Settings {
    let mut settings = cattp::Settings::default();
    settings.identification = iccid.clone();
    (settings.window, settings.max_pdu, settings.max_retries) = (8, MAX_PDU, 60);
    settings.ack_delay = Duration::from_millis(5);
    (settings.min_timeout, settings.initial_timeout) =
        (Duration::from_millis(30), Duration::from_millis(50));
    settings.max_timeout = Duration::from_millis(500);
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
    done: impl Fn(&Client<P>, Option<Event>) -> Option<T>,
) -> Result<T> {
    let deadline = Instant::ZERO + PATIENCE;
    loop {
        let event = client.flow.poll_event();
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
