//! The sections of the file, and their keys.

#[derive(Debug)]
pub(super) struct Section {
    /// The key that holds it in its parent.
    pub(super) key: &'static str,
    pub(super) header: &'static str,
    pub(super) keys: &'static [&'static str],
}

pub(super) const ALL: [&Section; 8] =
    [&ROOT, &RUNTIME, &ADMIN, &LOG, &LISTENER, &CATTP, &ROUTE, &BACKEND];

pub(super) const ROOT: Section = Section {
    key: "",
    header: "the top level",
    keys: &["runtime", "admin", "log", "listener", "backend"],
};

pub(super) const RUNTIME: Section = Section {
    key: "runtime",
    header: "[runtime]",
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
    ],
};

pub(super) const ADMIN: Section = Section { key: "admin", header: "[admin]", keys: &["listen"] };

pub(super) const LOG: Section = Section { key: "log", header: "[log]", keys: &["level", "format"] };

pub(super) const LISTENER: Section = Section {
    key: "listener",
    header: "[[listener]]",
    keys: &[
        "name",
        "protocol",
        "carrier",
        "bind",
        "backend",
        "receive_buffer",
        "send_buffer",
        "cattp",
        "route",
    ],
};

/// Keys of a listener that belong to what this version lacks, each with its owner.
pub(super) const LISTENER_LACKS: [(&str, &str); 2] =
    [("device", "the tun and xdp carriers"), ("records", "the scps protocol")];

pub(super) const CATTP: Section = Section {
    key: "cattp",
    header: "[listener.cattp]",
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

pub(super) const ROUTE: Section =
    Section { key: "route", header: "[[listener.route]]", keys: &["ports", "backend"] };

pub(super) const BACKEND: Section = Section {
    key: "backend",
    header: "[backend.NAME]",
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
