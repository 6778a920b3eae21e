//! Honest peers are served while a listener is flooded.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::backend::Backend;
use crate::fleet::{Fleet, Plan};
use crate::forgery::opener;
use crate::kind::Kind;
use crate::service::Service;
use crate::sized;
use crate::support::wait_for;

const HONEST_RATE: u32 = 30;
/// The flood fills it in 1.3 s.
const MAX_HALF_OPEN: u64 = 384;
/// Most of it is for evicted COTP handshakes, which stay while they repeat their DR.
const SLACK_KIB: u64 = 16_384;

/// Calls `send` over and over on another thread, while `work` runs.
fn during<T>(mut send: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                send()
            }
        });
        let _stop = Stop(&is_over);
        work()
    })
}

/// From another source than the fleets'.
fn flooder(target: SocketAddr) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.2:0").unwrap();
    socket.connect(target).unwrap();
    socket
}

/// Random bytes, or a real packet that is damaged or cut short.
fn garbage(mut packet: Vec<u8>) -> Vec<u8> {
    let place = fastrand::usize(..packet.len());
    match fastrand::u8(..3) {
        0 => packet = (0..fastrand::usize(..300)).map(|_| fastrand::u8(..)).collect(),
        1 => packet[place] ^= fastrand::u8(1..),
        _ => packet.truncate(place),
    }
    packet
}

/// For each honest flow that begins, ten requests that are never followed up and ten of garbage.
fn withstand(kind: Kind, sources: &str) {
    let service = Service::start(&format!(
        "[runtime]\nshards = 1\npin = false\nmax_half_open = {MAX_HALF_OPEN}\n[sources]\n{sources}\n{}{}",
        Backend::default().named("echo"),
        kind.listener("echo")
    ));
    let established = service.fleet(kind, Plan { lasting: 50, churn: 0, ..Plan::LIGHT });
    established.wait_until_connected();
    let (before, socket) = (service.resident_kib(), flooder(service.address()));
    let (began, mut sent) = (Instant::now(), 0_u32);
    let flood = || {
        thread::sleep(Duration::from_millis(5));
        let due = (began.elapsed().as_secs_f64() * f64::from(10 * HONEST_RATE)) as u32;
        for _ in (sent..due).take(10) {
            sent += 1;
            let request = opener(kind, 1024 + (sent % 60_000) as u16);
            socket.send(&request).and(socket.send(&garbage(request))).unwrap();
        }
    };
    let (tally, resident) = during(flood, || {
        let held = || service.metric("tpgate_flows", &[("listener", kind.name())]);
        wait_for("the flood to fill its room", || (held() >= 50 + MAX_HALF_OPEN).then_some(()));
        let honest = service
            .fleet(kind, Plan { lasting: 0, churn: HONEST_RATE, brief_sdus: 1, ..Plan::LIGHT });
        let mut resident = 0;
        while honest.tally().begun < sized(100, 2000) {
            thread::sleep(Duration::from_millis(200));
            // Those that a turn has evicted or completed count until its end.
            assert!(service.metric("tpgate_flows", &[("state", "half_open")]) < 2 * MAX_HALF_OPEN);
            resident = resident.max(service.resident_kib());
        }
        (honest.close(), resident)
    });
    established.finish();
    println!(
        "{kind:?}: {} of {} honest flows connected among {sent} forged; resident {before} KiB, then {resident}",
        tally.connected, tally.begun
    );
    assert!(tally.connected * 100 >= tally.begun * 99, "{tally:?}");
    assert!(resident <= before + SLACK_KIB);
}

#[test]
fn cattp_withstands_a_flood() {
    withstand(Kind::Cattp, "");
}

#[test]
fn scps_withstands_a_flood() {
    withstand(Kind::Scps, "");
}

#[test]
fn cotp_withstands_a_flood() {
    withstand(Kind::Cotp, "");
}

/// Without a handshake each request is a flow, and only its source sets it apart.
#[test]
fn efcp_withstands_a_flood_from_one_source() {
    // The gateway never hears of an EFCP close, so the long run's honest flows would reach the limit too.
    let exempt = sized("[]", "'127.0.0.1'");
    withstand(Kind::Efcp, &format!("max_flows = {MAX_HALF_OPEN}\nexempt = {exempt}"));
}

/// Each listener in turn gets requests faster than the one shard can read them.
fn overload_each(io: &str) {
    let mut config = format!("[runtime]\nshards = 1\npin = false\nio = '{io}'\n");
    config.extend(Kind::ALL.map(|kind| kind.listener("echo") + "receive_buffer = '256 KiB'\n"));
    let service = Service::start(&(config + &Backend::default().named("echo")));
    for victim in Kind::ALL {
        let others = Kind::ALL.into_iter().filter(|&kind| kind != victim);
        let others: Vec<_> = others.map(|kind| service.fleet(kind, Plan::LIGHT)).collect();
        others.iter().for_each(Fleet::wait_until_connected);
        let requests: Vec<_> = (1024..1280).map(|port| opener(victim, port)).collect();
        let socket = flooder(service.listener(victim.name()));
        let flood = || requests.iter().for_each(|request| drop(socket.send(request)));
        let dropped = || service.metric("tpgate_io_kernel_drops_total", &[]);
        let before = dropped();
        during(flood, || {
            wait_for("the overload", || (dropped() > before).then_some(()));
            (0..sized(2, 40)).for_each(|_| Fleet::assert_all_go_on(&others));
        });
        others.into_iter().for_each(|fleet| drop(fleet.finish()));
        println!(
            "{io}: the others were served while {victim:?} lost {} packets",
            dropped() - before
        );
    }
}

#[test]
fn an_overloaded_listener_starves_no_other_on_epoll() {
    overload_each("epoll");
}

#[test]
#[ignore = "needs io_uring"]
fn an_overloaded_listener_starves_no_other_on_uring() {
    overload_each("uring");
}
