//! One card's way through the script: send a packet, wait for its response, and close after the last.

use tpgate_relay::mux::{Frame, Open, Reason};

pub(crate) struct Card<'a> {
    script: &'a [Vec<u8>],
    name: String,
    credit: usize,
    sent: usize,
    delivered: u64,
    responses: Vec<String>,
    /// Why the script cannot be run on this card.
    obstacle: Option<String>,
    closed: bool,
}

impl<'a> Card<'a> {
    pub(crate) fn new(script: &'a [Vec<u8>], open: &Open) -> Self {
        // Better to send nothing than to leave the card with half of a script.
        let oversized = script.iter().position(|packet| packet.len() > open.max_sdu as usize);
        let obstacle = oversized.map(|at| {
            format!("packet {} is above the card's limit of {} bytes", at + 1, open.max_sdu)
        });
        let credit = open.credit as usize;
        Self {
            script,
            name: name(open),
            credit,
            sent: 0,
            delivered: 0,
            responses: Vec::new(),
            obstacle,
            closed: false,
        }
    }

    pub(crate) fn handle(&mut self, frame: Frame) {
        match frame {
            Frame::Data { sdu, .. } if self.awaits_response() => {
                self.responses.push(hex::encode(sdu))
            }
            Frame::Credit(bytes) => self.credit = self.credit.saturating_add(bytes as usize),
            Frame::Receipt(sdus) => self.delivered = sdus,
            _ => {}
        }
    }

    /// The frame that can go to the card now.
    pub(crate) fn poll_frame(&mut self) -> Option<Frame<'a>> {
        if self.closed || self.awaits_response() {
            return None;
        }
        let Some(sdu) = self.script.get(self.sent).filter(|_| self.obstacle.is_none()) else {
            self.closed = true;
            let reason =
                if self.obstacle.is_some() { Reason::SDU_TOO_LARGE } else { Reason::NORMAL };
            return Some(Frame::Close { reason, text: b"" });
        };
        self.credit = self.credit.checked_sub(sdu.len())?;
        self.sent += 1;
        Some(Frame::data(sdu))
    }

    /// The result line, once the flow is over. `failure` says why, if it did not end normally.
    pub(crate) fn result(self, failure: Option<String>) -> String {
        let packets = self.script.len();
        let early = (self.responses.len() < packets).then(|| "closed early".to_owned());
        let outcome = self
            .obstacle
            .or(failure)
            .or(early)
            .map_or("ok".to_owned(), |why| format!("failed ({why})"));
        let responses = self.responses.join(" ");
        format!(
            "{}: {outcome}, {} of {packets} delivered, responses [{responses}]",
            self.name, self.delivered
        )
    }

    fn awaits_response(&self) -> bool {
        self.responses.len() < self.sent
    }
}

fn name(open: &Open) -> String {
    let identity = match open.identity {
        [] => "card".to_owned(),
        // An ICCID: digits from 89 with swapped nibbles, filled up with F.
        [0x98, ..] if (9..=10).contains(&open.identity.len()) => {
            let swapped: Vec<u8> = open.identity.iter().map(|byte| byte.rotate_left(4)).collect();
            hex::encode(swapped).trim_end_matches('f').to_owned()
        }
        other => hex::encode(other),
    };
    match open.peer {
        Some(peer) => format!("{identity} at {peer}"),
        None => identity,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RESPONSE: Frame = Frame::data(&[2, 0]);

    fn card(script: &[Vec<u8>], max_sdu: u32, credit: u32) -> Card<'_> {
        let mut open = Open::default();
        (open.max_sdu, open.credit) = (max_sdu, credit);
        Card::new(script, &open)
    }

    #[test]
    fn a_packet_waits_for_the_response_before_it_and_for_credit() {
        let script = [vec![1; 4], vec![2; 4], vec![3; 4]];
        let data = |n: usize| Some(Frame::data(&script[n]));
        let mut card = card(&script, 4, 11);
        assert_eq!([card.poll_frame(), card.poll_frame()], [data(0), None]);
        card.handle(RESPONSE);
        assert_eq!(card.poll_frame(), data(1));
        card.handle(RESPONSE);
        assert_eq!(card.poll_frame(), None);
        card.handle(Frame::Credit(1));
        assert_eq!(card.poll_frame(), data(2));
        card.handle(Frame::Receipt(3));
        assert_eq!(
            card.result(None),
            "card: failed (closed early), 3 of 3 delivered, responses [0200 0200]"
        );
    }

    #[test]
    fn a_script_that_does_not_fit_is_not_started() {
        let script = [vec![1; 4], vec![2; 5]];
        let mut card = card(&script, 4, 100);
        let close = Frame::Close { reason: Reason::SDU_TOO_LARGE, text: b"" };
        assert_eq!([card.poll_frame(), card.poll_frame()], [Some(close), None]);
        assert!(
            card.result(None).contains("failed (packet 2 is above the card's limit of 4 bytes)")
        );
    }
}
