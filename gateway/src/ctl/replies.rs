//! The client's end of the control socket: one request, and the replies to it.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::ctl_protocol::{Reply, Request};

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Replies {
    reader: BufReader<UnixStream>,
    /// The last reply, as the JSON that arrived.
    pub(super) line: String,
}

impl Replies {
    pub(super) fn to(socket: &Path, request: &Request) -> Result<Self> {
        let path = socket.display();
        let mut stream = UnixStream::connect(socket).with_context(|| {
            format!("cannot connect to {path}; give --socket the `control` path of a running gateway, as its user")
        })?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        // If the gateway has closed the socket, its reply says why.
        let _ = stream.write_all((serde_json::to_string(request)? + "\n").as_bytes());
        Ok(Self { reader: BufReader::new(stream), line: String::new() })
    }

    pub(super) fn next(&mut self) -> Result<Option<Reply>> {
        self.line.clear();
        let len = self
            .reader
            .read_line(&mut self.line)
            .map_err(|error| anyhow!("the gateway does not answer: {error}"))?;
        ensure!(len > 0, "the gateway has gone before the end of its reply");
        match serde_json::from_str(&self.line).context("the reply makes no sense")? {
            Reply::Error(error) => bail!(error),
            Reply::End => Ok(None),
            reply => Ok(Some(reply)),
        }
    }
}
