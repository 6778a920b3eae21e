//! What keys cost the load generator: secure cards beside plain ones.

use std::net::TcpStream;
use std::time::Duration;

use super::generator::apply_load;
use crate::compare::baseline::platform::CARDS;
use crate::compare::lab::{Core, Lab, free_tcp_address, free_udp_address};
use crate::compare::rig::{Tpgate, start_mux_backend};
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};

#[derive(Clone, Copy, Debug)]
enum Cards {
    Secure,
    Plain,
}

pub(super) fn suite() -> Suite {
    Suite {
        name: "secure-cards",
        method: "`tpgate-bench load` has 512 cards, each with a UDP address of its own, exchange about\n\
                 120 bytes each way through tpgate in a closed loop. Plain cards check an echo. Secure\n\
                 ones decipher and verify a command (AES-128, CMAC), select, update and read a file, and\n\
                 secure the response, which the backend verifies. The load shares its core with that.",
        unit: "the generator's exchanges per CPU-second",
        rounds: 5,
        duration: Duration::from_secs(3),
        contenders: vec![Box::new(Cards::Secure), Box::new(Cards::Plain)],
        ratios: vec![Ratio {
            of: Cards::Secure.name(),
            to: Cards::Plain.name(),
            target: Some(Bound::AtLeast(0.6)),
        }],
        ..Suite::default()
    }
}

impl Contender for Cards {
    fn name(&self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        Tpgate::CATTP.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let (backend, flags, scenario) = match self {
            Self::Plain => (start_mux_backend(lab)?, "", "flows = 512\nsize = 120"),
            Self::Secure => {
                let address = free_tcp_address()?;
                let command = lab.bench(&format!("compare internal-platform {address}"));
                let accepts = || TcpStream::connect(address).is_ok();
                let platform = lab.serve("platform", &command, Core::Others, accepts)?;
                ((platform, address), CARDS, "flows = 512")
            }
        };
        let mut rig =
            Tpgate { flags, ..Tpgate::CATTP }.start_before(lab, free_udp_address()?, backend)?;
        let sample = apply_load(lab, &rig, scenario, duration);
        rig.server.ensure_running().and(sample)
    }
}
