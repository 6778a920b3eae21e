//! COTP class 4 and EFCP behind the same radios and modems. Both ends are the engine's own.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tpgate_sim::for_each_seed;
use tpgate_sim::mobile::{Bearer, Card, Path, ideal_download};
use tpgate_transport::{Buffers, Event, Instant, Ports, Protocol, cotp, efcp};

use crate::quantile;

const DOWNLOAD: usize = 30_000;
const MAX_PDU: u16 = 1024;

/// One end of a flow, with the datagrams that are on their way to it.
struct End<P: Protocol> {
    settings: Arc<P::Settings>,
    flow: Option<P>,
    buffers: Buffers,
    inbox: VecDeque<(Instant, Vec<u8>)>,
}

impl<P: Protocol> End<P> {
    fn new(settings: &Arc<P::Settings>) -> Self {
        let (settings, buffers) = (settings.clone(), Buffers::new(1 << 24));
        Self { settings, flow: None, buffers, inbox: VecDeque::new() }
    }

    fn deadline(&self) -> Option<Instant> {
        self.inbox
            .front()
            .map(|it| it.0)
            .into_iter()
            .chain(self.flow.as_ref().and_then(P::deadline))
            .min()
    }

    /// Takes what has arrived and what is due. Returns whether the flow opened, and whether an SDU came.
    fn handle(&mut self, now: Instant) -> (bool, bool) {
        while let Some((_, datagram)) = self.inbox.pop_front_if(|it| it.0 <= now) {
            let mut rest = &datagram[..];
            while !rest.is_empty() {
                let bytes;
                (bytes, rest) = rest.split_at(P::separate(rest));
                let packet = P::parse(&self.settings, bytes, true).expect("a valid packet");
                if let Some(flow) = &mut self.flow {
                    flow.handle_packet(&packet, now, &mut self.buffers).ok();
                } else {
                    let flow = self.flow.insert(P::accept(self.settings.clone(), &packet, 7, now));
                    flow.assigned().into_iter().for_each(|flow| flow.set_reference(2));
                    flow.accept_data(&packet, now, &mut self.buffers).expect("there is memory");
                }
            }
        }
        let Some(flow) = &mut self.flow else { return (false, false) };
        flow.handle_timeout(now, &mut self.buffers);
        let events: Vec<_> = std::iter::from_fn(|| flow.poll_event()).collect();
        let has_sdu = flow.next_sdu(&self.buffers).is_some();
        flow.read_sdu(&mut self.buffers, &mut Vec::new());
        (events.contains(&Event::Opened), has_sdu)
    }

    fn send(&mut self, len: usize) {
        self.flow
            .as_mut()
            .expect("the flow exists")
            .send(&vec![0; len], &mut self.buffers)
            .expect("the flow is open");
    }

    fn transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        let mut datagram = Vec::new();
        self.flow.as_mut()?.poll_transmit(now, &mut self.buffers, &mut datagram).map(|_| datagram)
    }
}

/// A device sends a request and gets the download. Returns its time and the datagrams that it took.
fn download<P: Protocol>(settings: P::Settings, bearer: &Bearer, seed: u64) -> (Duration, usize) {
    let (settings, mut now, mut path) = (Arc::new(settings), Instant::ZERO, Path::new(seed));
    let (mut device, mut server) = (End::<P>::new(&settings), End::<P>::new(&settings));
    let ip = Ipv4Addr::LOCALHOST.into();
    let name = P::name_for(&settings, Ports { local: 1, peer: 2 }, ip, ip);
    device.flow = Some(P::connect(settings, name, seed, now));
    let (mut to_modem, mut began, mut datagrams) = (VecDeque::new(), now, 0);
    loop {
        match device.handle(now) {
            (_, true) => return (now - began, datagrams),
            (true, _) => device.send(1),
            _ => {}
        }
        while let Some(datagram) = device.transmit(now) {
            server
                .inbox
                .extend(path.send_up(bearer, datagram.len(), now).map(|it| (it.arrival, datagram)));
        }
        if server.handle(now).1 {
            server.send(DOWNLOAD);
            (began, datagrams) = (now, 0);
        }
        while let Some(datagram) = server.transmit(now) {
            to_modem
                .extend(path.send_down(bearer, datagram.len(), 0, now).map(|at| (at, datagram)));
            datagrams += 1;
        }
        while let Some((_, datagram)) = to_modem.pop_front_if(|it: &mut (Instant, _)| it.0 <= now) {
            device.inbox.extend(path.receive(bearer, now).map(|at| (at, datagram)));
        }
        let deadlines = [device.deadline(), server.deadline(), to_modem.front().map(|it| it.0)];
        let Some(next) = deadlines.into_iter().flatten().min() else {
            return (Duration::MAX, datagrams);
        };
        now = now.max(next);
    }
}

/// `settings` has a window of that many PDUs. `most_datagrams` is for each one needed, without loss.
fn judge<P: Protocol>(settings: impl Fn(u16) -> P::Settings, most_datagrams: f64) {
    for (name, loss) in [("2g", 0.0), ("2g", 0.05), ("lte", 0.0), ("lte", 0.05)] {
        let (mut ratios, mut datagrams) = (Vec::new(), 0);
        for_each_seed(100, |rng| {
            let (mut bearer, mut card) =
                (Bearer::named(name).expect("a known bearer"), Card::default());
            (bearer.loss, bearer.nat, bearer.modem_buffer) =
                (loss, None, [1, 1, 2, 4][rng.usize(..4)]);
            (card.window, card.max_pdu) = (rng.u16(1..=10), MAX_PDU);
            let (time, sent) = download::<P>(settings(card.window), &bearer, rng.u64(..));
            ratios.push(time.div_duration_f64(ideal_download(
                &bearer,
                &card,
                DOWNLOAD,
                rng.u64(..),
            )));
            datagrams += sent;
        });
        let needed = ratios.len() * DOWNLOAD.div_ceil(MAX_PDU.into());
        let (ratio, datagrams) = (quantile(&mut ratios, 0.5), datagrams as f64 / needed as f64);
        println!(
            "{}, {name}, loss {loss}: {ratio:.2} times the ideal, {datagrams:.2} datagrams for each one needed",
            P::NAME
        );
        assert!(ratio <= 1.5 && (loss > 0.0 || datagrams <= most_datagrams));
    }
}

#[test]
fn cotp_class_4_downloads_near_the_ideal_time() {
    let settings = |credit| {
        let mut settings = cotp::Settings::connectionless();
        (settings.credit, settings.tpdu_size) = (credit, MAX_PDU);
        settings
    };
    judge::<cotp::Connection>(settings, 1.25);
}

/// Without a handshake to measure the path, its first burst is the whole of these small windows.
#[test]
fn efcp_downloads_near_the_ideal_time() {
    let settings = |window| {
        let mut settings = efcp::Settings::default();
        (settings.cubes[0].window, settings.max_pdu) = (Some(window), MAX_PDU);
        settings
    };
    judge::<efcp::Connection>(settings, 1.3);
}
