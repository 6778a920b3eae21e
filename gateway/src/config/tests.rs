//! That each key reaches its field. `tests/config.rs` has the errors, as a user sees them.

use std::time::Duration;

use proptest::prelude::*;
use tpgate_relay::Framing;
use tpgate_shard::{Mode, ProtocolSettings};
use tracing::level_filters::LevelFilter;

use super::*;

const EXAMPLE: &str = include_str!("../../tpgate.example.toml");

const EVERY_KEY: &str = include_str!("every_key.toml");
const FURTHER_KEYS: &str = include_str!("further_keys.toml");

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
    let Config { runtime, admin, log, settings, sockets, .. } = parse(EVERY_KEY);
    let limits = settings.limits;
    assert_eq!((runtime.shards, runtime.io, runtime.pin), (3, IoChoice::Uring, false));
    assert_eq!(runtime.drain_timeout, Duration::from_secs(61));
    assert_eq!((limits.max_flows, limits.max_half_open), (1001, 16));
    assert_eq!((limits.buffer_memory, limits.stranger_replies), (12 << 20, 0));
    assert_eq!(admin.unwrap().to_string(), "[::1]:1");
    assert_eq!((log.level, log.format), (LevelFilter::DEBUG, LogFormat::Json));
    assert_eq!(
        (sockets[0].udp.receive_buffer, sockets[0].udp.send_buffer, sockets[0].udp.gso),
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
fn a_cattp_preset_gives_way_to_the_keys_beside_it() {
    let read = |keys: &str| {
        let text = format!(
            "[[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:1'\nbackend = 'b'\n\
             [listener.cattp]\n{keys}\n[backend.b]\nservers = ['127.0.0.1:1']"
        );
        let listener =
            Config::parse("test", &text).map_err(|it| it.to_string())?.settings.listeners.remove(0);
        let ProtocolSettings::Cattp(cattp) = listener.protocol else { panic!("not CAT_TP") };
        let times = [cattp.silence_timeout, cattp.keepalive, listener.stall_timeout];
        Ok::<_, String>(times.map(|time| time.map_or(0, |time| time.as_secs())))
    };
    for (keys, times) in [
        ("", [0, 25, 300]),
        ("preset = '2g'", [120, 20, 300]),
        ("preset = 'lte'\nsilence_timeout = '5s'", [5, 25, 300]),
        ("preset = 'nb-iot'", [900, 0, 900]),
        ("keepalive = '1m'\nmax_retries = 3\npreset = 'nb-iot'", [0, 60, 300]),
    ] {
        assert_eq!(read(keys), Ok(times), "{keys}");
    }
    for (keys, cause) in [
        ("silence_timeout = '1m'\nmax_retries = 3", "`max_retries` has no effect beside"),
        ("silence_timeout = '2h'", "is above `idle_timeout` (1h by default)"),
        ("preset = '5g'", "nb-iot"),
    ] {
        assert!(read(keys).is_err_and(|error| error.contains(cause)), "{:?}", read(keys));
    }
}

#[test]
fn scps_keys_reach_their_fields() {
    use tpgate_transport::scps::{Compression, Congestion, Loss, Service, Snack};

    let config = parse(EVERY_KEY);
    let ProtocolSettings::Scps(scps) = &config.settings.listeners[1].protocol else {
        panic!("not SCPS-TP")
    };
    assert_eq!(
        (config.sockets[1].device.as_deref(), scps.address),
        (Some("space0"), "192.0.2.2".parse().ok())
    );
    assert!(scps.records && scps.datagrams && scps.nagle && scps.transactions);
    assert_eq!(
        (scps.opens, scps.max_sdu, scps.precedence, scps.max_precedence, scps.r1),
        (Service::Scps, 128 << 10, 2, 3, 5)
    );
    let (link, limits) = (scps.default_route.settings(), scps.best_effort.as_ref().unwrap());
    let durations = [
        [
            scps.retry_timeout.unwrap(),
            scps.handshake_timeout,
            scps.keepalive.unwrap(),
            scps.idle_timeout.unwrap(),
            scps.datagram_timeout,
            scps.time_wait,
            link.rtt,
        ],
        [
            link.rtt_variance,
            link.min_timeout,
            link.max_timeout,
            link.ack_delay,
            link.snack_delay,
            link.corruption_age,
            limits.be2,
        ],
    ];
    assert!(durations.as_flattened().iter().map(Duration::as_secs).eq(1..=14));
    assert_eq!(
        (link.mtu, link.overhead, link.ack_every, limits.r2, limits.be1),
        (1000, 7, 11, 2, 30)
    );
    assert_eq!([link.receive_pipe, link.send_pipe, link.ssthresh], [8000, 9000, 10_000].map(Some));
    assert_eq!(
        (link.congestion, link.loss, link.snack, link.compression),
        (Congestion::Vegas, Loss::Corruption, Snack::Long, Compression::Offer)
    );
    assert!(link.shared_path && scps.connect_timeout == Some(Duration::from_secs(15)));
    assert!(!link.sack && !link.timestamps && !link.ecn && link.compressed_snack);

    // A route starts from the listener's values, then takes its preset, then its own keys.
    let moon = scps.routes[0].settings();
    assert_eq!((moon.name.as_str(), moon.prefix.unwrap().len, moon.mtu), ("moon", 32, 1000));
    assert_eq!(
        (moon.rtt.as_millis(), moon.congestion, moon.rate, moon.transmissions),
        (2700, Congestion::Rate, Some(9600), 2)
    );
}

#[test]
fn a_route_that_asks_for_bbr_inherits_no_threshold() {
    use tpgate_transport::scps::Congestion;
    let config = parse(
        "[[listener]]\nprotocol = 'scps'\nbind = '127.0.0.1:1'\nbackend = 'b'\n\
         [listener.scps]\nssthresh = 8000\nroute = [{ prefix = '192.0.2.1', congestion = 'bbr' }]\n\
         [backend.b]\nservers = ['127.0.0.1:1']",
    );
    let ProtocolSettings::Scps(scps) = &config.settings.listeners[0].protocol else {
        panic!("not SCPS-TP")
    };
    let links = scps.all_routes().map(|it| (it.settings().congestion, it.settings().ssthresh));
    assert!(links.eq([(Congestion::VanJacobson, Some(8000)), (Congestion::Bbr, None)]));
}

#[test]
fn outbounds_share_a_route_and_wait_out_an_outage() {
    let listeners = parse(EVERY_KEY).settings.listeners;
    let [first, second] = [2, 3].map(|position| match &listeners[position].protocol {
        ProtocolSettings::Scps(scps) => scps,
        _ => panic!("not SCPS-TP"),
    });
    assert!(std::sync::Arc::ptr_eq(&first.default_route, &second.default_route));
    assert_eq!(first.connect_timeout, first.retry_timeout);
    assert_eq!(first.keepalive, Some(Duration::from_secs(25)));
    assert_eq!((second.connect_timeout, second.keepalive), (None, None));
}

#[test]
fn outbound_keys_reach_their_fields() {
    let config = parse(EVERY_KEY);
    assert_eq!(config.runtime.busy_poll.as_secs(), 2);
    let listener = &config.settings.listeners[2];
    let outbound = listener.outbound.as_ref().unwrap();
    assert_eq!(
        (listener.name.as_str(), listener.bind.to_string()),
        ("outbound-20", "[::1]:0".into())
    );
    assert_eq!(
        (config.sockets[2].accept.unwrap().port(), outbound.peer.port(), outbound.port),
        (20, 21, 22)
    );
    assert_eq!(outbound.inner, Some(([192, 0, 2, 3].into(), [192, 0, 2, 4].into())));
    assert!(
        matches!(&config.settings.backends[outbound.backend].mode, Mode::Connection(it) if it.framing == Framing::U16)
    );
    assert_eq!(
        (config.runtime.batch_wait.as_micros(), config.control),
        (250, Some("ctl.sock".into()))
    );
}

#[test]
fn backend_keys_reach_their_fields() {
    let [plain, muxed, _, _] = &parse(EVERY_KEY).settings.backends[..] else {
        panic!("not two backends and the outbound listeners'")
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
fn the_keys_for_operations_reach_their_fields() {
    let config = Config::parse("/etc/tpgate/test", FURTHER_KEYS).unwrap();
    let (limits, listener) = (&config.settings.limits, &config.settings.listeners[0]);
    let counts = [limits.new_flows, limits.flows_per_source, limits.new_flows_per_source];
    assert_eq!((counts, limits.memory_per_source), ([Some(1), Some(3), None], Some(4 << 20)));
    let networks = [&limits.exempt, &listener.allow, &listener.deny];
    assert_eq!(
        format!("{networks:?}"),
        "[[10.0.0.0/8], [10.1.0.0/16, 10.2.0.1/32], [10.1.1.1/32]]"
    );
    assert_eq!(
        (config.log.flows, config.log.mask_identities),
        (Some("/etc/tpgate/flows.json".into()), true)
    );
    let (route, plain) = (&listener.routes[0], &config.settings.backends[0]);
    assert_eq!((route.service.as_deref(), &*route.identity), (Some(&[0x0a][..]), "0b"));
    let times = [config.runtime.upgrade_timeout, listener.stall_timeout, plain.health_check];
    assert_eq!(times.map(|it| it.unwrap().as_secs()), [2, 5, 25]);
    assert_eq!(plain.balance, tpgate_shard::Balance::Identity);
    assert!(listener.one_flow_per_identity);
}

#[test]
fn transparent_keys_reach_their_fields() {
    let listeners = parse(FURTHER_KEYS).settings.listeners;
    let [.., lan, link] = &listeners[..] else { panic!("too few listeners") };
    assert_eq!([&lan.name, &link.name], ["sky-lan", "sky"]);
    let [rule, rest] = &link.transparent.as_ref().unwrap().rules[..] else { panic!("not two") };
    assert_eq!((rule.clients.len(), rule.servers.len()), (1, 2));
    assert_eq!(rule.ports, [22..=22, 80..=89]);
    assert_eq!([rule.precedence, rest.precedence], [Some(1), None]);
}

#[test]
fn the_keys_of_memif_reach_their_fields_or_are_refused() {
    let sockets = Config::parse("/etc/test", FURTHER_KEYS).unwrap().sockets;
    let socket = sockets.iter().rfind(|socket| socket.between.is_none()).unwrap();
    assert_eq!(socket.device.as_deref(), Some("/etc/memif.sock"));
    assert_eq!(socket.router, Some([192, 0, 2, 1].into()));
    for (old, new, cause) in [
        ("router = \"192.0.2.1", "router = \"2001:db8::1", "cannot be the router"),
        ("192.0.2.2:6001", "192.0.2.2:0", "no kernel to choose a port"),
        ("192.0.2.2:6001", "0.0.0.0:6001", "cannot be used on memif"),
        ("carrier = \"memif", "carrier = \"xdp", "has no effect on this carrier"),
    ] {
        let error = Config::parse("test", &FURTHER_KEYS.replacen(old, new, 1)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn the_keys_of_http_reach_their_fields() {
    let backends = parse(FURTHER_KEYS).settings.backends;
    let Mode::Http(it) = &backends[2].mode else { panic!("wrong mode") };
    assert_eq!((&*it.path, it.health_path.as_deref()), ("/ota?a=1", Some("/healthz")));
    assert_eq!((it.connections, it.response_timeout.as_secs(), it.retries), (26, 27, 28));
    assert_eq!(it.headers[0], ("Authorization".into(), "Bearer 1234".into()));
    assert!(it.confirm && it.headers.len() == 2 && !format!("{it:?}").contains("1234"));
}

#[test]
fn the_keys_of_a_server_reach_their_fields() {
    let backends = Config::parse("/etc/test", FURTHER_KEYS).unwrap().settings.backends;
    let servers = &backends.iter().find(|backend| backend.name == "pool").unwrap().servers;
    let fields: Vec<_> = servers.iter().map(|it| (&it.path, it.weight, it.backup)).collect();
    assert_eq!(format!("{fields:?}"), r#"[(Some("/etc/ota.sock"), 26, false), (None, 1, true)]"#);
}

#[test]
fn the_keys_of_cotp_reach_their_fields() {
    let listeners = parse(FURTHER_KEYS).settings.listeners;
    let [ProtocolSettings::Cotp(tpkt), ProtocolSettings::Cotp(ip)] =
        [0, 1].map(|it| &listeners[it].protocol)
    else {
        panic!()
    };
    let choices = (
        &tpkt.classes,
        tpkt.preferred_class,
        &tpkt.alternative_classes,
        tpkt.flow_control,
        ip.checksum,
    );
    assert_eq!(format!("{choices:?}"), "([One, Two, Three], Three, [Two], Waived, Required)");
    assert_eq!((tpkt.extended_format, tpkt.expedited, tpkt.idle_timeout), (false, false, None));
    assert_eq!((tpkt.tpdu_size, tpkt.max_sdu, tpkt.credit, ip.max_retries), (256, 1000, 6, 15));
    assert_eq!(
        [&tpkt.calling_tsap[..], &tpkt.called_tsap, &tpkt.connect_data],
        [&[1, 2][..], b"MMS", &[0xff]]
    );
    let times = [
        tpkt.ack_delay,
        tpkt.handshake_timeout,
        tpkt.frozen_time,
        tpkt.reassignment_time,
        tpkt.reassignment_wait,
    ];
    assert_eq!(times.map(|it| it.as_secs()), [7, 8, 9, 10, 11]);
    let times =
        [ip.min_timeout, ip.initial_timeout, ip.max_timeout, ip.window_time, ip.inactivity_time];
    assert_eq!(times.map(|it| it.as_secs()), [12, 13, 14, 16, 17]);
}

#[test]
fn the_keys_of_efcp_reach_their_fields() {
    let ProtocolSettings::Efcp(it) = &parse(FURTHER_KEYS).settings.listeners[2].protocol else {
        panic!()
    };
    assert_eq!(
        (it.qos_id, it.address, it.peer_address, it.max_pdu, it.max_sdu),
        (6, 18, 19, 500, 2000)
    );
    assert_eq!((it.max_retries, it.peak_rate), (22, 23));
    let times = [
        it.pdu_lifetime,
        it.ack_delay,
        it.retry_time,
        it.initial_timeout,
        it.min_timeout,
        it.max_timeout,
        it.idle_timeout,
    ];
    assert_eq!(times.map(|it| it.as_secs()), [20, 1, 21, 3, 2, 4, 3600]);
    let (syntax, first, second) = (&it.syntax, it.cubes[0], it.cubes[1]);
    assert_eq!(
        [
            syntax.address,
            syntax.qos_id,
            syntax.cep_id,
            syntax.length,
            syntax.sequence,
            syntax.control
        ],
        [1, 1, 4, 4, 2, 2]
    );
    let choices = (it.protection, syntax.byte_order, first.gap_report, first.window, first.rate);
    assert_eq!(
        format!("{choices:?}"),
        "(Crc32, Little, Nack, None, Some(Rate { pdus: 24, time_unit: 2s }))"
    );
    assert!(first.concatenation && first.partial_delivery && first.retransmission);
    assert!(second.incomplete_delivery && !second.retransmission);
}

#[test]
fn what_cannot_work_or_would_do_nothing_is_named() {
    for (old, new, cause) in [
        ("sequence = 2", "sequence = 1", "`sequence`"),
        ("\"efcp\"\nbind = \"127.0.0.1", "\"efcp\"\nbind = \"0.0.0.0", "EFCP has no handshake"),
        (
            "102\"\nbackend = \"muxed",
            "102\"\nbackend = \"plain",
            "`qos_id` has no effect on a listener that opens no",
        ),
        ("classes = [1, 2, 3]", "classes = [4]", "class 4 does not travel on TPKT"),
        ("checksum =", "flow_control =", "`flow_control` has no effect in these classes"),
        ("tsap = \"0a\"", "tsap = \"0\"", "is not a string of octets"),
        ("tsap = \"0a\"", "ports = 1", "`ports` has no effect for this protocol"),
        (
            "tsap = \"0a\"",
            "identity = \"0\"\nbackend = \"plain\"\n[[listener.route]]",
            "an earlier route sends all",
        ),
        ("deny = \"10.1.1.1", "deny = \"10.1.1.1/33", "is not a prefix"),
        ("mode = \"mux\"", "mode = \"mux\"\nhealth_check = \"1s\"", "no effect in mux mode"),
        ("mode = \"mux\"", "mode = \"mux\"\ntls.ca = \"/dev/null\"", "it has no certificate"),
        ("mode = \"http\"", "", "`path` has no effect in connection mode"),
        ("retries = 28", "links = 1", "`links` has no effect in http mode"),
        ("health_check = \"29s\"", "", "`health_path` has no effect without"),
        ("/ota?a=1", "/o ta", "is not a path"),
        ("Host =", "content-length =", "is the gateway's own"),
        ("Host =", "Tpgate-Flow =", "is the gateway's own"),
        ("Host =", "\"Ho st\" =", "has a name that"),
        ("Host =", "authorization =", "is listed twice"),
        ("Bearer 1234", "a\\r\\nb: c", "has a value that"),
        ("flows = \"flows.json\"", "", "no effect without `flows`"),
    ] {
        let error =
            Config::parse("test", &FURTHER_KEYS.replacen(old, new, 1)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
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
    let v6_only: Vec<_> = config.sockets.iter().map(|socket| socket.udp.v6_only).collect();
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
        let is_home =
            [schema::SCPS_ROUTE.header, schema::LISTENER.header].contains(&section.header);
        let shared = if is_home { section.shared } else { &[] };
        for key in section
            .keys
            .iter()
            .chain(shared)
            .filter(|key| !schema::ALL.iter().any(|it| it.header.contains(&format!(".{key}]"))))
        {
            assert!(
                page.contains(&format!("\n| `{key}` |")),
                "the manual lacks {key} in {}",
                section.header
            );
            // TLS needs files, so `tests/relay/tls.rs` has its keys.
            let is_tested =
                [EVERY_KEY, FURTHER_KEYS].iter().any(|it| it.contains(&format!("\n{key} = ")));
            assert!(is_tested || section.header == schema::TLS.header, "{key} is not tested");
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
