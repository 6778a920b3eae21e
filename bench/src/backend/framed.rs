//! Connection mode: one flow on a TCP connection, with framed SDUs.

use std::time::Instant;

use anyhow::ensure;
use tpgate_relay::Framing;

use super::behaviour::{Delayed, Progress, Reply, Service};

const MAX_SDU: usize = 16 << 20;
const PROXY_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

#[derive(Clone, Debug)]
pub struct FramedStream {
    framing: Framing,
    awaits_proxy_header: bool,
    pub(super) progress: Progress,
    /// `Close` or `Fail`, once it has been sent.
    pub(super) ending: Option<Reply<()>>,
}

impl FramedStream {
    pub fn new(framing: Framing, awaits_proxy_header: bool) -> Self {
        Self { framing, awaits_proxy_header, progress: Progress::default(), ending: None }
    }

    /// Serves the whole SDUs of `input`, and returns their length.
    pub fn receive(
        &mut self,
        input: &[u8],
        service: &mut Service,
        delayed: &mut Delayed,
        out: &mut Vec<u8>,
    ) -> anyhow::Result<usize> {
        let (mut used, due) = (0, service.due());
        if self.awaits_proxy_header {
            let Some(header) = input.first_chunk::<16>() else { return Ok(0) };
            ensure!(header.starts_with(PROXY_SIGNATURE), "there is no PROXY v2 header");
            used = header.len() + usize::from(u16::from_be_bytes([header[14], header[15]]));
            if used > input.len() {
                return Ok(0);
            }
            self.awaits_proxy_header = false;
        }
        let mut progress = self.progress;
        while let Some((sdu, len)) = self.framing.split(&input[used..], MAX_SDU)? {
            used += len;
            let send = |reply: Reply<&[u8]>| self.send(reply, due, delayed, out);
            service.behaviour.receive(&mut progress, sdu, &mut service.rng, send);
        }
        self.progress = progress;
        Ok(used)
    }

    pub(super) fn send(
        &mut self,
        reply: Reply<&[u8]>,
        due: Option<Instant>,
        delayed: &mut Delayed,
        out: &mut Vec<u8>,
    ) {
        match (reply, due) {
            _ if self.ending.is_some() => {}
            (_, Some(due)) => delayed.push(due, 0, reply),
            (Reply::Sdu(sdu), None) => {
                for part in sdu.chunks(u16::MAX.into()) {
                    self.framing.write_prefix(part.len(), out);
                    out.extend_from_slice(part);
                }
            }
            (Reply::Close, None) => self.ending = Some(Reply::Close),
            (Reply::Fail, None) => self.ending = Some(Reply::Fail),
        }
    }
}
