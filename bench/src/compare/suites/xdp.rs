//! AF_XDP on a veth pair: against io_uring, against a bare echo, and with an address for each card.

use std::net::{Ipv4Addr, SocketAddrV4, TcpStream};
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::compare::lab::{Core, Lab};
use crate::compare::namespace::Namespace;
use crate::compare::rig::{Rig, Tpgate, start_backend, start_mux_backend};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite, Target};
use crate::compare::window::{self, SMALL_EXCHANGES};

pub(super) const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, 2), 6001);
const CARD_NETWORK: &str = "198.18.0.0/15";
const CARDS: u32 = 131_000;

pub(super) const XDP: Tpgate = Tpgate {
    name: "tpgate-xdp",
    listener: "protocol = 'cattp'\ncarrier = 'xdp'\ndevice = 'gateway'",
    ..Tpgate::URING
};

/// The server, and whether the load uses AF_XDP too, with an address for each card.
#[derive(Debug)]
struct OnVeth(Tpgate, bool);

#[derive(Debug)]
struct BareEcho;

#[derive(Debug)]
struct ManyAddresses;

pub(super) fn suite() -> Suite {
    let (bypass, sockets) = (OnVeth(XDP, false), OnVeth(Tpgate::URING, false));
    Suite {
        name: "xdp",
        method: "The load of `exchanges`, from ordinary sockets in one network namespace to the\n\
                 gateway in another. On a veth pair AF_XDP copies each frame, and the sender pays\n\
                 for the receiver's path through the kernel, so a NIC will give other figures.",
        unit: "exchanges per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(2),
        ratios: vec![Ratio::new(bypass.name(), sockets.name(), Bound::AtLeast(1.2))],
        contenders: vec![Box::new(bypass), Box::new(sockets)],
        ..Suite::default()
    }
}

pub(super) fn floor() -> Suite {
    let gateway = OnVeth(XDP, true);
    Suite {
        name: "xdp-echo",
        method: "512 cards with an IP address each exchange 128 bytes in a closed loop, with AF_XDP at\n\
                 both ends of a veth pair. The echo sends each frame back from the buffer that it came\n\
                 in, with no checksum, protocol or backend, and gathers batches as a shard does. Both\n\
                 servers pay for the kernel's copies of what they send.",
        unit: "exchanges per CPU-second",
        rounds: 5,
        duration: Duration::from_secs(2),
        ratios: vec![Ratio::new(gateway.name(), BareEcho.name(), Bound::AtLeast(0.8))],
        contenders: vec![Box::new(gateway), Box::new(BareEcho)],
        ..Suite::default()
    }
}

pub(super) fn addresses() -> Suite {
    Suite {
        name: "xdp-addresses",
        method: "131,000 cards with an IP address each send 40,000 requests a second over a veth pair,\n\
                 to a backend that takes 250 ms. It counts all that the gateway sends from the first\n\
                 handshake on.",
        unit: "percent of the gateway's packets on the bypass",
        rounds: 1,
        duration: Duration::from_secs(5),
        targets: vec![Target {
            of: ManyAddresses.name(),
            detail: None,
            bound: Bound::AtLeast(99.0),
        }],
        contenders: vec![Box::new(ManyAddresses)],
        ..Suite::default()
    }
}

pub(super) fn load_on_xdp() -> String {
    format!("--xdp cards --addresses {CARD_NETWORK}")
}

impl Contender for OnVeth {
    fn name(&self) -> String {
        self.0.name.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        veth_pair().and(self.0.check(lab))
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let (cards, gateway) = veth_pair()?;
        let mut rig =
            gateway.enter(|| self.0.start_before(lab, SERVER.into(), start_mux_backend(lab)?))?;
        if self.1 {
            rig.flags = load_on_xdp();
        }
        let (_, mut sample) =
            cards.enter(|| window::measure(lab, &mut rig, SMALL_EXCHANGES, duration))?;
        let share = gateway.enter(|| {
            let all =
                rig.metric("packets_received_total", "")? + rig.metric("packets_sent_total", "")?;
            Ok(rig.metric("io_bypassed_total", "")? / all)
        })?;
        sample.details.push(("bypassed_percent", 100.0 * share));
        Ok(sample)
    }
}

impl Contender for BareEcho {
    fn name(&self) -> String {
        "xdp-echo".to_owned()
    }

    fn check(&self, _: &Lab) -> anyhow::Result<Option<String>> {
        veth_pair().map(|_| None)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let (cards, gateway) = veth_pair()?;
        let accepts = || TcpStream::connect(SERVER).is_ok();
        let command = lab.bench(&format!("compare internal-xdp-echo gateway {SERVER}"));
        let echo = gateway.enter(|| lab.serve(&self.name(), &command, Core::Server, accepts))?;
        let mut rig = Rig::plain((echo, SERVER.into()), None);
        rig.flags = load_on_xdp();
        Ok(cards.enter(|| window::measure(lab, &mut rig, SMALL_EXCHANGES, duration))?.1)
    }
}

impl Contender for ManyAddresses {
    fn name(&self) -> String {
        XDP.name.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        veth_pair().and(XDP.check(lab))
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let (cards, gateway) = veth_pair()?;
        let backend = || start_backend(lab, "--mode mux --delay 250ms");
        let mut rig = gateway.enter(|| XDP.start_before(lab, SERVER.into(), backend()?))?;
        let flags = format!("{} --flows {CARDS} --rate 40k --duration 2h", load_on_xdp());
        let mut load = cards.enter(|| rig.load(lab, &flags, "size = 128"))?;
        gateway.enter(|| {
            rig.wait_until(lab, &mut load, |rig| Ok(rig.open_flows()? >= CARDS.into()))?;
            lab.sleep_until(Instant::now() + duration, || load.ensure_running())?;
            // What is sent between the two readings counts against the bypass.
            let bypassed = rig.metric("io_bypassed_total", "to_peer")?;
            let (sent, replies) = (
                rig.metric("packets_sent_total", "")?,
                rig.metric("sdus_relayed_total", "to_peer")?,
            );
            ensure!(replies > 0.0, "nothing was exchanged");
            Ok(Sample {
                value: 100.0 * bypassed / sent,
                details: vec![("packets", sent), ("replies", replies)],
            })
        })
    }
}

/// The cards' namespace and the gateway's.
pub(super) fn veth_pair() -> anyhow::Result<(Namespace, Namespace)> {
    let (cards, gateway) = (Namespace::new()?, Namespace::new()?);
    cards.ip(&format!("link add cards type veth peer gateway netns {}", gateway.path()))?;
    for (namespace, device, host) in [(&cards, "cards", 1), (&gateway, "gateway", 2)] {
        namespace.ip(&format!("address add 192.0.2.{host}/24 dev {device}"))?;
        namespace.ip(&format!("link set {device} up"))?;
    }
    cards.ip(&format!("route add local {CARD_NETWORK} dev lo"))?;
    gateway.ip(&format!("route add {CARD_NETWORK} via 192.0.2.1"))?;
    Ok((cards, gateway))
}
