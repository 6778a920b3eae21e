//! An example mux backend for tpgate that sends an OTA script to each card.
//!
//! This file has the sockets. [`link`] speaks mux and [`card`] runs the script, both without I/O.

mod card;
mod link;
mod script;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::{Context, Result};
use clap::Parser;
use tokio_uring::net::{TcpListener, TcpStream};

use crate::link::Link;

const READ_SIZE: usize = 64 << 10;

/// Sends a script of secured packets to each card that connects through tpgate, and prints one line
/// for each card.
#[derive(Parser)]
struct Arguments {
    /// A file with one TS 102 225 command packet a line, in hexadecimal
    script: PathBuf,
    /// Where the gateway's mux links arrive
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7000")]
    listen: SocketAddr,
    /// Also call the card at this ip:port, once; may be repeated
    #[arg(long, value_name = "ADDRESS")]
    dial: Vec<SocketAddr>,
}

/// What all links share.
struct Campaign {
    script: Vec<Vec<u8>>,
    /// The first link that comes up takes these.
    to_dial: RefCell<Vec<SocketAddr>>,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let path = &arguments.script;
    let script = script::load(path).with_context(|| format!("cannot load {}", path.display()))?;
    let campaign = Rc::new(Campaign { script, to_dial: RefCell::new(arguments.dial) });
    let runtime =
        tokio_uring::Runtime::new(&tokio_uring::builder()).context("cannot use io_uring")?;
    runtime.block_on(serve(arguments.listen, campaign))
}

async fn serve(address: SocketAddr, campaign: Rc<Campaign>) -> Result<()> {
    // tokio-uring's own `bind` sets SO_REUSEPORT, which would let a second sender share the port unnoticed.
    let listener = std::net::TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address}"))?;
    println!("listening on {}", listener.local_addr()?);
    let listener = TcpListener::from_std(listener);
    loop {
        let (stream, gateway) = listener.accept().await.context("cannot accept a link")?;
        let campaign = Rc::clone(&campaign);
        tokio_uring::spawn(async move {
            let mut link = Link::new(&campaign);
            if let Err(error) = run_link(&stream, &mut link).await {
                eprintln!("link from {gateway} lost: {error}");
            }
            link.lost().for_each(|line| println!("{line}"));
        });
    }
}

async fn run_link(stream: &TcpStream, link: &mut Link<'_>) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut input = Vec::with_capacity(READ_SIZE);
    let mut output = Vec::new();
    Link::greet(&mut output);
    loop {
        // The kernel owns a buffer while it works on it, so each call takes one and gives it back.
        let (written, read);
        (written, output) = stream.write_all(output).await;
        written?;
        output.clear();
        (read, input) = stream.read(input).await;
        if read? == 0 {
            return Ok(());
        }
        link.receive(&input, &mut output, |line| println!("{line}"))?;
        input.clear();
    }
}
