//! Large SDUs in small PDUs: what a byte costs the server.

use std::time::Duration;

use crate::compare::lab::Lab;
use crate::compare::rig::{Server, Tpgate};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window;

const SDU: u32 = 16_384;
const GATEWAY: Bulk = Bulk(Server::Tpgate(Tpgate {
    listener: "protocol = 'cattp'\ncattp = { window = 16, max_pdu = 1024 }",
    ..Tpgate::CATTP
}));
const NGINX: Bulk = Bulk(Server::Nginx);

#[derive(Debug)]
struct Bulk(Server);

pub(super) fn suite() -> Suite {
    Suite {
        name: "bulk",
        method: "32 cards have SDUs of 16 KiB echoed in PDUs of 1,024 bytes, with a window of 16.\n\
                 nginx relays as many datagrams with the same data to a UDP echo. A byte counts once\n\
                 for both ways. The cards send GSO trains, which tpgate takes whole and nginx does not.",
        unit: "megabytes echoed per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(2),
        contenders: vec![Box::new(GATEWAY), Box::new(NGINX)],
        ratios: vec![Ratio {
            of: GATEWAY.name(),
            to: NGINX.name(),
            target: Some(Bound::AtLeast(5.0)),
        }],
        ..Suite::default()
    }
}

impl Contender for Bulk {
    fn name(&self) -> String {
        self.0.name()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        self.0.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let window = if matches!(self.0, Server::Tpgate(_)) { "window = 16" } else { "" };
        let scenario = format!("flows = 32\nsize = {SDU}\n[[profile]]\nmax_pdu = 1024\n{window}");
        let (_, sample) = window::measure(lab, &mut self.0.start(lab)?, &scenario, duration)?;
        Ok(Sample { value: sample.value * f64::from(SDU) / 1e6, ..sample })
    }
}
