//! Flows cross reloads and upgrades, and notice nothing.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use crate::backend::Backend;
use crate::cards::sdu;
use crate::fleet::{Fleet, Plan};
use crate::kind::Kind;
use crate::service::{Service, send};
use crate::sized;
use crate::support::{PATIENCE, Signal, wait_for};
use tpgate_testkit::namespace::{in_namespace, run};

const RELOADS: usize = 10;
const UPGRADES_AFTER: [usize; 3] = [2, 5, 8];

/// Each step has other limits, servers, routes and listeners than the one before.
fn config(io: &str, step: usize) -> String {
    let (flows, memory) = (100_000 + step, 256 + 64 * (step % 3));
    let mut config = format!(
        "[runtime]\nshards = 2\npin = false\nio = '{io}'\nmax_flows = {flows}\n\
         buffer_memory = '{memory} MiB'\n[sources]\nmax_flows = {flows}\n"
    );
    let (usual, routed) = (["even", "odd"][step % 2], format!("routed-{step}"));
    config += &Kind::Cattp.listener(usual);
    config += &format!(
        "cattp.window = {}\nroute = [{{ ports = 501, backend = '{routed}' }}]\n",
        8 + step
    );
    config.extend([Kind::Scps, Kind::Cotp, Kind::Efcp].map(|kind| kind.listener(usual)));
    config += &Kind::Cattp.listener(usual).replacen("cattp", &format!("passing-{step}"), 1);
    config += &Backend { confirm: step % 4 < 2, ..Backend::default() }.named(usual);
    config
        + &Backend { connection_mode: step.is_multiple_of(3), ..Backend::default() }.named(&routed)
}

fn cross(io: &str) {
    let mut service = Service::start(&config(io, 0));
    let interval = Duration::from_millis(sized(200, 3000));
    let crowd =
        Plan { lasting: sized(100, 10_000), churn: sized(30, 100), interval, ..Plan::LIGHT };
    let mix = Plan { lasting: sized(10, 300), churn: 30, interval, ..Plan::LIGHT };
    let mut fleets = vec![
        service.fleet(Kind::Cattp, crowd),
        service.fleet(Kind::Cattp, Plan { port: 501, lasting: sized(10, 100), ..mix }),
    ];
    fleets.extend([Kind::Scps, Kind::Cotp, Kind::Efcp].map(|kind| service.fleet(kind, mix)));
    fleets.iter().for_each(Fleet::wait_until_connected);
    let let_them_work = |fleets: &[Fleet]| {
        thread::sleep(sized(Duration::ZERO, interval));
        Fleet::assert_all_go_on(fleets);
    };

    for step in 1..=RELOADS {
        service.reload(&config(io, step));
        let passing = service.listener(&format!("passing-{step}"));
        fleets.push(Fleet::start(
            Kind::Cattp,
            passing,
            Plan { lasting: 2, churn: 0, ..Plan::LIGHT },
        ));
        fleets[fleets.len() - 1].wait_until_connected();
        let_them_work(&fleets[..5]);
        // New flows have followed the new route.
        let routed = format!("routed-{step}");
        wait_for("a flow on the new route", || {
            (service.metric("tpgate_backend_server_flows", &[("backend", &routed)]) > 0)
                .then_some(())
        });
        if UPGRADES_AFTER.contains(&step) {
            service.upgrade();
            let_them_work(&fleets[..5]);
        }
    }

    assert!(service.runs(service.pid()), "the first process still has its flows");
    let tallies: Vec<_> = thread::scope(|scope| {
        let closing: Vec<_> = fleets.iter().map(|it| scope.spawn(|| it.finish())).collect();
        closing.into_iter().map(|it| it.join().unwrap()).collect()
    });
    println!(
        "{io}: {} lasting flows of {}, {} SDUs each way, none reset, lost or repeated",
        tallies.iter().map(|it| it.lasting).sum::<u32>(),
        tallies.iter().map(|it| it.connected).sum::<u32>(),
        tallies.iter().map(|it| it.echoes).sum::<u64>()
    );
    send(service.main, Signal::TERM);
    service.successors().into_iter().for_each(|pid| service.wait_for_exit(pid));
    assert!(service.first.wait().success());
}

#[test]
fn flows_cross_reloads_and_upgrades_on_epoll() {
    cross("epoll");
}

#[test]
#[ignore = "needs io_uring"]
fn flows_cross_reloads_and_upgrades_on_uring() {
    cross("uring");
}

/// The peers are the kernel's TCP. Each step adds some, and has an SDU of each under way.
fn cross_on_tun(io: &str) {
    let config = || {
        format!(
            "[runtime]\nshards = 2\npin = false\nio = '{io}'\n{}[[listener]]\nprotocol = 'scps'\n\
             carrier = 'tun'\nbind = '192.0.2.2'\nbackend = 'echo'\n",
            Backend { confirm: true, ..Backend::default() }.named("echo")
        )
    };
    let (mut service, mut peers) = (Service::start(&config()), Vec::new());
    for step in 0..=RELOADS {
        peers.extend((0..sized(4, 40)).map(|_| TcpStream::connect("192.0.2.2:500").unwrap()));
        let message = |serial| sdu(serial, step as u32, 3000);
        peers
            .iter()
            .zip(0..)
            .for_each(|(mut peer, serial)| peer.write_all(&message(serial)).unwrap());
        service.reload(&config());
        if UPGRADES_AFTER.contains(&step) {
            service.upgrade();
        }
        for (mut peer, serial) in peers.iter().zip(0..) {
            let mut echo = vec![0; 3000];
            peer.set_read_timeout(Some(PATIENCE)).and(peer.read_exact(&mut echo)).unwrap();
            assert!(echo == message(serial), "peer {serial} in step {step}");
        }
    }
    // The device outlives the process that made it.
    drop(peers);
    service.wait_for_exit(service.pid());
    let mut last = TcpStream::connect("192.0.2.2:500").unwrap();
    last.set_read_timeout(Some(PATIENCE)).and(last.write_all(b"?")).unwrap();
    last.read_exact(&mut [0]).unwrap();
}

#[test]
#[ignore = "needs root and io_uring"]
fn kernel_tcp_crosses_reloads_and_upgrades_on_tun() {
    in_namespace(|| {
        run("ip address add 192.0.2.1/32 dev lo");
        ["epoll", "uring"].into_iter().for_each(cross_on_tun);
    });
}
