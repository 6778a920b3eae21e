//! A pair of gateways of which one is the release's, over a link that delays and loses packets.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::process::Stdio;
use std::thread;

use crate::programs::{Background, Build};
use crate::support::echo::echo_backend;
use crate::support::{Gateway, PATIENCE};

const LEN: usize = 300_000;

fn start(build: Build, sections: &str) -> Gateway {
    let config =
        format!("[runtime]\nshards = 1\npin = false\n[admin]\nlisten = '127.0.0.1:0'\n{sections}");
    Gateway::spawn_with(build.command("tpgate"), &config).started()
}

fn lossy_link_to(server: SocketAddr) -> (Background, String) {
    let mut link = Build::ThisTree
        .command(&format!("tpgate-bench link --to {server} --rate 20Mbit --delay 10ms --loss 2%"));
    link.stderr(Stdio::piped());
    let mut link = Background::start(link);
    let greeting = BufReader::new(link.0.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let address = greeting.split(' ').nth(1).unwrap().to_owned();
    (link, address)
}

/// Each connection's data goes to an echo and back, so both gateways send and both receive.
fn assert_pair_works(near: Build, far: Build, keys: &str) {
    let far = start(
        far,
        &format!(
            "[[listener]]\nprotocol = 'scps'\nbind = '127.0.0.1:0'\nbackend = 'echo'\n[listener.scps]\n{keys}\n\
         [backend.echo]\nservers = '{}'\nframing = 'raw'\n",
            echo_backend()
        ),
    );
    let (_link, peer) = lossy_link_to(far.address());
    let near = start(
        near,
        &format!(
            "[[outbound]]\nprotocol = 'scps'\naccept = '127.0.0.1:0'\npeer = '{peer}'\n[outbound.scps]\n{keys}\n"
        ),
    );
    thread::scope(|scope| {
        for seed in 0..3 {
            let address = near.address();
            scope.spawn(move || assert_echoes(address, seed));
        }
    });
    for gateway in [&near, &far] {
        assert!(gateway.metric("tpgate_packets_retransmitted_total", &[]) > 0);
    }
    near.wait_for_metric("tpgate_flows_closed_total", &[("reason", "backend_closed")], 3);
    far.wait_for_metric("tpgate_flows_closed_total", &[("reason", "peer_closed")], 3);
}

fn assert_echoes(near: SocketAddr, seed: u64) {
    let (mut sent, mut received) = (vec![0; LEN], Vec::new());
    fastrand::Rng::with_seed(seed).fill(&mut sent);
    let stream = TcpStream::connect(near).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(&sent).and_then(|()| stream.shutdown(Shutdown::Write)));
        (&stream).read_to_end(&mut received).unwrap();
    });
    assert!(received == sent, "{} of {LEN} bytes came back, or some changed", received.len());
}

fn assert_works_both_ways(keys: &str) {
    assert_pair_works(Build::Release, Build::ThisTree, keys);
    assert_pair_works(Build::ThisTree, Build::Release, keys);
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn either_end_may_be_the_release_on_the_defaults() {
    assert_works_both_ways("");
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn either_end_may_be_the_release_with_a_preset() {
    assert_works_both_ways("preset = 'leo'\nrate = '20 Mbit/s'");
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn either_end_may_be_the_release_with_compressed_headers() {
    assert_works_both_ways(
        "preset = 'leo'\nrate = '20 Mbit/s'\ncompression = 'offer'\nsnack = 'long'",
    );
}
