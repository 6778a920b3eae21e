//! SIGKILL of the gateway or the backend at any moment loses nothing that a peer saw acknowledged.

use std::collections::HashSet;
use std::net::TcpListener;
use std::time::Duration;
use std::{fs, thread};

use tempfile::NamedTempFile;

use crate::backend::{Backend, Process, listen, serve_if_asked};
use crate::cards::{LABEL_LEN, sdu};
use crate::fleet::Plan;
use crate::kind::Kind;
use crate::service::Service;
use crate::sized;
use crate::support::{Signal, wait_for};

/// SDUs of two segments, several of them under way, with losses that make gaps.
const PLAN: Plan = Plan {
    lasting: 4,
    churn: 0,
    interval: Duration::from_millis(8),
    ahead: 6,
    sdu_len: 1600,
    loss: 0.01,
    ..Plan::LIGHT
};
/// After a kill, for the acknowledgements that are on their way or waiting.
const AFTERMATH: Duration = Duration::from_millis(60);

struct Rig {
    service: Service,
    process: Process,
    backend: Backend,
    listener: TcpListener,
    config: String,
    journal: NamedTempFile,
    /// SDUs by protocol.
    acknowledged: [usize; 4],
    lost: [usize; 4],
}

impl Rig {
    fn new(confirm: bool) -> Self {
        let (journal, listener) = (NamedTempFile::new().unwrap(), listen());
        let backend =
            Backend { confirm, journal: Some(journal.path().into()), ..Backend::default() };
        let mut config = "[runtime]\nshards = 2\npin = false\n".to_owned();
        config.extend(Kind::ALL.map(|kind| kind.listener("store")));
        config += &backend.section("store", listener.local_addr().unwrap());
        let process = backend.spawn(listener.try_clone().unwrap());
        let (service, acknowledged, lost) = (Service::start(&config), [0; 4], [0; 4]);
        Self { service, process, backend, listener, config, journal, acknowledged, lost }
    }

    fn kill(&mut self, kills_gateway: bool) {
        let fleets = Kind::ALL.map(|kind| self.service.fleet(kind, PLAN));
        wait_for("traffic", || fleets.iter().all(|it| it.tally().echoes > 0).then_some(()));
        thread::sleep(Duration::from_micros(fastrand::u64(..150_000)));
        if kills_gateway {
            self.service.signal(Signal::KILL);
            // What the backend has yet to read or commit is not to count.
            self.process.signal(Signal::STOP);
        } else {
            self.process.signal(Signal::KILL);
        }
        thread::sleep(AFTERMATH);

        let acknowledged = fleets.map(|fleet| fleet.acknowledged());
        let journal = fs::read(self.journal.path()).unwrap();
        let kept: HashSet<_> = journal.chunks(LABEL_LEN).collect();
        for (protocol, flows) in acknowledged.into_iter().enumerate() {
            for (serial, count) in flows {
                let is_lost = |&number: &u32| !kept.contains(&sdu(serial, number, LABEL_LEN)[..]);
                self.acknowledged[protocol] += count as usize;
                self.lost[protocol] += (0..count).filter(is_lost).count();
            }
        }

        if kills_gateway {
            self.process.signal(Signal::CONT);
            self.service = Service::start(&self.config);
        } else {
            self.service.wait_for_metric("tpgate_backend_sockets", &[], 4);
            self.process = self.backend.spawn(self.listener.try_clone().unwrap());
            self.service.wait_until_ready();
        }
    }
}

#[test]
fn no_acknowledged_sdu_is_lost_in_confirm_mode() {
    serve_if_asked();
    let (mut rig, kills) = (Rig::new(true), sized(6, 100));
    (0..kills).for_each(|round| rig.kill(round % 2 == 0));
    println!("{kills} kills: of {:?} acknowledged SDUs {:?} were lost", rig.acknowledged, rig.lost);
    assert_eq!(rig.lost, [0; 4], "{:?}", Kind::ALL);
    assert!(!rig.acknowledged.contains(&0));
}

#[test]
fn without_confirm_mode_the_same_kills_lose_some() {
    serve_if_asked();
    let (mut rig, mut kills) = (Rig::new(false), 0);
    while kills < sized(2, 100) || rig.lost.contains(&0) {
        assert!(kills < 200, "the test cannot see a loss: {:?}", rig.lost);
        rig.kill(kills % 2 == 0);
        kills += 1;
    }
    println!(
        "{kills} kills, unconfirmed: of {:?} acknowledged SDUs {:?} were lost",
        rig.acknowledged, rig.lost
    );
}
