//! The flow, and the way of a packet into it.

use std::io;
use std::sync::Arc;

use tpgate_transport::{Buffers, DropReason, Instant, Protocol};

/// A bound, not a reservation. It holds the largest SDUs in the smallest segments many times over.
const BUFFER_MEMORY: usize = 64 << 20;

pub(crate) struct End<P: Protocol> {
    pub(crate) flow: P,
    pub(crate) buffers: Buffers,
    /// When the last packet of this flow arrived.
    pub(crate) last_heard: Option<Instant>,
    settings: Arc<P::Settings>,
    name: P::Name,
}

impl<P: Protocol> End<P> {
    pub(super) fn new(settings: Arc<P::Settings>, name: P::Name, entropy: u64) -> Self {
        let flow = P::connect(settings.clone(), name, entropy, Instant::ZERO);
        Self { flow, buffers: Buffers::new(BUFFER_MEMORY), last_heard: None, settings, name }
    }

    pub(crate) fn next_sdu(&mut self) -> Option<Vec<u8>> {
        let mut sdu = Vec::with_capacity(self.flow.next_sdu(&self.buffers)?);
        self.flow.read_sdu(&mut self.buffers, &mut sdu);
        Some(sdu)
    }

    pub(super) fn takes_input(&mut self) -> bool {
        self.flow.assigned().is_none_or(|flow| flow.takes_input())
    }

    pub(super) fn is_alone(&mut self) -> bool {
        self.flow.assigned().is_some_and(|flow| flow.is_alone())
    }

    /// A packet that is dropped is the protocol's own affair.
    pub(super) fn take_datagram(&mut self, datagram: &[u8], now: Instant) {
        let mut intact = [false];
        P::verify(&[datagram], &mut intact);
        for packet in packets::<P>(datagram) {
            let _ = self.take(packet, intact[0], now);
        }
    }

    /// The same for packets that will not come again. After an error their connection is of no use.
    pub(super) fn take_in_order(&mut self, content: &[u8], now: Instant) -> io::Result<()> {
        packets::<P>(content).try_for_each(|packet| {
            self.take(packet, true, now).map_err(|reason| {
                io::Error::other(format!("a TPDU could not be taken ({})", <&str>::from(reason)))
            })
        })
    }

    fn take(&mut self, bytes: &[u8], intact: bool, now: Instant) -> Result<(), DropReason> {
        let packet = P::parse(&self.settings, bytes, intact)?;
        let names = [Some(self.name), self.flow.alias()];
        if !names.contains(&Some(P::name(&packet))) && !self.is_alone() {
            return Ok(());
        }
        self.last_heard = Some(now);
        match self.flow.handle_packet(&packet, now, &mut self.buffers) {
            Err(DropReason::NoBuffers) => Err(DropReason::NoBuffers),
            _ => Ok(()),
        }
    }
}

fn packets<P: Protocol>(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let len = (!rest.is_empty()).then(|| P::separate(rest))?;
        rest.split_off(..len)
    })
}
