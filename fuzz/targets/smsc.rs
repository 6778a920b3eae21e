//! What the SMSC reads from its SMPP sessions, and the files of secure cards.

#![no_main]

use std::time::{Duration, Instant, SystemTime};

use libfuzzer_sys::fuzz_target;
use tpgate_bench::internals::{Centre, Handsets, Reply, Route, card_file};
use tpgate_fuzz::{Input, push_chunk, sow};
use tpgate_ota::smpp::{Address, Message, Pdu, command, tag};
use tpgate_ota::sms;

const FILE: u8 = b'f';
const SMPP: u8 = b's';
const KEY: &str = "c0ffeec0ffeec0ffeec0ffeec0ffee00";
const SESSIONS: usize = 3;

/// A number's last byte names its card. Odd cards are switched on, and return each packet.
struct Echoes;

impl Handsets for Echoes {
    fn submit(&mut self, number: &[u8]) -> Option<u32> {
        number.last().copied().map(u32::from)
    }

    fn deliver(&mut self, card: u32) -> bool {
        card % 2 == 1
    }

    fn download(&mut self, _: u32, packet: &mut [u8], route: Route) -> Option<Reply> {
        Some(Reply { route, packet: packet.to_vec(), delay: Duration::from_secs(1) })
    }

    fn take_reply(&mut self) -> Option<Reply> {
        None
    }
}

/// Each step is a session, a number of seconds to wait, and bytes.
fn serve(mut input: Input) {
    let mut now = Instant::now();
    let mut centre = Centre::new(Echoes, Default::default(), now, SystemTime::UNIX_EPOCH);
    (0..SESSIONS).for_each(|id| centre.open(id));
    while !input.is_empty() {
        let session = usize::from(input.u8()) % SESSIONS;
        now += Duration::from_secs(input.u8().into());
        match input.chunk() {
            [] => centre.close(session),
            bytes => centre.handle_input(session, bytes, now),
        }
        centre.advance(now);
        for id in 0..SESSIONS {
            let output = centre.session(id).map(|it| std::mem::take(&mut it.output));
            let mut rest = output.as_deref().unwrap_or_default();
            while !rest.is_empty() {
                let pdu = Pdu::take(&mut rest).unwrap().expect("a whole PDU");
                assert!(pdu.command != command::DELIVER_SM || Message::parse(pdu.body).is_ok());
            }
        }
    }
}

fn run(input: &[u8]) {
    match input {
        [SMPP, steps @ ..] => serve(Input(steps)),
        [FILE, bytes @ ..] => {
            let text = tpgate_text::file::decode_lossy(bytes);
            for error in [card_file::cards(&text).err(), card_file::counters(&text).err()] {
                assert!(!error.is_some_and(|error| format!("{error:#}").contains(&KEY[..6])));
            }
        }
        _ => {}
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let submit = |user_data| {
        let [from, to] = ["2", "1"].map(Address::international);
        let mut message = Message::secured(from, to, user_data);
        message.registered_delivery = 1;
        message.options.push((tag::SAR_TOTAL_SEGMENTS, vec![1]));
        (command::SUBMIT_SM, message.to_bytes().unwrap())
    };
    let mut pdus = vec![(command::BIND_TRANSCEIVER, b"ota\0\0\0\x34\0\0\0".to_vec())];
    pdus.extend(sms::split(sms::COMMAND, 1, &[7; 200]).unwrap().into_iter().map(submit));
    pdus.extend([(command::ENQUIRE_LINK, Vec::new()), (command::UNBIND, Vec::new())]);
    let mut steps = vec![SMPP];
    for (command, body) in pdus {
        let mut bytes = Vec::new();
        Pdu { command, status: 0, sequence: 1, body: &body }.write(&mut bytes);
        steps.extend([0, 2]);
        push_chunk(&bytes, &mut steps);
    }
    let cards =
        format!("iccid,kic,kid,msisdn,counter\n8949012345678901234,{KEY},{KEY},+49 1,0x10\n");
    let counters = "iccid,counter\n8949012345678901234,7\n";
    vec![steps, [&[FILE], cards.as_bytes()].concat(), [&[FILE], counters.as_bytes()].concat()]
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
