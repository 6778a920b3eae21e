//! `tpgate ctl`, and the gateway's side of its Unix socket, which is in [`server`], [`handler`] and [`tap`].

mod capture;
mod handler;
mod pcap;
mod print;
mod replies;
mod server;
mod tap;
mod terminal;
mod top;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::ctl_protocol::{Reply, Request, Selection};
pub(crate) use handler::Handler;
use replies::Replies;
pub(crate) use server::{Server, SocketFile, serve_successor};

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
        Action::Top(top) => top::run(&options.socket, options.json, top),
        Action::Capture(capture) => capture::run(&options.socket, options.json, capture),
    };
    // A reader that stops early, such as `head`, is no error.
    let is_unread = |error: &anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
    };
    outcome.or_else(|error| if is_unread(&error) { Ok(()) } else { Err(error) })
}

impl Options {
    /// Prints the replies to a request, and returns their number.
    fn print(&self, request: &Request) -> Result<u64> {
        let (mut replies, mut out, mut count) =
            (Replies::to(&self.socket, request)?, BufWriter::new(io::stdout()), 0);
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
