//! Large SDUs in small PDUs: what a byte costs the server.

use std::time::Duration;

use crate::compare::lab::Lab;
use crate::compare::rig::{Server, Tpgate};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window;

const SDU: u32 = 16_384;
/// 16 PDUs, where the other is 17.
const SDU_OF_ONE_WINDOW: u32 = 16_000;
const GATEWAY: Server = Server::Tpgate(Tpgate {
    listener: "protocol = 'cattp'\ncattp = { window = 16, max_pdu = 1024 }",
    ..Tpgate::CATTP
});

#[derive(Clone, Copy, Debug)]
struct Bulk {
    server: Server,
    sdu: u32,
}

pub(super) fn suite() -> Suite {
    let pairs = [SDU, SDU_OF_ONE_WINDOW]
        .map(|sdu| [GATEWAY, Server::Nginx].map(|server| Bulk { server, sdu }));
    let ratio =
        |[ours, nginx]: [Bulk; 2]| Ratio::new(ours.name(), nginx.name(), Bound::AtLeast(5.0));
    Suite {
        name: "bulk",
        method: "32 cards have SDUs of 16 KiB, or of 16,000 bytes, echoed in PDUs of 1,024 bytes with\n\
                 a window of 16. Only the smaller ones fit into one window. nginx relays as many\n\
                 datagrams with the same data to a UDP echo. A byte counts once for both ways. The\n\
                 cards send GSO trains, which tpgate takes whole and nginx does not.",
        unit: "megabytes echoed per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(2),
        contenders: pairs.as_flattened().iter().map(|&it| Box::new(it) as _).collect(),
        ratios: pairs.map(ratio).into(),
        ..Suite::default()
    }
}

impl Contender for Bulk {
    fn name(&self) -> String {
        match self.sdu {
            SDU => self.server.name(),
            sdu => format!("{}-{sdu}", self.server.name()),
        }
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        self.server.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let sdu = self.sdu;
        let window = if matches!(self.server, Server::Tpgate(_)) { "window = 16" } else { "" };
        let scenario = format!("flows = 32\nsize = {sdu}\n[[profile]]\nmax_pdu = 1024\n{window}");
        let (_, sample) = window::measure(lab, &mut self.server.start(lab)?, &scenario, duration)?;
        Ok(Sample { value: sample.value * f64::from(sdu) / 1e6, ..sample })
    }
}
