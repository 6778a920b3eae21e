//! What a memif client says on the control socket.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::memif::{Client, receive, send};
use tpgate_fuzz::sow;
use tpgate_io::internals::memif::message::{MESSAGE_LEN, Message};
use tpgate_io::internals::memif::server::Handshake;

/// The byte before each message chooses its descriptor.
const NO_DESCRIPTOR: u8 = 0;
const FILE: u8 = 1;
const EVENTFD: u8 = 2;

fn run(input: &[u8]) {
    let (client, mut handshake) = (Client::new(), Handshake::default());
    for step in input.chunks(1 + MESSAGE_LEN) {
        let Some(message) = Message::parse(&step[1..]) else { return };
        assert_eq!(Message::parse(&message.to_bytes()).as_ref(), Some(&message));
        let fd = (step[0] != NO_DESCRIPTOR).then(|| client.descriptor(step[0] == FILE));
        match handshake.handle(message, fd) {
            Ok(None) => {}
            Ok(Some(mut connection)) => {
                connection.receiving.iter_mut().for_each(|ring| receive(ring, 8));
                return connection.sending.iter_mut().for_each(|ring| send(ring, 100));
            }
            Err(_) => return,
        }
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let descriptors = [NO_DESCRIPTOR, FILE, EVENTFD, EVENTFD, NO_DESCRIPTOR];
    let step = |(fd, message): (u8, Message)| [vec![fd], message.to_bytes()].concat();
    let goodbye = step((NO_DESCRIPTOR, Message::Disconnect { reason: "bye".into() }));
    vec![descriptors.into_iter().zip(Client::messages()).flat_map(step).collect(), goodbye]
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
