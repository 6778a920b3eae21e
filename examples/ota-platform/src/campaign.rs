//! What `push` and `serve` have to agree on: the cards, the tokens, and how packets are secured.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tpgate_ota::{Bearer, Header, Spi, Status};

use crate::cards::{self, Card};
use crate::script::MAX_STEPS;

/// A checksum, ciphering and a higher counter, with a response that is secured alike.
const SPI: Spi = Spi([0x16, 0x39]);

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// The cards and their keys, as `tpgate-bench cards` writes them
    #[arg(long, value_name = "FILE")]
    cards: PathBuf,
    /// The file through which the servers report each card's result
    #[arg(long, value_name = "FILE")]
    pub(crate) journal: PathBuf,
    /// The application on the cards
    #[arg(long, default_value = "B00000", value_parser = tar)]
    tar: [u8; 3],
    /// Use 3DES instead of AES
    #[arg(long)]
    triple_des: bool,
}

fn tar(text: &str) -> Result<[u8; 3]> {
    tpgate_text::parse_hex(text)?.try_into().ok().context("write six hexadecimal digits")
}

/// One try at one card. The push carries it as a token, which the card returns in its SYN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Attempt {
    /// The card's place in the file.
    pub(crate) card: u32,
    /// From 0.
    pub(crate) number: u8,
}

impl Attempt {
    pub(crate) fn token(self) -> Vec<u8> {
        [&self.card.to_be_bytes()[..], &[self.number]].concat()
    }

    pub(crate) fn from_hex(token: &str) -> Option<Self> {
        let [card @ .., number]: [u8; 5] = hex::decode(token).ok()?.try_into().ok()?;
        Some(Self { card: u32::from_be_bytes(card), number })
    }
}

pub(crate) struct Campaign {
    pub(crate) cards: Vec<Card>,
    tar: [u8; 3],
    triple_des: bool,
}

impl Campaign {
    pub(crate) fn read(args: &Args) -> Result<Self> {
        let cards = cards::read(&args.cards).with_context(|| args.cards.display().to_string())?;
        Ok(Self { cards, tar: args.tar, triple_des: args.triple_des })
    }

    pub(crate) fn card(&self, attempt: Attempt) -> Result<&Card> {
        self.cards.get(attempt.card as usize).context("unknown card")
    }

    /// Packet 0 is the push, and the script follows. Each attempt has counters of its own, so a server
    /// needs no stored counter, and a retry gets past a card whose counter is somewhat ahead.
    fn header(&self, card: &Card, attempt: Attempt, packet: usize) -> Header {
        let offset = usize::from(attempt.number) * (MAX_STEPS + 1) + packet;
        let coding = |key: &tpgate_ota::Key| match key.expose().len() {
            _ if !self.triple_des => card.key_version << 4 | 2,
            16 => card.key_version << 4 | 5,
            _ => card.key_version << 4 | 9,
        };
        let (kic, kid) = (coding(&card.keys.kic), coding(&card.keys.kid));
        Header::new(SPI, kic, kid, self.tar, card.counter + 1 + offset as u64)
    }

    pub(crate) fn seal(&self, attempt: Attempt, packet: usize, commands: &[u8]) -> Result<Vec<u8>> {
        let card = self.card(attempt)?;
        Ok(self.header(card, attempt, packet).seal_command(bearer(packet), &card.keys, commands)?)
    }

    /// Returns the data of a response that is authentic and says that the packet was accepted.
    pub(crate) fn open<'a>(
        &self,
        attempt: Attempt,
        packet: usize,
        bytes: &'a mut [u8],
    ) -> Result<&'a [u8]> {
        let card = self.card(attempt)?;
        let response =
            self.header(card, attempt, packet).open_response(bearer(packet), &card.keys, bytes)?;
        ensure!(response.status == Status::ACCEPTED, "status {}", response.status);
        Ok(response.data)
    }
}

fn bearer(packet: usize) -> Bearer {
    if packet == 0 { Bearer::Sms } else { Bearer::Cattp }
}
