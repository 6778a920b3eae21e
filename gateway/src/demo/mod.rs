//! `tpgate demo`: simulated peers, the real gateway and echo backends, all on loopback.

mod backends;
mod peer;

use std::collections::HashSet;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam::channel::unbounded;
use tpgate_shard::{CloseReason, ListenerReport};

use crate::config::Config;
use crate::health;
use crate::logging::Logger;
use crate::runtime::Gateway;
use peer::{Account, Kind, MAX_PDU, Peer};

const CONNECTION_PORT: u16 = 500;
const MUX_PORT: u16 = 501;
const WAIT_LIMIT: Duration = Duration::from_secs(30);

pub(crate) fn run() -> Result<()> {
    let (announce, identities) = unbounded();
    let (connection, mux) =
        (backends::start_connection_echo()?, backends::start_mux_echo(announce)?);
    let config = Config::parse("the demo's configuration", &configuration(connection, mux))?;
    let _logger = Logger::start(&config.log)?;
    let mut gateway = Gateway::start(config, None)?;
    wait_until(&mut gateway, "the gateway to reach its backends", |gateway| {
        health::obstacles(&gateway.shared().settings(), &gateway.shared().reports()).is_empty()
    })?;

    let out = &mut io::stdout();
    let (shards, io) = (gateway.shared().shards(), gateway.io_name());
    let sizes = peer::SDU_SIZES;
    writeln!(
        out,
        "gateway   {} listeners on 127.0.0.1, {shards} shards on {io}\n\
         backends  port or TSAP {CONNECTION_PORT} -> echo on tcp {connection}, a connection for each flow\n\
         {:10}port or TSAP {MUX_PORT} -> echo on tcp {mux}, all flows on a few mux links\n\
         peers     SDUs of {sizes:?} bytes, in packets of up to {MAX_PDU}\n",
        Kind::ALL.len(),
        ""
    )?;

    let peers = peers(&gateway);
    let accounts = run_peers(&peers)?;
    print_accounts(&peers, &accounts, out)?;
    let expected = peers.iter().filter(|peer| peer.port == MUX_PORT).map(Peer::identity);
    ensure!(
        identities.try_iter().collect::<HashSet<_>>() == expected.collect(),
        "the mux backend was told other ICCIDs"
    );
    summarise(&mut gateway, &peers, &accounts, out)?;

    gateway.drain();
    wait_until(&mut gateway, "the gateway to drain", Gateway::is_finished)?;
    gateway.stop()
}

fn configuration(connection: SocketAddr, mux: SocketAddr) -> String {
    let routes = |key: &str| {
        format!(
            r#"route = [{{ {key}{CONNECTION_PORT}", backend = "plain" }}, {{ {key}{MUX_PORT}", backend = "muxed" }}]"#
        )
    };
    let (by_port, by_tsap) = (routes(r#"ports = ""#), routes(r#"tsap = "text:"#));
    let timers = r#"ack_delay = "5ms", min_timeout = "30ms", initial_timeout = "50ms", max_timeout = "500ms", max_retries = 60"#;
    format!(
        r#"
        runtime.shards = 2
        log.level = "error"

        [[listener]]
        protocol = "cattp"
        bind = "127.0.0.1:0"
        {by_port}
        cattp = {{ {timers} }}

        [[listener]]
        protocol = "scps"
        bind = "127.0.0.1:0"
        records = true
        {by_port}
        scps = {{ preset = "leo", rate = "200 Mbit/s", rtt = "5ms", min_timeout = "30ms" }}

        [[listener]]
        name = "class-0"
        protocol = "cotp"
        carrier = "tpkt"
        bind = "127.0.0.1:0"
        {by_tsap}

        [[listener]]
        name = "class-4"
        protocol = "cotp"
        carrier = "udp"
        bind = "127.0.0.1:0"
        {by_tsap}
        cotp = {{ {timers} }}

        [[listener]]
        protocol = "efcp"
        bind = "127.0.0.1:0"
        {by_port}
        efcp = {{ max_pdu = {MAX_PDU}, {timers} }}

        [backend]
        plain = {{ servers = ["{connection}"] }}
        muxed = {{ servers = ["{mux}"], mode = "mux" }}
        "#
    )
}

/// One of each kind for each backend. TCP's packets are not ours to lose.
fn peers(gateway: &Gateway) -> Vec<Peer> {
    let of_kind = |kind: Kind| {
        let gateway = gateway.shared().settings().listeners[kind as usize].bind;
        [(1, CONNECTION_PORT, 5), (2, MUX_PORT, 10)].map(|(number, port, loss)| {
            let loss_percent = if kind.is_on_tcp() { 0 } else { loss };
            Peer { kind, gateway, port, loss_percent, number }
        })
    };
    Kind::ALL.into_iter().flat_map(of_kind).collect()
}

fn run_peers(peers: &[Peer]) -> Result<Vec<Account>> {
    thread::scope(|scope| {
        let threads: Vec<_> =
            peers.iter().map(|peer| (peer, scope.spawn(move || peer.run()))).collect();
        let join = |(peer, thread): (&Peer, thread::ScopedJoinHandle<'_, Result<Account>>)| {
            thread.join().unwrap_or_else(|_| Err(anyhow!("it panicked"))).context(peer.name())
        };
        threads.into_iter().map(join).collect()
    })
}

fn print_accounts(peers: &[Peer], accounts: &[Account], out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "peer                      protocol      to         backend     loss  lost  SDUs   bytes"
    )?;
    for (peer, Account { sdus, bytes, lost_packets }) in peers.iter().zip(accounts) {
        let (protocol, port) = (peer.kind.protocol(), peer.gateway.port());
        let carrier = if peer.kind.is_on_tcp() { "tcp" } else { "udp" };
        let mode = if peer.port == MUX_PORT { "mux" } else { "connection" };
        writeln!(
            out,
            "{:<24}  {protocol:<12}  {carrier} {port:<5}  {mode:<10}  {:>3}%  {lost_packets:>4}  {sdus:>4}  {bytes:>6}",
            peer.name(),
            peer.loss_percent
        )?;
    }
    Ok(())
}

/// The gateway's own counters have to agree with the peers.
fn summarise(
    gateway: &mut Gateway,
    peers: &[Peer],
    accounts: &[Account],
    out: &mut impl Write,
) -> Result<()> {
    let total = |gateway: &Gateway, count: fn(&ListenerReport) -> u64| -> u64 {
        let reports = gateway.shared().reports();
        reports.iter().flatten().flat_map(|report| &report.listeners).map(count).sum()
    };
    let flows = accounts.len();
    let sdus: u64 = accounts.iter().map(|account| account.sdus as u64).sum();
    // EFCP cannot tell of a close.
    let closes = peers.iter().filter(|peer| peer.kind != Kind::Efcp).count() as u64;
    wait_until(gateway, "every flow to close normally", |gateway| {
        total(gateway, |listener| listener.closes.get(CloseReason::PeerClosed)) == closes
    })?;
    let relayed =
        (total(gateway, |listener| listener.sdus_in), total(gateway, |listener| listener.sdus_out));
    ensure!(
        relayed == (sdus, sdus),
        "the peers counted {sdus} SDUs each way, and the gateway {relayed:?}"
    );
    writeln!(
        out,
        "\nThe gateway received {} packets and sent {}, {} of them retransmissions.",
        total(gateway, |listener| listener.packets_in),
        total(gateway, |listener| listener.packets_out),
        total(gateway, |listener| listener.retransmissions),
    )?;
    let bytes: usize = accounts.iter().map(|account| account.bytes).sum();
    Ok(writeln!(
        out,
        "OK: {flows} flows, {sdus} SDUs and {bytes} bytes each way. Every byte matched."
    )?)
}

fn wait_until(
    gateway: &mut Gateway,
    what: &str,
    condition: impl Fn(&Gateway) -> bool,
) -> Result<()> {
    let deadline = Instant::now() + WAIT_LIMIT;
    while !condition(gateway) {
        ensure!(Instant::now() < deadline, "gave up waiting for {what}");
        if let Ok(notice) = gateway.notices().recv_timeout(Duration::from_millis(5)) {
            gateway.handle(notice)?;
        }
    }
    Ok(())
}
