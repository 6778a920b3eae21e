//! A mux backend that sends each card secured commands without end, and checks every response.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::ExitCode;
use std::thread;

use anyhow::ensure;
use tpgate_ota::{Bearer, Header, Keys, Spi};
use tpgate_relay::mux::{Frame, Hello};

use crate::campaign::seeded_keys;

/// The flags that give the load this platform's cards.
pub(in crate::compare) const CARDS: &str = "--key-seed compare --card-count 512";
const KEY_SEED: &str = "compare";
const SELECT: [u8; 9] = [0, 0xA4, 0x08, 0x0C, 4, 0x7F, 0x20, 0x6F, 0x30];
/// With these sizes a command has 122 bytes, and a response 118.
const WRITTEN: u8 = 64;
const READ: u8 = 94;

#[derive(Debug, clap::Args)]
pub(in crate::compare) struct Args {
    listen: SocketAddr,
}

pub(in crate::compare) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let listener = TcpListener::bind(args.listen)?;
    loop {
        let (link, _) = listener.accept()?;
        // A wrong response ends the link, which the load then counts as failures.
        thread::spawn(move || serve(link).inspect_err(|error| eprintln!("{error:#}")));
    }
}

struct Card {
    keys: Keys,
    header: Header,
}

impl Card {
    /// What the last command has written, which differs from one to the next.
    fn contents(&self) -> [u8; WRITTEN as usize] {
        [self.header.counter as u8; WRITTEN as usize]
    }

    fn next_command(&mut self) -> anyhow::Result<Vec<u8>> {
        self.header.counter += 1;
        let (update, read) = ([0, 0xD6, 0, 0, WRITTEN], [0, 0xB0, 0, 0, READ]);
        let script = [&SELECT[..], &update, &self.contents(), &read].concat();
        Ok(self.header.seal_command(Bearer::Cattp, &self.keys, &script)?)
    }

    fn check(&self, packet: &mut [u8]) -> anyhow::Result<()> {
        let response = self.header.open_response(Bearer::Cattp, &self.keys, packet)?;
        let read = response.data.strip_prefix(&[3, 0x90, 0]);
        ensure!(read.is_some_and(|read| read.starts_with(&self.contents())), "a wrong response");
        Ok(())
    }
}

fn serve(mut link: TcpStream) -> anyhow::Result<()> {
    link.set_nodelay(true)?;
    let (mut cards, mut buffer) = (HashMap::new(), vec![0; 1 << 16]);
    let (mut input, mut output) = (Vec::new(), Vec::new());
    Frame::Hello(Hello::default()).write(0, &mut output);
    loop {
        link.write_all(&output)?;
        output.clear();
        let len = link.read(&mut buffer)?;
        if len == 0 {
            return Ok(());
        }
        input.extend_from_slice(&buffer[..len]);
        let mut used = 0;
        while let Some((flow, frame, len)) = Frame::split(&input[used..])? {
            used += len;
            answer(&mut cards, flow, frame, &mut output)?;
        }
        input.drain(..used);
    }
}

/// A flow has one small command under way, which its credit always covers.
fn answer(
    cards: &mut HashMap<u64, Card>,
    flow: u64,
    frame: Frame<'_>,
    out: &mut Vec<u8>,
) -> anyhow::Result<()> {
    match frame {
        Frame::Open(open) => {
            let header = Header::new(Spi([0x16, 0x19]), 0x12, 0x12, [0xB0, 0, 0], 0);
            let mut card = Card { keys: seeded_keys(KEY_SEED, &open.identity.into()), header };
            Frame::data(&card.next_command()?).write(flow, out);
            cards.insert(flow, card);
        }
        Frame::Data { sdu, .. } if let Some(card) = cards.get_mut(&flow) => {
            card.check(&mut sdu.to_vec())?;
            Frame::data(&card.next_command()?).write(flow, out);
        }
        Frame::Close { .. } => drop(cards.remove(&flow)),
        Frame::Ping(bytes) => Frame::Pong(bytes).write(flow, out),
        _ => {}
    }
    Ok(())
}
