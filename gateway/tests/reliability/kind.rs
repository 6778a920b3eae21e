//! The four protocols, as peers and as listeners.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use tpgate_client::Driver;
use tpgate_transport::{Instant, Ports, Protocol, cattp, cotp, efcp, scps};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Cattp,
    Scps,
    Cotp,
    Efcp,
}

/// Calls a function that is generic over [`Peer`].
macro_rules! for_kind {
    ($kind:expr, $function:ident($($argument:expr),*)) => {
        match $kind {
            Kind::Cattp => $function::<tpgate_transport::cattp::Connection>($($argument),*),
            Kind::Scps => $function::<tpgate_transport::scps::Connection>($($argument),*),
            Kind::Cotp => $function::<tpgate_transport::cotp::Connection>($($argument),*),
            Kind::Efcp => $function::<tpgate_transport::efcp::Connection>($($argument),*),
        }
    };
}
pub(crate) use for_kind;

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Cattp, Self::Scps, Self::Cotp, Self::Efcp];

    pub(crate) fn name(self) -> &'static str {
        ["cattp", "scps", "cotp", "efcp"][self as usize]
    }

    /// A listener that has the protocol's name, and keeps the boundaries of SDUs.
    pub(crate) fn listener(self, backend: &str) -> String {
        let (name, records) = (self.name(), if self == Self::Scps { "records = true" } else { "" });
        format!(
            "[[listener]]\nname = '{name}'\nprotocol = '{name}'\ncarrier = 'udp'\n\
             bind = '127.0.0.1:0'\nbackend = '{backend}'\n{records}\n"
        )
    }
}

pub(crate) trait Peer: Protocol {
    fn settings() -> Self::Settings;

    fn dial(settings: Arc<Self::Settings>, ports: Ports, now: Instant) -> Driver<Self> {
        Driver::connect(settings, ports, [Ipv4Addr::LOCALHOST.into(); 2], fastrand::u64(..), now)
    }
}

impl Peer for cattp::Connection {
    fn settings() -> cattp::Settings {
        let mut settings = cattp::Settings::default();
        settings.close_wait = Duration::ZERO;
        settings
    }
}

impl Peer for scps::Connection {
    fn settings() -> scps::Settings {
        let mut route = scps::RouteSettings::default();
        route.mtu = 1452;
        let mut settings = scps::Settings::default();
        (settings.records, settings.time_wait) = (true, Duration::from_secs(5));
        settings.default_route = Arc::new(scps::Route::new(route));
        settings
    }
}

impl Peer for cotp::Connection {
    fn settings() -> cotp::Settings {
        cotp::Settings::connectionless()
    }
}

impl Peer for efcp::Connection {
    fn settings() -> efcp::Settings {
        efcp::Settings::default()
    }
}
