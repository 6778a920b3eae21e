//! A simulated card: it checks a secured packet, runs its commands, and answers.

mod apdu;
mod files;
mod script;

use crate::Error;
use crate::header::{Bearer, CounterMode, Header, Integrity, Spi, Status};
use crate::key::Keys;
use crate::packet::Sealed;
use crate::push::Push;
use apdu::{Interpreter, word};
use files::{Files, Selection};

/// What the cards of one kind have in common.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// The applications, by default B00000 and B00120. Each takes every command, in either format.
    pub tars: Vec<[u8; 3]>,
    /// The least that a command's first SPI byte has to ask for, field by field. The default is 0.
    pub minimum_security: u8,
}

impl Default for Profile {
    fn default() -> Self {
        Self { tars: vec![[0xB0, 0x00, 0x00], [0xB0, 0x01, 0x20]], minimum_security: 0 }
    }
}

/// A failure for a card to feign once, on CAT_TP, in the next packet that passes its checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The packet is refused with this status.
    Status(Status),
    /// The first command is not run, and gives this status word.
    StatusWord(u16),
}

/// What a card made of a packet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// Whether it accepted the packet.
    pub status: Status,
    /// That of the last command, if any was run.
    pub status_word: Option<u16>,
    /// Whether the packet was accepted, and its script ran to the end without an error.
    pub has_succeeded: bool,
    /// How many of the commands were INSTALL, LOAD, DELETE or STORE DATA, which take a real card long.
    pub management_commands: u32,
    /// The link that the packet asks for. Its response should wait until that is open.
    pub push: Option<Push>,
}

impl Outcome {
    fn refused(status: Status) -> Self {
        Self { status, status_word: None, has_succeeded: false, management_commands: 0, push: None }
    }
}

/// A card with one key version, one counter for both bearers, and a small file system.
#[derive(Clone, Debug)]
pub struct Card {
    keys: Keys,
    key_version: u8,
    counter: u64,
    files: Files,
    /// Where the last script stopped, if the next packet is to continue it.
    chain: Option<Selection>,
    fault: Option<Fault>,
}

impl Card {
    /// `iccid` is the contents of EF ICCID, and `counter` the last one that was used.
    pub fn new(iccid: [u8; 10], keys: Keys, key_version: u8, counter: u64) -> Self {
        Self { keys, key_version, counter, files: Files::new(iccid), chain: None, fault: None }
    }

    /// The last counter that it accepted.
    pub fn counter(&self) -> u64 {
        self.counter
    }

    /// The files that commands have written to, each with its identifier and all its contents.
    pub fn updated_files(&self) -> impl Iterator<Item = (u16, &[u8])> {
        self.files.updated()
    }

    /// Makes it feign a failure once.
    pub fn inject(&mut self, fault: Fault) {
        self.fault = Some(fault);
    }

    /// Takes a command packet, which it deciphers in place. `response` is left empty if the packet
    /// asks for none. A malformed packet is an error, and gets no response.
    pub fn receive(
        &mut self,
        profile: &Profile,
        bearer: Bearer,
        packet: &mut [u8],
        response: &mut Vec<u8>,
    ) -> Result<Outcome, Error> {
        self.process(profile, bearer, packet, response, true)
    }

    /// As [`receive`](Self::receive), for a card whose link cannot be opened: a PUSH that asks for
    /// one fails with 6F00.
    pub fn receive_offline(
        &mut self,
        profile: &Profile,
        bearer: Bearer,
        packet: &mut [u8],
        response: &mut Vec<u8>,
    ) -> Result<Outcome, Error> {
        self.process(profile, bearer, packet, response, false)
    }

    fn process(
        &mut self,
        profile: &Profile,
        bearer: Bearer,
        packet: &mut [u8],
        response: &mut Vec<u8>,
        can_connect: bool,
    ) -> Result<Outcome, Error> {
        response.clear();
        let (mut header, sealed) = Sealed::command(bearer, packet).ok_or(Error::Malformed)?;
        let outcome = match self.authenticate(profile, &header, sealed) {
            Ok((counter, script)) => {
                header.counter = counter;
                match self.advance_counter(&header) {
                    Ok(()) => self.run(bearer, script, can_connect, response),
                    Err(status) => Outcome::refused(status),
                }
            }
            // A secured answer to a stranger would give away ciphertext, so this one is in clear.
            Err(status) => {
                header.spi = Spi([0, header.spi.0[1] & 3]);
                Outcome::refused(status)
            }
        };
        if header.spi.wants_response(outcome.status) {
            header.seal_response(bearer, &self.keys, outcome.status, response)?;
        } else {
            response.clear();
        }
        Ok(outcome)
    }

    /// Returns the packet's counter and data.
    fn authenticate<'a>(
        &self,
        profile: &Profile,
        header: &Header,
        sealed: Sealed<'a>,
    ) -> Result<(u64, &'a [u8]), Status> {
        let levels @ [command, response] = [header.spi.command(), header.spi.response()];
        if !profile.tars.contains(&header.tar) {
            return Err(Status::UNKNOWN_TAR);
        }
        if !header.spi.meets(profile.minimum_security)
            || (response.uses_a_key() && !command.authenticates())
        {
            return Err(Status::INSUFFICIENT_SECURITY);
        }
        let is_known = |coding: u8| coding >> 4 == self.key_version;
        let [command, response] = levels.map(|level| {
            let has_keys = (!level.is_ciphered || is_known(header.kic))
                && (level.integrity != Integrity::Cryptographic || is_known(header.kid));
            header.protection(level, &self.keys).ok().filter(|_| has_keys)
        });
        match sealed.open(response.and(command).ok_or(Status::SECURITY_ERROR)?) {
            Ok(opened) => Ok((opened.counter, opened.data)),
            Err(Error::Deciphering) => Err(Status::CIPHERING_ERROR),
            Err(_) => Err(Status::WRONG_CHECKSUM),
        }
    }

    /// TS 102 225 clause 5.1.4.
    fn advance_counter(&mut self, header: &Header) -> Result<(), Status> {
        match header.spi.counter_mode() {
            CounterMode::None | CounterMode::Unchecked => return Ok(()),
            _ if self.counter >= Header::MAX_COUNTER => return Err(Status::COUNTER_BLOCKED),
            _ if header.counter <= self.counter => return Err(Status::COUNTER_LOW),
            CounterMode::Next if header.counter > self.counter + 1 => {
                return Err(Status::COUNTER_HIGH);
            }
            CounterMode::Higher | CounterMode::Next => self.counter = header.counter,
        }
        Ok(())
    }

    fn run(
        &mut self,
        bearer: Bearer,
        script: &[u8],
        can_connect: bool,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let mut interpreter = Interpreter::new(&mut self.files);
        interpreter.can_connect = can_connect && bearer == Bearer::Sms;
        match self.fault.take_if(|_| bearer == Bearer::Cattp) {
            Some(Fault::Status(status)) => return Outcome::refused(status),
            Some(Fault::StatusWord(word)) => interpreter.forced_word = Some(word),
            None => {}
        }
        let is_well_formed = script::run(script, &mut interpreter, &mut self.chain, out);
        Outcome {
            status: Status::ACCEPTED,
            status_word: interpreter.last_word,
            has_succeeded: is_well_formed && !interpreter.last_word.is_some_and(word::ends_script),
            management_commands: interpreter.management_commands,
            push: interpreter.link,
        }
    }
}
