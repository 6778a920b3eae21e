//! Mux mode: many flows on one TCP link, each with its own credit.

use std::collections::VecDeque;

use anyhow::ensure;
use hashbrown::HashMap;
use tpgate_relay::mux::{Flags, Frame, Hello, Open, Reason, write_data_header};

use super::behaviour::{Delayed, Progress, Reply, Service};

/// The bytes of one link that may wait for credit. The link has to be read for credit to arrive, so
/// the flow that goes beyond this is closed.
const MAX_WAITING: usize = 256 << 20;

#[derive(Clone, Debug, Default)]
pub struct Link {
    has_hello: bool,
    flows: HashMap<u64, (Progress, Sender)>,
    waiting_bytes: usize,
}

/// The direction of one flow from this backend to the peer.
#[derive(Clone, Debug)]
struct Sender {
    credit: u64,
    max_sdu: usize,
    waiting: VecDeque<Reply<Vec<u8>>>,
    closed: bool,
}

impl Link {
    pub(super) fn write_hello(out: &mut Vec<u8>) {
        Frame::Hello(Hello::default()).write(0, out);
    }

    /// Serves the whole frames of `input`, and returns their length.
    pub fn receive(
        &mut self,
        input: &[u8],
        service: &mut Service,
        delayed: &mut Delayed,
        out: &mut Vec<u8>,
    ) -> anyhow::Result<usize> {
        let (mut used, due) = (0, service.due());
        let Service { behaviour, rng, .. } = service;
        while let Some((flow, frame, len)) = Frame::split(&input[used..])? {
            used += len;
            self.has_hello |= matches!(frame, Frame::Hello(_));
            ensure!(self.has_hello, "the first frame is not HELLO");
            let waiting = &mut self.waiting_bytes;
            let mut send = |sender: &mut Sender, reply: Reply<&[u8]>| match due {
                Some(due) => delayed.push(due, flow, reply),
                None => sender.send(flow, reply, waiting, out),
            };
            match (frame, self.flows.get_mut(&flow)) {
                (Frame::Data { sdu, .. }, Some((progress, sender))) => {
                    behaviour.receive(progress, sdu, rng, |reply| send(sender, reply));
                }
                (Frame::Open(open), None) => {
                    let mut sender = Sender::new(&open);
                    let progress = behaviour.open(rng, |reply| send(&mut sender, reply));
                    self.flows.insert(flow, (progress, sender));
                }
                (Frame::Credit(bytes), Some((_, sender))) => {
                    sender.credit = sender.credit.saturating_add(bytes.into());
                    sender.send_waiting(flow, waiting, out);
                }
                (Frame::Close { .. }, Some((_, sender))) => {
                    sender.discard(waiting);
                    self.flows.remove(&flow);
                }
                (Frame::Ping(bytes), _) => Frame::Pong(bytes).write(flow, out),
                _ => {}
            }
        }
        Ok(used)
    }

    pub(super) fn send(&mut self, flow: u64, reply: Reply<&[u8]>, out: &mut Vec<u8>) {
        if let Some((_, sender)) = self.flows.get_mut(&flow) {
            sender.send(flow, reply, &mut self.waiting_bytes, out);
        }
    }
}

impl Sender {
    fn new(open: &Open<'_>) -> Self {
        let max_sdu = open.max_sdu.clamp(1, u16::MAX.into()) as usize;
        Self { credit: open.credit.into(), max_sdu, waiting: VecDeque::new(), closed: false }
    }

    /// A reply above the peer's largest SDU goes as several.
    #[inline]
    fn send(&mut self, flow: u64, reply: Reply<&[u8]>, waiting: &mut usize, out: &mut Vec<u8>) {
        match reply {
            Reply::Sdu(sdu) if sdu.len() > self.max_sdu => {
                for part in sdu.chunks(self.max_sdu) {
                    self.send(flow, Reply::Sdu(part), waiting, out);
                }
            }
            _ if self.closed || (self.waiting.is_empty() && self.write(flow, reply, out)) => {}
            _ if *waiting > MAX_WAITING => {
                self.discard(waiting);
                self.close(flow, Reason::BACKEND_ERROR, "too much waits for credit", out);
            }
            _ => {
                let reply = reply.into_owned();
                *waiting += reply.cost();
                self.waiting.push_back(reply);
            }
        }
    }

    fn send_waiting(&mut self, flow: u64, waiting: &mut usize, out: &mut Vec<u8>) {
        while let Some(reply) = self.waiting.pop_front() {
            if !self.closed && !self.write(flow, reply.as_borrowed(), out) {
                return self.waiting.push_front(reply);
            }
            *waiting -= reply.cost();
        }
    }

    /// Writes the reply and returns true, unless the flow lacks the credit for it.
    #[inline]
    fn write(&mut self, flow: u64, reply: Reply<&[u8]>, out: &mut Vec<u8>) -> bool {
        match reply {
            Reply::Sdu(sdu) if sdu.len() as u64 > self.credit => return false,
            Reply::Sdu(sdu) => {
                self.credit -= sdu.len() as u64;
                write_data_header(flow, sdu.len(), Flags::NONE, out);
                out.extend_from_slice(sdu);
            }
            Reply::Close => self.close(flow, Reason::NORMAL, "", out),
            Reply::Fail => self.close(flow, Reason::BACKEND_ERROR, "not in the script", out),
        }
        true
    }

    fn close(&mut self, flow: u64, reason: Reason, text: &str, out: &mut Vec<u8>) {
        self.closed = true;
        Frame::Close { reason, text: text.as_bytes() }.write(flow, out);
    }

    fn discard(&mut self, waiting: &mut usize) {
        *waiting -= self.waiting.drain(..).map(|reply| reply.cost()).sum::<usize>();
    }
}
