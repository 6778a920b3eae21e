//! `tpgate-bench backend`: an echo, sink or scripted service behind the gateway.

pub(crate) mod behaviour;
mod connection;
pub(crate) mod framed;
mod http;
pub(crate) mod mux;
mod server;

use std::io::Write;
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use socket2::{Domain, Socket, Type};
use tpgate_relay::Framing;

use crate::scenario::{Scenario, Time};
use behaviour::Behaviour;
use connection::Codec;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Port 0 takes a free one. The address is printed
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7000")]
    listen: String,
    /// As in the gateway's configuration
    #[arg(long, default_value = "connection")]
    mode: Mode,
    /// In connection mode [default: u32]
    #[arg(long)]
    framing: Option<FramingName>,
    /// In connection mode, expect a PROXY v2 header first
    #[arg(long)]
    proxy_protocol: bool,
    /// Discard what arrives, where the default is to echo it
    #[arg(long, conflicts_with_all = ["scenario", "delay"])]
    sink: bool,
    /// Play the server's part of this scenario file
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// How long each reply waits
    #[arg(long, value_name = "TIME", default_value = "0s")]
    delay: Time,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Mode {
    Connection,
    Mux,
    Http,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum FramingName {
    U32,
    U16,
    BerTlv,
    Raw,
}

impl Args {
    fn codec(&self) -> anyhow::Result<Codec> {
        ensure!(
            matches!(self.mode, Mode::Connection)
                || (self.framing.is_none() && !self.proxy_protocol),
            "--framing and --proxy-protocol are for --mode connection"
        );
        match self.mode {
            Mode::Connection => {}
            Mode::Mux => return Ok(Codec::Mux(mux::Link::default())),
            Mode::Http => {
                // A script may send several SDUs in a row, and a response holds only one.
                ensure!(self.scenario.is_none(), "--scenario is for --mode connection or mux");
                return Ok(Codec::Http);
            }
        }
        let framing = match self.framing {
            Some(FramingName::U32) | None => Framing::U32,
            Some(FramingName::U16) => Framing::U16,
            Some(FramingName::BerTlv) => Framing::BerTlv,
            Some(FramingName::Raw) => Framing::Raw,
        };
        Ok(Codec::Framed(framed::FramedStream::new(framing, self.proxy_protocol)))
    }

    fn behaviour(&self) -> anyhow::Result<Behaviour> {
        match &self.scenario {
            Some(path) => Behaviour::scripted(Scenario::load_script(path)?)
                .with_context(|| path.display().to_string()),
            None if self.sink => Ok(Behaviour::Sink),
            None => Ok(Behaviour::Echo),
        }
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (codec, behaviour) = (args.codec()?, args.behaviour()?);
    tpgate_io::raise_descriptor_limit(0)?;
    let listener =
        listen(&args.listen).with_context(|| format!("cannot listen on {}", args.listen))?;
    let address = listener.local_addr()?;
    let server = server::Server::new(listener, codec, behaviour, args.delay.0)?;
    writeln!(std::io::stdout(), "listening on {address}")?;
    server.run()?;
    Ok(ExitCode::SUCCESS)
}

fn listen(address: &str) -> anyhow::Result<mio::net::TcpListener> {
    let address = address.to_socket_addrs()?.next().context("the name has no address")?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit TCP_NODELAY.
    socket.set_tcp_nodelay(true)?;
    socket.bind(&address.into())?;
    // The kernel cuts this down to net.core.somaxconn.
    socket.listen(i32::MAX)?;
    Ok(mio::net::TcpListener::from_std(socket.into()))
}
