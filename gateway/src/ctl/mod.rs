//! `tpgate ctl`: both ends of the gateway's Unix socket.

mod capture;
mod obey;
mod pcap;
mod print;
pub(crate) mod protocol;
mod server;
mod top;

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use protocol::{Reply, Request, Selection};
pub(crate) use server::{Server, SocketFile};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The gateway's control socket: `control` in its admin section
    #[arg(
        short,
        long,
        value_name = "PATH",
        default_value = "/run/tpgate/control.sock",
        global = true
    )]
    socket: PathBuf,
    /// Print JSON, one object a line
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    #[command(flatten)]
    Ask(Request),
    /// List the flows of one card or one address
    Find {
        /// An ICCID or its first digits, or an IP address with or without a port
        peer: String,
    },
    /// Watch shards, rates, retransmissions and backends
    Top(top::Options),
    /// Write the packets of one card, address or listener as pcapng
    Capture(capture::Options),
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let outcome = match &options.action {
        Action::Ask(request) => options.print(request).map(drop),
        Action::Find { peer } => {
            let mut selection = Selection::default();
            let is_address = tpgate_text::parse_ip_and_port(peer).is_some();
            *if is_address { &mut selection.address } else { &mut selection.identity } =
                Some(peer.clone());
            options.print(&Request::Flows { selection, limit: None }).and_then(|count| {
                ensure!(count > 0, "{peer} has no flow");
                Ok(())
            })
        }
        Action::Top(top) => top::run(options, top),
        Action::Capture(capture) => capture::run(options, capture),
    };
    // As with `head` behind a pipe.
    let is_unread = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
    };
    outcome.or_else(|error| if is_unread(&error) { Ok(()) } else { Err(error) })
}

impl Options {
    fn ask(&self, request: &Request) -> Result<Replies> {
        let path = self.socket.display();
        let mut stream = UnixStream::connect(&self.socket).with_context(|| {
            format!("cannot connect to {path}; give --socket the `control` path of a running gateway, as its user")
        })?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        // A gateway that has closed has said why.
        let _ = stream.write_all((serde_json::to_string(request)? + "\n").as_bytes());
        Ok(Replies { reader: BufReader::new(stream), line: String::new() })
    }

    /// Returns the number of replies.
    fn print(&self, request: &Request) -> Result<u64> {
        let (mut replies, mut out, mut count) =
            (self.ask(request)?, BufWriter::new(io::stdout()), 0);
        while let Some(reply) = replies.next()? {
            match reply {
                Reply::Missed(_) => continue,
                _ if self.json => out.write_all(replies.line.as_bytes())?,
                Reply::Flow(flow) if matches!(request, Request::Flows { .. }) => {
                    print::flow_row(&flow, count == 0, &mut out)?
                }
                reply => print::reply(&reply, &mut out)?,
            }
            count += 1;
        }
        out.flush()?;
        Ok(count)
    }
}

struct Replies {
    reader: BufReader<UnixStream>,
    /// The last one, as it came.
    line: String,
}

impl Replies {
    fn next(&mut self) -> Result<Option<Reply>> {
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
