//! One end of the pair: a client's [`Driver`], and a shard's answers to packets of no flow.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use tpgate_client::{Driver, packets};
use tpgate_transport::{Cause, Event, Instant, Ports, Protocol, Refusal, Stranger};

use super::Bits;
use super::step::Action;

/// Far more packets than a flow has any reason to send at one instant.
const MAX_BURST: usize = 100_000;
/// Fixed, so that recorded packets stay valid, and such that sequence numbers soon wrap.
const ENTROPY: u64 = 0xFFFF_FF00_FFFF_FFFD;

const USES_COOKIES: u32 = 29;
const CONFIRMS: u32 = 30;
const HAS_LITTLE_MEMORY: u32 = 31;

pub(super) struct End<P: Protocol> {
    pub(super) arriving: VecDeque<Vec<u8>>,
    /// Whether the data that this end reads must equal what the other end sent.
    pub(super) trusts_data: bool,
    pub(super) bytes_read: usize,
    pub(super) bits: Bits,
    bytes_sent: usize,
    settings: Arc<P::Settings>,
    driver: Option<Driver<P>>,
    has_ended: bool,
    /// Answers to strangers.
    answers: Vec<Vec<u8>>,
}

pub(super) fn is_intact<P: Protocol>(packet: &[u8]) -> bool {
    let mut intact = [false];
    P::verify(&[packet], &mut intact);
    intact[0]
}

/// The bytes that either end sends from this position on.
fn data(position: usize, len: usize) -> Vec<u8> {
    (position..position + len).map(|position| (position % 251) as u8).collect()
}

impl<P: Protocol> End<P> {
    pub(super) fn new(settings: P::Settings, bits: Bits, trusts_data: bool) -> Self {
        Self {
            arriving: VecDeque::new(),
            trusts_data,
            bytes_read: 0,
            bytes_sent: 0,
            bits,
            settings: Arc::new(settings),
            driver: None,
            has_ended: false,
            answers: Vec::new(),
        }
    }

    pub(super) fn connect(&mut self, is_ipv6: bool, now: Instant) {
        let addresses = [1, 2].map(|host| match is_ipv6 {
            true => IpAddr::from(Ipv6Addr::new(0x2001, 0xDB8, 0, 0, 0, 0, 0, host.into())),
            false => IpAddr::from(Ipv4Addr::new(192, 0, 2, host)),
        });
        let ports = Ports { local: 1024, peer: 1 };
        self.adopt(Driver::connect(self.settings.clone(), ports, addresses, ENTROPY, now));
    }

    fn adopt(&mut self, mut driver: Driver<P>) {
        driver.buffers.set_limit(if self.bits.has(HAS_LITTLE_MEMORY) { 20_000 } else { 1 << 20 });
        if self.bits.has(CONFIRMS) {
            driver.flow.require_confirmation();
        }
        (self.driver, self.has_ended) = (Some(driver), false);
    }

    pub(super) fn waiting(&self, index: u8) -> Option<Vec<u8>> {
        self.arriving.get(usize::from(index).checked_rem(self.arriving.len())?).cloned()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.driver.as_ref()?.flow.deadline()
    }

    pub(super) fn has_sdu(&self) -> bool {
        self.driver.as_ref().is_some_and(|it| it.flow.next_sdu(&it.buffers).is_some())
    }

    pub(super) fn receive(&mut self, datagram: &[u8], now: Instant) {
        let mut unseen = datagram.len();
        for (bytes, packet) in packets::<P>(&self.settings.clone(), datagram) {
            assert!(!bytes.is_empty());
            unseen -= bytes.len();
            match packet {
                Ok(packet) => self.dispatch(&packet, now),
                Err(_) => P::reject(bytes, &mut Vec::new()),
            }
        }
        assert_eq!(unseen, 0, "a packet is longer than its datagram");
    }

    fn dispatch(&mut self, packet: &P::Packet<'_>, now: Instant) {
        let Some(driver) = &mut self.driver else { return self.meet_stranger(packet, now) };
        // A COTP flow gets every TPDU, so that the fuzzer need not guess its reference.
        if !P::IS_ASSIGNED && !driver.owns(packet) {
            self.turn_away(packet);
        } else if driver.flow.yield_to(packet) {
            driver.flow.replace();
            self.finish(now);
            self.trusts_data = false;
            self.meet_stranger(packet, now);
        } else {
            driver.flow.follows(packet);
            driver.flow.handle_packet(packet, now, &mut driver.buffers).ok();
        }
    }

    fn meet_stranger(&mut self, packet: &P::Packet<'_>, now: Instant) {
        let mut cookie = Vec::new();
        match P::stranger(packet) {
            Stranger::Opens => {
                P::service_of(packet);
                P::identity_of(packet);
                if self.bits.has(USES_COOKIES) {
                    P::offer_cookie(&self.settings, packet, ENTROPY, now, &mut cookie);
                }
                if !cookie.is_empty() {
                    return self.answers.push(cookie);
                }
                self.adopt(Driver::accept(self.settings.clone(), packet, ENTROPY, now));
            }
            Stranger::Mistaken => match P::redeem_cookie(&self.settings, packet, ENTROPY, now) {
                Some(flow) => {
                    self.adopt(Driver::new(self.settings.clone(), P::name(packet), flow, now));
                    self.dispatch(packet, now);
                }
                None => self.turn_away(packet),
            },
            _ => self.turn_away(packet),
        }
    }

    fn turn_away(&mut self, packet: &P::Packet<'_>) {
        let mut answer = Vec::new();
        match P::stranger(packet) {
            Stranger::Opens => P::refuse(packet, Refusal::Full, &mut answer),
            Stranger::Refused(refusal) => P::refuse(packet, refusal, &mut answer),
            Stranger::Mistaken => P::disown(packet, &mut answer),
            _ => {}
        }
        self.answers.extend((!answer.is_empty()).then_some(answer));
    }

    pub(super) fn act(&mut self, action: Action, argument: u16, now: Instant) {
        let Some(Driver { flow, buffers, .. }) = &mut self.driver else { return };
        let len = usize::from(argument);
        match action {
            Action::Send => {
                if flow.send(&data(self.bytes_sent, len), buffers).is_ok() {
                    self.bytes_sent += len;
                }
            }
            Action::SendExpedited => drop(flow.send_expedited(&data(0, len % 32), buffers)),
            Action::Read => self.read(len),
            Action::Confirm => flow.confirm(argument.into()),
            Action::Close => flow.close(Cause::Normal),
            Action::Abort => flow.abort(Cause::Fault, buffers),
            Action::StopReceiving => drop(flow.stop_receiving(buffers)),
            Action::ChangeNetwork => match flow.assigned() {
                Some(it) if it.network().is_some() => it.lose_network(len % 2 == 0, now, buffers),
                Some(it) if it.wants_network() => it.assign(argument.into(), now),
                _ => {}
            },
        }
    }

    fn read(&mut self, most: usize) {
        let Some(Driver { flow, buffers, .. }) = &mut self.driver else { return };
        flow.take_gap(buffers);
        let Some(whole) = flow.next_sdu(buffers) else { return };
        let len = if flow.is_stream() { whole.min(most.max(1)) } else { whole };
        let (is_expedited, mut sdu) = (flow.next_is_expedited(), Vec::new());
        flow.read_part(len, buffers, &mut sdu);
        assert_eq!(sdu.len(), len);
        if !is_expedited {
            assert!(!self.trusts_data || sdu == data(self.bytes_read, len), "wrong data");
            self.bytes_read += len;
        }
    }

    /// Returns the packets that this end sends.
    pub(super) fn serve(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let mut sent = std::mem::take(&mut self.answers);
        let Some(driver) = &mut self.driver else { return sent };
        driver.handle_timeout(now);
        while let Some(event) = driver.flow.poll_event() {
            assert!(!self.has_ended, "{event:?} after the end");
            self.has_ended = matches!(event, Event::Ended { .. });
        }
        while driver.flow.take_abandoned().is_some() {}
        driver.flow.fragment_bytes(&driver.buffers);
        sent.extend(driver.transmits(now).take(MAX_BURST));
        assert!(sent.len() < MAX_BURST, "it never comes to rest");
        sent
    }

    /// Ends and forgets the flow.
    pub(super) fn finish(&mut self, now: Instant) {
        self.act(Action::Abort, 0, now);
        self.act(Action::StopReceiving, 0, now);
        self.serve(now);
        let Some(Driver { buffers, .. }) = self.driver.take() else { return };
        assert_eq!(
            [buffers.inbound_bytes(), buffers.outbound_bytes()],
            [0, 0],
            "buffers have leaked"
        );
    }
}
