//! A simulated card: it sends SDUs over a lossy link and checks their echoes.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use tpgate_transport::cattp::Settings;
use tpgate_transport::{Cause, Event, Flow, Identity, Instant};

use crate::client::Client;

/// From one byte to many segments.
pub(super) const SDU_SIZES: [usize; 6] = [1, 40, 255, 1_000, 4_000, 20_000];
pub(super) const MAX_PDU: u16 = 512;
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Card {
    pub(super) iccid: Identity,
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

impl Card {
    pub(super) fn run(&self, gateway: SocketAddr) -> Result<Account> {
        let mut client = Client::open(gateway, self.port, self.settings())?;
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

        // RST is sent only once, so its loss would leave the flow to the gateway's keep-alive.
        client.loses = Box::new(|| false);
        client.flow.close(Cause::Normal);
        wait_for(&mut client, |_, event| {
            matches!(event, Some(Event::Ended { undelivered: 0, .. })).then_some(())
        })?;
        client.transmit();
        Ok(Account { lost_packets: lost.get(), ..account })
    }

    fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.identification = self.iccid.clone();
        (settings.window, settings.max_pdu, settings.max_retries) = (8, MAX_PDU, 60);
        settings.ack_delay = Duration::from_millis(5);
        (settings.min_timeout, settings.initial_timeout) =
            (Duration::from_millis(30), Duration::from_millis(50));
        settings.max_timeout = Duration::from_millis(500);
        settings
    }
}

/// Turns until `done` has a value. It is shown each event, and then none.
fn wait_for<T>(
    client: &mut Client,
    done: impl Fn(&Client, Option<Event>) -> Option<T>,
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
