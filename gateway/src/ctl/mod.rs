//! `tpgate ctl`: one request and one reply, each a line of JSON, on the gateway's Unix socket.

mod server;

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};

pub(crate) use server::{Server, SocketFile, routes};

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The gateway's control socket: `control` in its [admin] section
    #[arg(short, long, value_name = "PATH", default_value = "/run/tpgate.sock", global = true)]
    socket: PathBuf,
    /// Print the reply as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    request: Request,
}

#[derive(Clone, Debug, clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    /// List the SCPS-TP routes and their states
    Routes,
    /// Signal an outage, its end, or corruption on the SCPS-TP routes of this name
    Route {
        /// A route's name. A listener's default route has the listener's
        name: String,
        signal: Signal,
    },
}

#[derive(Clone, Copy, Debug, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Signal {
    /// The outage is over
    Up,
    /// Suspend sending and timers, and probe the link
    Out,
    /// Losses are corruption for the route's `corruption_age`
    Corrupted,
}

#[derive(Debug, Serialize, Deserialize)]
struct RouteState {
    listener: String,
    route: String,
    prefix: Option<String>,
    /// Bits a second.
    rate: Option<u64>,
    up: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Routes(Vec<RouteState>),
    Error(String),
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let path = options.socket.display();
    let stream = UnixStream::connect(&options.socket)
        .with_context(|| format!("cannot connect to {path}; give --socket the `control` path of a running gateway, as its user"))?;
    let line = ask(&stream, &options.request)
        .with_context(|| format!("the gateway at {path} does not answer"))?;
    let out = &mut io::stdout();
    match serde_json::from_str(&line).context("the reply makes no sense")? {
        Reply::Error(error) => Err(anyhow!(error)),
        _ if options.json => Ok(out.write_all(line.as_bytes())?),
        Reply::Routes(routes) => Ok(print_routes(&routes, out)?),
    }
}

fn ask(mut stream: &UnixStream, request: &Request) -> io::Result<String> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    writeln!(stream, "{}", serde_json::to_string(request)?)?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(line)
}

fn print_routes(routes: &[RouteState], out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{:<16} {:<16} {:<20} {:>14}  state", "listener", "route", "prefix", "bit/s")?;
    for RouteState { listener, route, prefix, rate, up } in routes {
        let (prefix, rate) = (
            prefix.as_deref().unwrap_or("default"),
            rate.map_or("-".into(), |rate| rate.to_string()),
        );
        writeln!(
            out,
            "{listener:<16} {route:<16} {prefix:<20} {rate:>14}  {}",
            if *up { "up" } else { "out" }
        )?;
    }
    Ok(())
}
