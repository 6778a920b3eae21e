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
use tpgate_transport::Identity;

use crate::admin;
use crate::config::Config;
use crate::logging::Logger;
use crate::runtime::Gateway;
use peer::{Account, Peer};

const CONNECTION_PORT: u16 = 500;
const MUX_PORT: u16 = 501;
const LOSS_PERCENTS: [u8; 3] = [0, 5, 10];
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) fn run() -> Result<()> {
    let (announce, identities) = unbounded();
    let (connection, mux) =
        (backends::start_connection_echo()?, backends::start_mux_echo(announce)?);
    let config = Config::parse("the demo's configuration", &configuration(connection, mux))?;
    let _logger = Logger::start(&config.log)?;
    let mut gateway = Gateway::start(config, None)?;
    wait_until(&mut gateway, "the gateway to reach its backends", |gateway| {
        admin::obstacles(&gateway.shared().settings(), &gateway.shared().reports()).is_empty()
    })?;

    let out = &mut io::stdout();
    let addresses @ [cattp, scps] =
        [0, 1].map(|listener| gateway.shared().settings().listeners[listener].bind);
    writeln!(
        out,
        "gateway   CAT_TP on udp {cattp}, SCPS-TP on udp {scps}, {} shards on {}",
        gateway.shared().shards(),
        gateway.io_name()
    )?;
    writeln!(
        out,
        "backends  port {CONNECTION_PORT} -> echo on tcp {connection}, a connection for each flow"
    )?;
    writeln!(out, "          port {MUX_PORT} -> echo on tcp {mux}, all flows on a few mux links")?;
    writeln!(
        out,
        "peers     SDUs of {:?} bytes, in packets of up to {}\n",
        peer::SDU_SIZES,
        peer::MAX_PDU
    )?;

    let peers = peers()?;
    let accounts = run_peers(&peers, addresses)?;
    print_accounts(&peers, &accounts, out)?;
    let expected: HashSet<_> = peers
        .iter()
        .filter(|peer| peer.port == MUX_PORT)
        .map(|peer| peer.iccid.clone().unwrap_or_default())
        .collect();
    ensure!(
        identities.try_iter().collect::<HashSet<_>>() == expected,
        "the mux backend was told other ICCIDs"
    );
    summarise(&mut gateway, &accounts, out)?;

    gateway.drain();
    wait_until(&mut gateway, "the gateway to drain", Gateway::is_finished)?;
    gateway.stop()
}

fn configuration(connection: SocketAddr, mux: SocketAddr) -> String {
    format!(
        r#"
        runtime.shards = 2
        log.level = "error"

        [[listener]]
        protocol = "cattp"
        bind = "127.0.0.1:0"
        route = [{{ ports = {CONNECTION_PORT}, backend = "plain" }}, {{ ports = {MUX_PORT}, backend = "muxed" }}]

        [listener.cattp]
        ack_delay = "5ms"
        min_timeout = "30ms"
        initial_timeout = "50ms"
        max_timeout = "500ms"
        max_retries = 60

        [[listener]]
        protocol = "scps"
        bind = "127.0.0.1:0"
        records = true
        route = [{{ ports = {CONNECTION_PORT}, backend = "plain" }}, {{ ports = {MUX_PORT}, backend = "muxed" }}]
        scps = {{ preset = "leo", rate = "200 Mbit/s", rtt = "5ms", min_timeout = "30ms" }}

        [backend]
        plain = {{ servers = ["{connection}"] }}
        muxed = {{ servers = ["{mux}"], mode = "mux" }}
        "#
    )
}

fn peers() -> Result<Vec<Peer>> {
    let kinds = [CONNECTION_PORT, MUX_PORT]
        .into_iter()
        .flat_map(|port| LOSS_PERCENTS.map(|loss| (port, loss)));
    let card = |(seed, (port, loss_percent))| {
        let iccid =
            Identity::from_iccid(&format!("8900100000000000{seed:03}")).context("not an ICCID")?;
        Ok(Peer { iccid: Some(iccid), port, loss_percent, seed })
    };
    let terminal =
        |(seed, (port, loss_percent))| Ok(Peer { iccid: None, port, loss_percent, seed });
    (1..).zip(kinds.clone()).map(card).chain((1..).zip(kinds).map(terminal)).collect()
}

fn run_peers(peers: &[Peer], gateway: [SocketAddr; 2]) -> Result<Vec<Account>> {
    thread::scope(|scope| {
        let threads: Vec<_> =
            peers.iter().map(|peer| (peer, scope.spawn(move || peer.run(gateway)))).collect();
        let join = |(peer, thread): (&Peer, thread::ScopedJoinHandle<'_, Result<Account>>)| {
            thread.join().unwrap_or_else(|_| Err(anyhow!("it panicked"))).context(peer.name())
        };
        threads.into_iter().map(join).collect()
    })
}

fn print_accounts(peers: &[Peer], accounts: &[Account], out: &mut impl Write) -> io::Result<()> {
    writeln!(
        out,
        "peer                      protocol  backend     loss  packets lost  SDUs echoed   bytes"
    )?;
    for (peer, Account { sdus, bytes, lost_packets }) in peers.iter().zip(accounts) {
        let protocol = if peer.iccid.is_some() { "CAT_TP" } else { "SCPS-TP" };
        let mode = if peer.port == MUX_PORT { "mux" } else { "connection" };
        writeln!(
            out,
            "{:<24}  {protocol:<8}  {mode:<10}  {:>3}%  {lost_packets:>12}  {sdus:>11}  {bytes:>6}",
            peer.name(),
            peer.loss_percent
        )?;
    }
    Ok(())
}

/// The gateway's own counters have to agree with the peers.
fn summarise(gateway: &mut Gateway, accounts: &[Account], out: &mut impl Write) -> Result<()> {
    let total = |gateway: &Gateway, count: fn(&ListenerReport) -> u64| -> u64 {
        gateway
            .shared()
            .reports()
            .iter()
            .flatten()
            .flat_map(|report| &report.listeners)
            .map(count)
            .sum()
    };
    let (flows, sdus) =
        (accounts.len() as u64, accounts.iter().map(|account| account.sdus as u64).sum::<u64>());
    wait_until(gateway, "every flow to close normally", |gateway| {
        total(gateway, |listener| listener.closes.get(CloseReason::PeerClosed)) == flows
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
    let deadline = Instant::now() + PATIENCE;
    while !condition(gateway) {
        ensure!(Instant::now() < deadline, "gave up waiting for {what}");
        if let Ok(notice) = gateway.notices().recv_timeout(Duration::from_millis(5)) {
            gateway.handle(notice)?;
        }
    }
    Ok(())
}
