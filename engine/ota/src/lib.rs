//! Over-the-air management of SIM cards, for both ends and without I/O.
//!
//! A platform secures a command with a [`Header`] and a card's [`Keys`] (ETSI TS 102 225). A simulated
//! [`Card`] checks it, runs the remote commands in it (TS 102 226), and answers. A [`Push`] asks a card
//! to connect, and travels through [`sms`] and [`smpp`]. No input makes a parser panic.
//!
//! ```
//! use tpgate_ota::{Bearer, Card, Header, Key, Keys, Profile, Spi, Status};
//!
//! let keys = Keys { kic: Key::new(&[1; 16])?, kid: Key::new(&[2; 16])? };
//! let mut card = Card::new([0x98; 10], keys.clone(), 1, 0);
//!
//! // Selects EF ICCID and reads two bytes, with AES and key version 1.
//! let commands = [0, 0xA4, 0, 0x0C, 2, 0x2F, 0xE2, 0, 0xB0, 0, 0, 2];
//! let header = Header::new(Spi([0x16, 0x19]), 0x12, 0x12, [0xB0, 0, 0], 1);
//! let mut packet = header.seal_command(Bearer::Cattp, &keys, &commands)?;
//!
//! let mut answer = Vec::new();
//! card.receive(&Profile::default(), Bearer::Cattp, &mut packet, &mut answer)?;
//! let response = header.open_response(Bearer::Cattp, &keys, &mut answer)?;
//! assert_eq!((response.status, response.data), (Status::ACCEPTED, &[2, 0x90, 0, 0x98, 0x98][..]));
//! # Ok::<(), tpgate_ota::Error>(())
//! ```

#![forbid(unsafe_code)]

mod card;
mod crypto;
mod error;
mod header;
mod key;
mod packet;
mod push;
pub mod smpp;
pub mod sms;
mod tlv;

pub use card::{Card, Fault, Outcome, Profile};
pub use error::Error;
pub use header::{Bearer, Header, Spi, Status};
pub use key::{Key, Keys};
pub use packet::Response;
pub use push::Push;
