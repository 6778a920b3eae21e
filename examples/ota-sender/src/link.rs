//! One mux link: its greeting, its dials and the cards on it.

use std::collections::HashMap;
use std::mem;
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use tpgate_relay::mux::{Dial, Frame, Hello, Reason};

use crate::Campaign;
use crate::card::Card;

pub(crate) struct Link<'a> {
    campaign: &'a Campaign,
    /// The start of a frame whose rest has yet to come.
    partial: Vec<u8>,
    greeted: bool,
    /// By flow number.
    cards: HashMap<u64, Card<'a>>,
    /// The unanswered dials, by token.
    dials: HashMap<u64, SocketAddr>,
}

impl<'a> Link<'a> {
    pub(crate) fn new(campaign: &'a Campaign) -> Self {
        Self {
            campaign,
            partial: Vec::new(),
            greeted: false,
            cards: HashMap::new(),
            dials: HashMap::new(),
        }
    }

    pub(crate) fn greet(out: &mut Vec<u8>) {
        let mut hello = Hello::default();
        hello.receipts = true;
        Frame::Hello(hello).write(0, out);
    }

    /// Takes bytes from the gateway, appends the answers to `out`, and reports the cards that are done.
    pub(crate) fn receive(
        &mut self,
        bytes: &[u8],
        out: &mut Vec<u8>,
        report: impl Fn(String),
    ) -> Result<()> {
        let mut input = mem::take(&mut self.partial);
        input.extend_from_slice(bytes);
        let mut used = 0;
        while let Some((flow, frame, len)) = Frame::split(&input[used..])? {
            ensure!(
                self.greeted || matches!(frame, Frame::Hello(_)),
                "the first frame is not HELLO"
            );
            if let Some(line) = self.handle(flow, frame, out) {
                report(line);
            }
            used += len;
        }
        input.drain(..used);
        self.partial = input;
        Ok(())
    }

    /// The result lines of what the end of the link cuts short.
    pub(crate) fn lost(self) -> impl Iterator<Item = String> {
        const WHY: &str = "link lost";
        let cards = self.cards.into_values().map(|card| card.result(Some(WHY.to_owned())));
        cards.chain(self.dials.into_values().map(|peer| dial_failure(peer, WHY)))
    }

    /// Returns a result line if the frame ends a card or a dial.
    fn handle(&mut self, flow: u64, frame: Frame, out: &mut Vec<u8>) -> Option<String> {
        match frame {
            Frame::Hello(_) => {
                self.greeted = true;
                self.dial(out);
            }
            Frame::Ping(bytes) => Frame::Pong(bytes).write(flow, out),
            Frame::Open(open) => {
                if let Some(token) = open.token {
                    self.dials.remove(&token);
                }
                self.cards.insert(flow, Card::new(&self.campaign.script, &open));
            }
            Frame::Close { reason, .. } => {
                let failure = (reason != Reason::NORMAL).then(|| reason.to_string());
                return Some(self.cards.remove(&flow)?.result(failure));
            }
            Frame::DialFailed { token, reason, .. } => {
                return Some(dial_failure(self.dials.remove(&token)?, &reason.to_string()));
            }
            _ => self.cards.get_mut(&flow)?.handle(frame),
        }
        self.cards.get_mut(&flow)?.poll_frame()?.write(flow, out);
        None
    }

    fn dial(&mut self, out: &mut Vec<u8>) {
        for (token, peer) in (1..).zip(self.campaign.to_dial.take()) {
            let mut dial = Dial::default();
            (dial.token, dial.peer) = (token, Some(peer));
            Frame::Dial(dial).write(0, out);
            self.dials.insert(token, peer);
        }
    }
}

fn dial_failure(peer: SocketAddr, why: &str) -> String {
    format!("card at {peer}: dial failed ({why})")
}
