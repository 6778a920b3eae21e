//! A backend in mux mode.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::mux::{Dial, Flags, Frame, HEADER_LEN, Hello, Open, Reason};
use tpgate_transport::Gap;

use super::{Hangup, Server, Wire};
use crate::application::Application;
use crate::scenario::{peer_address, peer_at};
use crate::{End, Misdeed};

struct Channel {
    flow: usize,
    /// What we may still send, and what the gateway may.
    credit: usize,
    granted: Option<usize>,
    /// What is left of the SDU that is going out.
    rest: Vec<u8>,
    is_closed: bool,
    /// The peer has closed its direction.
    has_ended: bool,
}

pub(crate) struct MuxServer {
    wire: Wire,
    hello: Hello,
    continues: bool,
    /// The flow that has this server to itself.
    owner: Option<usize>,
    is_greeted: bool,
    channels: BTreeMap<u64, Channel>,
    /// Flows whose DIAL has had no answer. The token is the flow.
    dials: Vec<usize>,
    /// PONG follows the replies to what came before its PING.
    pings: Vec<(u64, Vec<u8>)>,
}

impl MuxServer {
    pub(crate) fn new(mut wire: Wire, hello: Hello, continues: bool, owner: Option<usize>) -> Self {
        Frame::Hello(hello).write(0, &mut wire.output);
        let (channels, dials, pings) = Default::default();
        Self { wire, hello, continues, owner, is_greeted: false, channels, dials, pings }
    }

    fn answer(&mut self, id: u64, frame: Frame<'_>) {
        if self.wire.outgoing_end.is_none() {
            frame.write(id, &mut self.wire.output);
        }
    }

    fn end_dial(&mut self, token: u64) -> usize {
        let position = self.dials.iter().position(|&flow| flow as u64 == token);
        self.dials.swap_remove(position.expect("a dial is answered once"))
    }

    fn open(&mut self, id: u64, open: &Open<'_>, applications: &mut [Application<'_>]) {
        let flow = peer_at(open.peer.expect("OPEN names the peer"));
        match open.token {
            Some(token) => assert_eq!(self.end_dial(token), flow),
            None => applications[flow].begin(),
        }
        let channel = Channel {
            flow,
            credit: open.credit as usize,
            granted: self.hello.credit.map(|credit| credit as usize),
            rest: Vec::new(),
            is_closed: false,
            has_ended: false,
        };
        assert!(self.channels.insert(id, channel).is_none(), "a flow number is in use twice");
    }

    fn take(
        &mut self,
        id: u64,
        frame: Frame<'_>,
        applications: &mut [Application<'_>],
        now: Duration,
    ) {
        let is_first = !std::mem::replace(&mut self.is_greeted, true);
        assert_eq!(is_first, matches!(frame, Frame::Hello(_)), "HELLO comes first, and once");
        match frame {
            Frame::Hello(_) => {}
            Frame::Ping(bytes) => self.pings.push((id, bytes.to_vec())),
            Frame::Open(open) => self.open(id, &open, applications),
            Frame::DialFailed { token, text, .. } => {
                applications[self.end_dial(token)].side.end = failure(text);
            }
            frame => self.take_for_flow(id, frame, applications, now),
        }
    }

    fn take_for_flow(
        &mut self,
        id: u64,
        frame: Frame<'_>,
        all: &mut [Application<'_>],
        now: Duration,
    ) {
        let channel = self.channels.get_mut(&id).expect("a frame lies between OPEN and CLOSE");
        let application = &mut all[channel.flow];
        match frame {
            Frame::Data { sdu, flags } => {
                application.receive_part(sdu, flags.has(Flags::MORE), now);
                if let Some(granted) = &mut channel.granted {
                    *granted = granted.checked_sub(sdu.len()).expect("the gateway keeps to credit");
                }
                if self.hello.confirm && !flags.has(Flags::MORE) {
                    self.answer(id, Frame::Confirm(1));
                }
            }
            Frame::End => {
                assert!(self.hello.half_close && application.side.has_all && !channel.has_ended);
                channel.has_ended = true;
            }
            Frame::Gap { offset, len } => application.skip(Gap { offset, len }),
            Frame::Abandoned { offset, len } => {
                application.side.abandoned.push(Gap { offset, len })
            }
            Frame::Credit(bytes) => channel.credit += bytes as usize,
            Frame::Receipt(sdus) => {
                assert!(self.hello.receipts && sdus as usize > application.side.confirmed);
                application.side.confirmed = sdus as usize;
            }
            Frame::Close { reason, text } => {
                application.side.end =
                    if reason == Reason::NORMAL { End::Clean } else { failure(text) };
                let counts = application.keeps_boundaries && application.side.abandoned.is_empty();
                if self.hello.receipts && reason == Reason::NORMAL && counts {
                    assert_eq!(
                        application.side.confirmed, application.sent,
                        "a receipt is missing"
                    );
                }
                self.channels.remove(&id);
            }
            frame => panic!("the gateway sent {frame:?}"),
        }
    }

    /// Sends one frame for each flow that has one, so that continued SDUs interleave.
    fn send(&mut self, applications: &mut [Application<'_>], rng: &mut Rng) {
        let written = self.wire.output.len();
        for (&id, channel) in &mut self.channels {
            if !self.wire.takes_output() {
                break;
            }
            if let (Some(full), Some(granted)) = (self.hello.credit, &mut channel.granted)
                && *granted < full as usize
            {
                Frame::Credit(full - *granted as u32).write(id, &mut self.wire.output);
                *granted = full as usize;
            }
            let most = if self.continues { crate::tcp::cut(rng) } else { usize::MAX };
            if !channel.is_closed {
                channel.send(id, most, &mut applications[channel.flow], &mut self.wire);
            }
        }
        if self.wire.takes_output() && self.wire.output.len() == written {
            for (id, bytes) in std::mem::take(&mut self.pings) {
                self.answer(id, Frame::Pong(&bytes));
            }
        }
    }
}

fn failure(text: &[u8]) -> End {
    End::Failed(String::from_utf8_lossy(text).into())
}

impl Channel {
    fn send(&mut self, id: u64, most: usize, application: &mut Application<'_>, wire: &mut Wire) {
        let overruns = application.script.misdeed == Some(Misdeed::OverrunsCredit);
        if self.rest.is_empty()
            && let Some(sdu) = application.next_sdu()
        {
            application.sent += 1;
            match application.script.misdeed.filter(|_| application.unsent() == 0 && !overruns) {
                Some(misdeed) => return self.misbehave(id, misdeed, wire),
                None if sdu.is_empty() => return Frame::data(&[]).write(id, &mut wire.output),
                None => self.rest = sdu,
            }
        }
        let len = self.rest.len().min(most);
        if len > 0 && (len <= self.credit || overruns) {
            let more = len < self.rest.len();
            Frame::Data {
                sdu: &self.rest[..len],
                flags: if more { Flags::MORE } else { Flags::NONE },
            }
            .write(id, &mut wire.output);
            self.rest.drain(..len);
            self.credit = self.credit.saturating_sub(len);
        } else if len == 0
            && (application.wants_to_close() || (self.has_ended && application.unsent() == 0))
        {
            self.close(id, wire);
        }
    }

    fn close(&mut self, id: u64, wire: &mut Wire) {
        Frame::Close { reason: Reason::NORMAL, text: &[] }.write(id, &mut wire.output);
        self.is_closed = true;
    }

    fn misbehave(&mut self, id: u64, misdeed: Misdeed, wire: &mut Wire) {
        self.is_closed = true;
        match misdeed {
            Misdeed::Dies => wire.outgoing_end = Some(Hangup::Reset),
            Misdeed::BreaksFraming => wire.output.extend_from_slice(&[0xff; HEADER_LEN]),
            Misdeed::Truncates => {
                Frame::Data { sdu: &[0], flags: Flags::MORE }.write(id, &mut wire.output);
                self.close(id, wire);
            }
            _ => Frame::data(&[]).write(id, &mut wire.output),
        }
    }
}

impl Server for MuxServer {
    fn wire(&mut self) -> &mut Wire {
        &mut self.wire
    }

    fn serve(&mut self, applications: &mut [Application<'_>], now: Duration, rng: &mut Rng) {
        let mut input = std::mem::take(&mut self.wire.input);
        let mut used = 0;
        while let Some((id, frame, len)) = Frame::split(&input[used..]).expect("a sound frame") {
            self.take(id, frame, applications, now);
            used += len;
        }
        input.drain(..used);
        self.wire.input = input;
        if self.wire.incoming_end.is_none() {
            return self.send(applications, rng);
        }
        for flow in self.channels.values().map(|channel| channel.flow).chain(self.dials.clone()) {
            applications[flow].side.end = End::Failed("link lost".into());
        }
        self.wire.answer_hangup();
    }

    fn dial(&mut self, flow: usize, server: Option<usize>) -> bool {
        if server == self.owner {
            let mut dial = Dial::default();
            (dial.token, dial.peer) = (flow as u64, Some(peer_address(flow)));
            self.answer(0, Frame::Dial(dial));
            self.dials.push(flow);
        }
        server == self.owner
    }
}
