//! A blocking client for CAT_TP, SCPS-TP, ISO 8073 (COTP) and EFCP.
//!
//! This card answers each command with the status word 9000, until the server closes the flow:
//!
//! ```
//! use tpgate_client::{Connection, Options, transport::Identity};
//!
//! # let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
//! # let url = format!("cattp://{}", socket.local_addr()?);
//! # let server = std::thread::spawn(move || {
//! #     let flow = Connection::accept(socket, tpgate_client::Scheme::Cattp, &Options::default())?;
//! #     assert_eq!(flow.opened()?.identity.to_string(), "8949012345678901234");
//! #     flow.send(&[0x00, 0xA4, 0x00, 0x0C, 0x02, 0x2F, 0xE2])?;
//! #     assert_eq!(flow.receive()?, Some(vec![0x90, 0x00]));
//! #     flow.close()
//! # });
//! let mut options = Options::default();
//! options.cattp.identification = Identity::from_iccid("8949012345678901234").ok_or("no ICCID")?;
//! let card = Connection::connect(&url.parse()?, &options)?; // cattp://HOST:PORT
//! while let Some(command) = card.receive()? {
//!     println!("{command:02x?}");
//!     card.send(&[0x90, 0x00])?;
//! }
//! # server.join().unwrap()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`Connection`] has a socket and a thread of its own. A program that needs thousands of flows,
//! or a clock of its own, runs a [`Driver`] for each.

#![forbid(unsafe_code)]

mod carrier;
mod connection;
mod driver;
mod error;
mod open;
mod options;
mod peer;
mod shared;
mod worker;

pub use connection::Connection;
pub use driver::{Driver, packets};
pub use error::{Error, ErrorKind, Result};
pub use options::Options;
pub use shared::Opened;
pub use tpgate_text::{Scheme, Url};
pub use tpgate_transport as transport;
