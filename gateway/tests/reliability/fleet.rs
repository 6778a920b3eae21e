//! Many peers of one protocol on one socket and thread. Each sends numbered SDUs and expects every one
//! back, once and in order.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::cards::run;
use crate::kind::{Kind, for_kind};
use crate::support::wait_for;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    /// Flows that last until the fleet finishes.
    pub(crate) lasting: u32,
    /// Further flows a second, each of which closes after `brief_sdus`.
    pub(crate) churn: u32,
    pub(crate) brief_sdus: u32,
    /// Between a flow's SDUs. The lasting flows start spread over one interval.
    pub(crate) interval: Duration,
    /// SDUs that a flow sends before the first of them is back.
    pub(crate) ahead: u32,
    pub(crate) sdu_len: usize,
    /// Of packets, in each direction.
    pub(crate) loss: f32,
    pub(crate) port: u16,
}

impl Plan {
    pub(crate) const LIGHT: Self = Self {
        lasting: 10,
        churn: 10,
        brief_sdus: 2,
        interval: Duration::from_millis(200),
        ahead: 2,
        sdu_len: 100,
        loss: 0.0,
        port: 500,
    };
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub(crate) begun: u32,
    /// Flows that have had an SDU back, and the lasting ones among them.
    pub(crate) connected: u32,
    pub(crate) lasting: u32,
    pub(crate) ended: u32,
    pub(crate) echoes: u64,
    /// Flows that ended before that.
    pub(crate) turned_away: Vec<String>,
    /// Wrong SDUs, and connected flows that ended otherwise than by their own close.
    pub(crate) faults: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) tally: Tally,
    /// How many SDUs the gateway has acknowledged, by serial number.
    pub(crate) acknowledged: HashMap<u32, u32>,
    pub(crate) is_finishing: bool,
    pub(crate) is_dropped: bool,
}

/// Dropping it silences the peers, without a close.
pub(crate) struct Fleet {
    pub(crate) kind: Kind,
    plan: Plan,
    shared: Arc<Mutex<Shared>>,
    thread: Option<JoinHandle<()>>,
}

impl Fleet {
    pub(crate) fn start(kind: Kind, gateway: SocketAddr, plan: Plan) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(gateway).and(socket.set_nonblocking(true)).unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
        let shared = Arc::<Mutex<Shared>>::default();
        let theirs = shared.clone();
        let thread = thread::spawn(move || for_kind!(kind, run(socket, plan, &theirs)));
        Self { kind, plan, shared, thread: Some(thread) }
    }

    pub(crate) fn tally(&self) -> Tally {
        self.shared.lock().unwrap().tally.clone()
    }

    pub(crate) fn acknowledged(&self) -> HashMap<u32, u32> {
        self.shared.lock().unwrap().acknowledged.clone()
    }

    #[track_caller]
    fn wait_for(&self, what: &str, is_met: impl Fn(&Tally) -> bool) -> Tally {
        wait_for(&format!("{:?} {what}", self.kind), || {
            let tally = self.tally();
            assert!(tally.faults.is_empty(), "{:?}: {tally:?}", self.kind);
            is_met(&tally).then_some(tally)
        })
    }

    #[track_caller]
    pub(crate) fn wait_until_connected(&self) {
        self.wait_for("flows to connect", |tally| tally.lasting == self.plan.lasting);
    }

    /// Waits until a flow that has yet to begin has connected, and SDUs have come back meanwhile.
    #[track_caller]
    pub(crate) fn assert_goes_on(&self) {
        self.assert_goes_on_from(&self.tally());
    }

    /// The same for several, at once.
    #[track_caller]
    pub(crate) fn assert_all_go_on(fleets: &[Self]) {
        let before: Vec<_> = fleets.iter().map(Self::tally).collect();
        for (fleet, before) in fleets.iter().zip(&before) {
            fleet.assert_goes_on_from(before);
        }
    }

    #[track_caller]
    fn assert_goes_on_from(&self, before: &Tally) {
        self.wait_for("flows to go on", |tally| {
            tally.echoes > before.echoes + u64::from(self.plan.lasting.min(20))
                && (self.plan.churn == 0
                    || tally.connected + tally.turned_away.len() as u32 > before.begun)
        });
    }

    /// Has each flow exchange one more SDU and close. No connected flow may have had a fault.
    #[track_caller]
    pub(crate) fn close(&self) -> Tally {
        self.shared.lock().unwrap().is_finishing = true;
        self.wait_for("flows to close", |tally| tally.ended == tally.begun)
    }

    /// The same, and every flow has to have connected.
    #[track_caller]
    pub(crate) fn finish(&self) -> Tally {
        let (kind, tally) = (self.kind, self.close());
        assert!(tally.turned_away.is_empty() && tally.connected > 0, "{kind:?}: {tally:?}");
        tally
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        if let Ok(mut shared) = self.shared.lock() {
            shared.is_dropped = true;
        }
        self.thread.take().map(JoinHandle::join);
    }
}
