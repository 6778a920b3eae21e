//! The sections of the file, and their keys.

#[derive(Debug)]
pub(super) struct Section {
    /// The key that holds it in its parent.
    pub(super) key: &'static str,
    pub(super) header: &'static str,
    pub(super) keys: &'static [&'static str],
    /// Further keys, which another section has too.
    pub(super) shared: &'static [&'static str],
}

impl Section {
    pub(super) fn has(&self, key: &str) -> bool {
        self.keys.contains(&key) || self.shared.contains(&key)
    }
}

pub(super) const ALL: [&Section; 12] = [
    &ROOT,
    &RUNTIME,
    &ADMIN,
    &LOG,
    &LISTENER,
    &CATTP,
    &SCPS,
    &SCPS_ROUTE,
    &BEST_EFFORT,
    &ROUTE,
    &OUTBOUND,
    &BACKEND,
];

pub(super) const ROOT: Section = Section {
    key: "",
    header: "the top level",
    shared: &[],
    keys: &["runtime", "admin", "log", "listener", "outbound", "backend"],
};

pub(super) const RUNTIME: Section = Section {
    key: "runtime",
    header: "[runtime]",
    shared: &[],
    keys: &[
        "shards",
        "io",
        "max_flows",
        "max_half_open",
        "buffer_memory",
        "stranger_replies",
        "drain_timeout",
        "pin",
        "gso",
        "batch_wait",
        "busy_poll",
    ],
};

pub(super) const ADMIN: Section =
    Section { key: "admin", header: "[admin]", shared: &[], keys: &["listen", "control"] };

pub(super) const LOG: Section =
    Section { key: "log", header: "[log]", shared: &[], keys: &["level", "format"] };

pub(super) const LISTENER: Section = Section {
    key: "listener",
    header: "[[listener]]",
    shared: &[],
    keys: &[
        "name",
        "protocol",
        "carrier",
        "bind",
        "backend",
        "receive_buffer",
        "send_buffer",
        "device",
        "records",
        "cattp",
        "scps",
        "route",
    ],
};

pub(super) const CATTP: Section = Section {
    key: "cattp",
    header: "[listener.cattp]",
    shared: &[],
    keys: &[
        "window",
        "max_pdu",
        "max_sdu",
        "identification",
        "initial_timeout",
        "min_timeout",
        "max_timeout",
        "max_retries",
        "ack_delay",
        "handshake_timeout",
        "keepalive",
        "idle_timeout",
        "close_wait",
    ],
};

pub(super) const ROUTE: Section = Section {
    key: "route",
    header: "[[listener.route]]",
    shared: &[],
    keys: &["ports", "backend"],
};

pub(super) const BACKEND: Section = Section {
    key: "backend",
    header: "[backend.NAME]",
    shared: &[],
    keys: &[
        "servers",
        "mode",
        "framing",
        "proxy_protocol",
        "links",
        "credit",
        "link_timeout",
        "connect_timeout",
    ],
};

pub(super) const OUTBOUND: Section = Section {
    key: "outbound",
    header: "[[outbound]]",
    keys: &["accept", "peer", "port", "framing", "name", "bind", "inner_local", "inner_peer"],
    shared: &[
        "protocol",
        "carrier",
        "device",
        "records",
        "receive_buffer",
        "send_buffer",
        "cattp",
        "scps",
    ],
};

pub(super) const SCPS: Section = Section {
    key: "scps",
    header: "[listener.scps]",
    keys: &[
        "opens",
        "datagrams",
        "max_sdu",
        "nagle",
        "transactions",
        "precedence",
        "max_precedence",
        "r1",
        "retry_timeout",
        "handshake_timeout",
        "keepalive",
        "idle_timeout",
        "datagram_timeout",
        "time_wait",
        "best_effort",
        "route",
    ],
    shared: LINK_KEYS,
};

pub(super) const SCPS_ROUTE: Section = Section {
    key: "route",
    header: "[[listener.scps.route]]",
    keys: &["prefix", "name"],
    shared: LINK_KEYS,
};

/// The parameters of a SCPS-TP route, the default one included.
pub(super) const LINK_KEYS: &[&str] = &[
    "preset",
    "mtu",
    "rate",
    "overhead",
    "congestion",
    "loss",
    "receive_pipe",
    "send_pipe",
    "ssthresh",
    "rtt",
    "rtt_variance",
    "min_timeout",
    "max_timeout",
    "ack_every",
    "ack_delay",
    "snack",
    "snack_delay",
    "sack",
    "timestamps",
    "ecn",
    "compression",
    "compressed_snack",
    "transmissions",
    "corruption_age",
];

pub(super) const BEST_EFFORT: Section = Section {
    key: "best_effort",
    header: "[listener.scps.best_effort]",
    keys: &["r2", "be1", "be2"],
    shared: &[],
};
