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

pub(super) const ALL: [&Section; 21] = [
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
    &TLS,
    &SOURCES,
    &COTP,
    &EFCP,
    &EFCP_SYNTAX,
    &EFCP_QOS,
    &SERVER,
    &TRANSPARENT,
    &TRANSPARENT_RULE,
];

pub(super) const ROOT: Section = Section {
    key: "",
    header: "the top level",
    shared: &[],
    keys: &["runtime", "sources", "admin", "log", "listener", "outbound", "transparent", "backend"],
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
        "new_flows",
        "drain_timeout",
        "upgrade_timeout",
        "pin",
        "gso",
        "batch_wait",
        "busy_poll",
    ],
};

pub(super) const ADMIN: Section =
    Section { key: "admin", header: "[admin]", shared: &[], keys: &["listen", "control"] };

pub(super) const LOG: Section = Section {
    key: "log",
    header: "[log]",
    shared: &[],
    keys: &["level", "format", "flows", "mask_identities"],
};

pub(super) const LISTENER: Section = Section {
    key: "listener",
    header: "[[listener]]",
    shared: TRANSPORT_KEYS,
    keys: &["name", "bind", "backend", "allow", "deny", "one_flow_per_identity", "route"],
};

/// What listeners of both kinds have.
const TRANSPORT_KEYS: &[&str] = &[
    "protocol",
    "carrier",
    "device",
    "router",
    "records",
    "receive_buffer",
    "send_buffer",
    "stall_timeout",
    "cattp",
    "scps",
    "cotp",
    "efcp",
];

pub(super) const SOURCES: Section = Section {
    key: "sources",
    header: "[sources]",
    shared: &[],
    keys: &["max_flows", "new_flows", "buffer_memory", "exempt"],
};

pub(super) const CATTP: Section = Section {
    key: "cattp",
    header: "[listener.cattp]",
    shared: &[],
    keys: &[
        "preset",
        "window",
        "max_pdu",
        "max_sdu",
        "identification",
        "initial_timeout",
        "min_timeout",
        "max_timeout",
        "max_retries",
        "silence_timeout",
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
    keys: &["ports", "tsap", "identity", "backend"],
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
        "path",
        "headers",
        "confirm",
        "connections",
        "response_timeout",
        "retries",
        "health_path",
        "via",
        "connect_timeout",
        "balance",
        "health_check",
        "tls",
    ],
};

pub(super) const SERVER: Section = Section {
    key: "servers",
    header: "[[backend.NAME.servers]]",
    keys: &["address", "weight", "backup"],
    shared: &[],
};

pub(super) const OUTBOUND: Section = Section {
    key: "outbound",
    header: "[[outbound]]",
    keys: &[
        "accept",
        "peer",
        "port",
        "framing",
        "name",
        "bind",
        "inner_local",
        "inner_peer",
        "route_of",
    ],
    shared: TRANSPORT_KEYS,
};

pub(super) const TRANSPARENT: Section = Section {
    key: "transparent",
    header: "[[transparent]]",
    keys: &["lan", "link", "name", "accelerate", "scps", "rule"],
    shared: &[],
};

pub(super) const TRANSPARENT_RULE: Section = Section {
    key: "rule",
    header: "[[transparent.rule]]",
    keys: &["clients", "servers", "ports", "accelerate", "precedence"],
    shared: &[],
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
        "connect_timeout",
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
    "shared_path",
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

pub(super) const TLS: Section = Section {
    key: "tls",
    header: "[backend.NAME.tls]",
    keys: &["ca", "certificate", "key", "server_name"],
    shared: &[],
};

pub(super) const COTP: Section = Section {
    key: "cotp",
    header: "[listener.cotp]",
    keys: &[
        "classes",
        "preferred_class",
        "alternative_classes",
        "extended_format",
        "checksum",
        "flow_control",
        "expedited",
        "tpdu_size",
        "max_sdu",
        "credit",
        "calling_tsap",
        "called_tsap",
        "connect_data",
        "ack_delay",
        "handshake_timeout",
        "idle_timeout",
        "frozen_time",
        "reassignment_time",
        "reassignment_wait",
        "initial_timeout",
        "min_timeout",
        "max_timeout",
        "max_retries",
        "window_time",
        "inactivity_time",
    ],
    shared: &[],
};

pub(super) const EFCP: Section = Section {
    key: "efcp",
    header: "[listener.efcp]",
    keys: &[
        "protection",
        "qos_id",
        "address",
        "peer_address",
        "max_pdu",
        "max_sdu",
        "pdu_lifetime",
        "ack_delay",
        "retry_time",
        "max_retries",
        "initial_timeout",
        "min_timeout",
        "max_timeout",
        "idle_timeout",
        "peak_rate",
        "syntax",
        "qos",
    ],
    shared: &[],
};

pub(super) const EFCP_SYNTAX: Section = Section {
    key: "syntax",
    header: "[listener.efcp.syntax]",
    keys: &[
        "address",
        "qos_id",
        "cep_id",
        "length",
        "sequence",
        "control",
        "byte_order",
        "profile",
        "delimiting",
    ],
    shared: &[],
};

pub(super) const EFCP_QOS: Section = Section {
    key: "qos",
    header: "[[listener.efcp.qos]]",
    keys: &[
        "id",
        "retransmission",
        "window",
        "rate",
        "time_unit",
        "gap_report",
        "concatenation",
        "partial_delivery",
        "incomplete_delivery",
    ],
    shared: &[],
};
