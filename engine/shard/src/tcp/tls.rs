//! The client's end of TLS, between a pipe's buffers and its socket.

use std::io::{BufRead, ErrorKind, Write};

use rustls::ClientConnection;
use rustls::pki_types::ServerName;
use tpgate_io::Outbox;

use super::ReadEnd;
use crate::settings::TlsSettings;

pub(crate) struct Tls {
    session: ClientConnection,
    /// The bytes that go out unencrypted before the handshake.
    pub(super) preamble: Vec<u8>,
    /// Records have come after the handshake, so the server has taken our certificate.
    pub(crate) has_accepted_us: bool,
    /// Why the session broke.
    pub(crate) error: Option<rustls::Error>,
}

impl Tls {
    /// `server` is `host:port`.
    pub(crate) fn new(settings: &TlsSettings, server: &str) -> Result<Self, rustls::Error> {
        let host =
            server.rsplit_once(':').map_or(server, |(host, _)| host).trim_matches(['[', ']']);
        let name =
            settings.server_name.clone().or_else(|| ServerName::try_from(host.to_owned()).ok());
        let name = name.ok_or(rustls::Error::UnsupportedNameType)?;
        let mut session = ClientConnection::new(settings.config.clone(), name)?;
        // The pipe's owner bounds the output.
        session.set_buffer_limit(None);
        Ok(Self { session, preamble: Vec::new(), has_accepted_us: false, error: None })
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    /// Appends what `records` hold to `plain`, and says if the stream has ended.
    pub(super) fn open(&mut self, mut records: &[u8], plain: &mut Vec<u8>) -> Option<ReadEnd> {
        while !records.is_empty() {
            if !matches!(self.session.read_tls(&mut records), Ok(1..)) {
                return Some(ReadEnd::Broken);
            }
            let was_secure = !self.is_handshaking();
            self.error = self.session.process_new_packets().err();
            self.has_accepted_us = was_secure && self.error.is_none();
            let mut reader = self.session.reader();
            loop {
                match reader.fill_buf() {
                    Ok([]) => return Some(ReadEnd::Clean),
                    Ok(bytes) => {
                        let len = bytes.len();
                        plain.extend_from_slice(bytes);
                        reader.consume(len);
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock && self.error.is_none() => {
                        break;
                    }
                    Err(_) => return Some(ReadEnd::Broken),
                }
            }
        }
        None
    }

    /// Returns the records to send. Once the handshake is over they take all of `plain`.
    pub(super) fn seal(
        &mut self,
        plain: &mut Vec<u8>,
        is_last: bool,
        outbox: &mut Outbox,
    ) -> Vec<u8> {
        if !self.is_handshaking() && self.session.writer().write_all(plain).is_ok() {
            outbox.recycle(std::mem::take(plain));
        }
        if is_last {
            self.session.send_close_notify();
        }
        let mut records = outbox.buffer();
        records.extend(std::mem::take(&mut self.preamble));
        while self.session.wants_write() && self.session.write_tls(&mut records).is_ok() {}
        records
    }
}
