//! That each key reaches its field. `tests/config.rs` has the errors, as a user sees them.

use std::time::Duration;

use proptest::prelude::*;
use tpgate_relay::Framing;
use tpgate_shard::{Mode, ProtocolSettings};
use tracing::level_filters::LevelFilter;

use super::*;

const EXAMPLE: &str = include_str!("../../tpgate.example.toml");

const EVERY_KEY: &str = r#"
    [runtime]
    shards = 3
    io = "EPOLL"
    max_flows = 1_001
    max_half_open = 0x10
    buffer_memory = "12 MiB"
    stranger_replies = 0
    drain_timeout = "1m 1s"
    pin = false
    gso = false

    [admin]
    listen = "[::1]:1"

    [log]
    level = "Debug"
    format = "JSON"

    [[listener]]
    name = "cards"
    protocol = "CAT_TP"
    carrier = "UDP"
    bind = "127.0.0.1:2"
    backend = "plain"
    receive_buffer = "256 KiB"
    send_buffer = 70000

    [listener.cattp]
    window = 4
    max_pdu = 512
    max_sdu = "2 KiB"
    identification = "0a1B"
    initial_timeout = "2s"
    min_timeout = "1s"
    max_timeout = "3s"
    max_retries = 5
    ack_delay = "0s"
    handshake_timeout = "6s"
    keepalive = "Off"
    idle_timeout = "7days"
    close_wait = "8s"

    [[listener.route]]
    ports = [9, "10 - 12"]
    backend = "muxed"

    [backend.plain]
    servers = "localhost:13"
    framing = "BER_TLV"
    proxy_protocol = true
    connect_timeout = "14s"

    [backend.muxed]
    servers = ["127.0.0.1:15", "[::1]:15"]
    mode = "Mux"
    links = 16
    credit = "1 MiB"
    link_timeout = "17s"
"#;

fn parse(text: &str) -> Config {
    Config::parse("test", text).unwrap_or_else(|error| panic!("{error}"))
}

fn with_binds(binds: &[&str]) -> Config {
    let listener =
        |bind| format!("[[listener]]\nprotocol = 'cattp'\nbind = '{bind}'\nbackend = 'b'\n");
    parse(&format!(
        "{}[backend.b]\nservers = ['127.0.0.1:1']",
        binds.iter().map(listener).collect::<String>()
    ))
}

#[test]
fn runtime_admin_and_log_keys_reach_their_fields() {
    let Config { runtime, admin, log, settings, sockets } = parse(EVERY_KEY);
    let limits = settings.limits;
    assert_eq!((runtime.shards, runtime.io, runtime.pin), (3, IoChoice::Epoll, false));
    assert_eq!(runtime.drain_timeout, Duration::from_secs(61));
    assert_eq!((limits.max_flows, limits.max_half_open), (1001, 16));
    assert_eq!((limits.buffer_memory, limits.stranger_replies), (12 << 20, 0));
    assert_eq!(admin.unwrap().to_string(), "[::1]:1");
    assert_eq!((log.level, log.format), (LevelFilter::DEBUG, LogFormat::Json));
    assert_eq!(
        (sockets[0].receive_buffer, sockets[0].send_buffer, sockets[0].gso),
        (256 << 10, 70_000, false)
    );
}

#[test]
fn listener_keys_reach_their_fields() {
    let listener = parse(EVERY_KEY).settings.listeners.remove(0);
    assert_eq!(
        (listener.name.as_str(), listener.bind.port(), listener.backend),
        ("cards", 2, Some(0))
    );
    let routes: Vec<_> =
        listener.routes.into_iter().map(|route| (route.ports, route.backend)).collect();
    assert_eq!(routes, [(9..=9, 1), (10..=12, 1)]);

    let ProtocolSettings::Cattp(cattp) = listener.protocol else { panic!("not CAT_TP") };
    assert_eq!((cattp.window, cattp.max_pdu, cattp.max_sdu, cattp.max_retries), (4, 512, 2048, 5));
    assert_eq!(cattp.identification.as_bytes(), [0x0a, 0x1b]);
    let timeouts = [cattp.ack_delay, cattp.min_timeout, cattp.initial_timeout, cattp.max_timeout];
    assert_eq!(timeouts, [0, 1, 2, 3].map(Duration::from_secs));
    assert_eq!([cattp.handshake_timeout, cattp.close_wait], [6, 8].map(Duration::from_secs));
    assert_eq!(
        (cattp.keepalive, cattp.idle_timeout),
        (None, Some(Duration::from_secs(7 * 86_400)))
    );
}

#[test]
fn backend_keys_reach_their_fields() {
    let [plain, muxed] = &parse(EVERY_KEY).settings.backends[..] else {
        panic!("not two backends")
    };
    let (Mode::Connection(connection), Mode::Mux(mux)) = (&plain.mode, &muxed.mode) else {
        panic!("wrong modes")
    };
    assert_eq!(
        (plain.servers[0].name.as_str(), plain.servers[0].addresses.len()),
        ("localhost:13", 0)
    );
    assert_eq!((connection.framing, connection.proxy_protocol), (Framing::BerTlv, true));
    assert_eq!([plain.connect_timeout, mux.link_timeout], [14, 17].map(Duration::from_secs));
    assert_eq!(muxed.servers[1].addresses, ["[::1]:15".parse().unwrap()]);
    assert_eq!((mux.links, mux.credit), (16, 1 << 20));
}

#[test]
fn the_admin_server_runs_only_with_its_section() {
    assert_eq!(with_binds(&["127.0.0.1:1"]).admin, None);
    let bare = EXAMPLE.replace("listen = ", "# ");
    assert_eq!(parse(&bare).admin.unwrap().to_string(), "127.0.0.1:9464");
}

#[test]
fn the_ipv6_wildcard_is_dual_stack_unless_ipv4_has_its_port() {
    let config = with_binds(&["[::]:1", "[::]:2", "127.0.0.1:2", "[::]:0", "127.0.0.1:0"]);
    let v6_only: Vec<_> = config.sockets.iter().map(|options| options.v6_only).collect();
    assert_eq!(v6_only, [false, true, false, false, false]);
    let names: Vec<_> =
        config.settings.listeners.iter().map(|listener| listener.name.as_str()).collect();
    assert_eq!(names, ["cattp-1", "cattp-2", "cattp-2-3", "cattp-0", "cattp-0-5"]);
}

#[test]
fn every_key_is_tested_here_and_has_a_row_in_the_manual() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/configuration.md"))
            .unwrap();
    for section in &schema::ALL[1..] {
        let heading = format!("## `{}`\n", section.header);
        let page = manual.split_once(&heading).unwrap_or_else(|| panic!("no heading {heading}")).1;
        let page = page.split("\n## ").next().unwrap();
        for key in section
            .keys
            .iter()
            .filter(|key| !schema::ALL.iter().any(|it| it.header.contains(&format!(".{key}]"))))
        {
            assert!(
                page.contains(&format!("\n| `{key}` |")),
                "the manual lacks {key} in {}",
                section.header
            );
            assert!(EVERY_KEY.contains(&format!(" {key} = ")), "{key} is not tested");
        }
    }
}

proptest! {
    #[test]
    fn a_damaged_file_loads_or_gives_a_line_and_a_remedy(
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        // A changed address could become a host name, and a test asks no resolver.
        let mut bytes = EVERY_KEY.replace("127.0.0.1:2", "[::1]:2").into_bytes();
        for (index, byte) in edits {
            *index.get_mut(&mut bytes) = byte;
        }
        let text = source::decode(&bytes).map_err(|(problem, text)| problem.locate("test", &text));
        if let Err(error) = text.and_then(|text| Config::parse("test", &text)) {
            let error = error.to_string();
            prop_assert!(error.split(':').nth(1).unwrap().parse::<usize>().is_ok(), "{error}");
            prop_assert!(error.contains("\nremedy: "), "{error}");
        }
    }
}
