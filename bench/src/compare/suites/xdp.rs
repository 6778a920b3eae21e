//! What AF_XDP saves against io_uring, on a veth pair.

use std::time::Duration;

use crate::compare::lab::Lab;
use crate::compare::namespace::Namespace;
use crate::compare::rig::{Tpgate, start_mux_backend};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window::{self, SMALL_EXCHANGES};

const SOCKETS: OnVeth = OnVeth(Tpgate::URING);
const BYPASS: OnVeth = OnVeth(Tpgate {
    name: "tpgate-xdp",
    listener: "protocol = 'cattp'\ncarrier = 'xdp'\ndevice = 'gateway'",
    ..Tpgate::URING
});

#[derive(Debug)]
struct OnVeth(Tpgate);

pub(super) fn suite() -> Suite {
    Suite {
        name: "xdp",
        method: "The load of `exchanges`, from ordinary sockets in one network namespace to the\n\
                 gateway in another. On a veth pair AF_XDP copies each frame, and the sender pays\n\
                 for the receiver's path through the kernel, so a NIC will give other figures.",
        unit: "exchanges per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(2),
        contenders: vec![Box::new(BYPASS), Box::new(SOCKETS)],
        ratios: vec![Ratio::new(BYPASS.name(), SOCKETS.name(), Bound::AtLeast(1.2))],
        ..Suite::default()
    }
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
        let address = ([192, 0, 2, 2], 6001).into();
        let mut rig =
            gateway.enter(|| self.0.start_before(lab, address, start_mux_backend(lab)?))?;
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

/// The cards' namespace and the gateway's.
fn veth_pair() -> anyhow::Result<(Namespace, Namespace)> {
    let (cards, gateway) = (Namespace::new()?, Namespace::new()?);
    cards.ip(&format!("link add cards type veth peer gateway netns {}", gateway.path()))?;
    for (namespace, device, host) in [(&cards, "cards", 1), (&gateway, "gateway", 2)] {
        namespace.ip(&format!("address add 192.0.2.{host}/24 dev {device}"))?;
        namespace.ip(&format!("link set {device} up"))?;
    }
    Ok((cards, gateway))
}
