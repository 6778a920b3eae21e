//! The TCP services behind the gateway.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tpgate_relay::Framing;

/// A service that takes SDUs over TCP.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackendSettings {
    /// Its name in logs and metrics.
    pub name: String,
    /// New flows go to those that are up.
    pub servers: Vec<ServerSettings>,
    /// How flows map to TCP connections.
    pub mode: Mode,
    /// The longest wait for one address to accept, to finish TLS, and in mux mode to send HELLO.
    pub connect_timeout: Duration,
    /// Which server gets a new flow.
    pub balance: Balance,
    /// How often a server is tried without a flow. It has no effect in mux mode. Without it, only a
    /// server that has failed is tried, until it is up again.
    pub health_check: Option<Duration>,
    /// Whether and how connections are secured.
    pub tls: Option<TlsSettings>,
}

/// Which server gets a new flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Balance {
    /// The one with the fewest flows from this shard, for its weight.
    #[default]
    LeastFlows,
    /// The same one for each identity, on every shard and machine, while that server is up. A peer
    /// without an identity goes by its IP address.
    Identity,
}

/// TLS towards a backend's servers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TlsSettings {
    /// The roots to trust, and the gateway's own certificate.
    pub config: Arc<ClientConfig>,
    /// What every server's certificate has to name. Without it, the host in the server's own name.
    pub server_name: Option<ServerName<'static>>,
}

impl TlsSettings {
    /// TLS in which each server proves its own name.
    pub fn new(config: Arc<ClientConfig>) -> Self {
        Self { config, server_name: None }
    }
}

impl BackendSettings {
    /// A backend with the default timeout.
    pub fn new(name: impl Into<String>, servers: Vec<ServerSettings>, mode: Mode) -> Self {
        Self {
            name: name.into(),
            servers,
            mode,
            connect_timeout: Duration::from_secs(5),
            balance: Balance::default(),
            health_check: None,
            tls: None,
        }
    }

    /// Whether it has servers, and all of them are retired.
    pub fn is_retired(&self) -> bool {
        !self.servers.is_empty() && self.servers.iter().all(|server| server.retired)
    }
}

/// One server of a backend.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerSettings {
    /// As the user wrote it.
    pub name: String,
    /// What the name resolves to, tried in turn. Without any, a TCP server is down.
    pub addresses: Vec<SocketAddr>,
    /// A Unix socket to connect to, in place of `addresses`.
    pub path: Option<Arc<Path>>,
    /// Its share of the flows, beside the other servers' weights.
    pub weight: NonZeroU16,
    /// It gets flows only when no other server can take them.
    pub backup: bool,
    /// It gets no new flows for now.
    pub draining: bool,
    /// It gets no new flows, and its links close when theirs have ended.
    pub retired: bool,
}

impl ServerSettings {
    /// A server with the addresses known so far.
    pub fn new(name: impl Into<String>, addresses: Vec<SocketAddr>) -> Self {
        Self {
            name: name.into(),
            addresses,
            path: None,
            weight: NonZeroU16::MIN,
            backup: false,
            draining: false,
            retired: false,
        }
    }
}

/// How flows map to TCP connections.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// One connection for each flow.
    Connection(ConnectionSettings),
    /// A few links for all flows.
    Mux(MuxSettings),
    /// One HTTP request for each event of a flow, on a pool of connections.
    Http(HttpSettings),
    /// One COTP connection for each COTP flow, with the flow's own TSAPs.
    Cotp(CotpSettings),
}

impl Mode {
    /// Its name in a configuration file.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Connection(_) => "connection",
            Self::Mux(_) => "mux",
            Self::Http(_) => "http",
            Self::Cotp(_) => "cotp",
        }
    }

    /// Whether a running backend can change to the `new` mode, for its open flows as well.
    pub fn can_become(&self, new: &Self) -> bool {
        matches!((self, new), (Self::Http(_), Self::Http(_))) || self == new
    }
}

/// Parameters of [`Mode::Connection`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConnectionSettings {
    /// How SDUs are marked in the stream.
    pub framing: Framing,
    /// Whether a PROXY v2 header comes first.
    pub proxy_protocol: bool,
}

/// Parameters of [`Mode::Cotp`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CotpSettings {
    /// The name of the COTP listener that opens the connections, which decides their carrier and
    /// class. `None` is the listener that has the client's flow.
    pub via: Option<String>,
}

/// Parameters of [`Mode::Mux`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MuxSettings {
    /// Links from each shard to each server.
    pub links: usize,
    /// Bytes that a backend may send on a flow ahead of the peer's acknowledgements.
    pub credit: u32,
    /// A link that shows no life for this long is given up. PING goes out after a third of it.
    pub link_timeout: Duration,
}

impl Default for MuxSettings {
    fn default() -> Self {
        Self { links: 2, credit: 256 << 10, link_timeout: Duration::from_secs(60) }
    }
}

/// Parameters of [`Mode::Http`].
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HttpSettings {
    /// The target of each POST.
    pub path: String,
    /// The names and values of further header fields. Each name has to be a token of RFC 9110.
    pub headers: Vec<(String, String)>,
    /// A peer's SDU is acknowledged only after a response with a status of 2xx.
    pub confirm: bool,
    /// The most connections from each shard to each server.
    pub connections: usize,
    /// The longest wait for a whole response.
    pub response_timeout: Duration,
    /// How often a request is tried again before its flow fails.
    pub retries: u32,
    /// The target of a health check's GET. Without it, a check only connects.
    pub health_path: Option<String>,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            path: "/".into(),
            headers: Vec::new(),
            confirm: false,
            connections: 64,
            response_timeout: Duration::from_secs(30),
            retries: 5,
            health_path: None,
        }
    }
}

/// The header fields are left out, since they may hold credentials.
impl fmt::Debug for HttpSettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpSettings")
            .field("path", &self.path)
            .field("confirm", &self.confirm)
            .field("connections", &self.connections)
            .field("response_timeout", &self.response_timeout)
            .field("retries", &self.retries)
            .field("health_path", &self.health_path)
            .finish_non_exhaustive()
    }
}
