//! Configuration files, good and bad, through `tpgate check` and `tpgate run`.

#![allow(clippy::unwrap_used)]

mod support;

use std::process::{Command, Output};

use support::{BINARY, Gateway, config_file};

const EXAMPLE: &str = include_str!("../tpgate.example.toml");

const SMALL: &str = r#"[runtime]
shards = 2
[[listener]]
name = "cards"
protocol = "cattp"
bind = "127.0.0.1:0"
backend = "ota"
[listener.cattp]
window = 8
[[listener.route]]
ports = "500-599"
backend = 'ota'
[backend.ota]
servers = ["127.0.0.1:7000"]
mode = "connection"
"#;

/// Text of `SMALL`, its replacement, and the error's line, cause and remedy.
type Mistake = (&'static str, &'static str, usize, &'static str, &'static str);

#[rustfmt::skip]
const MISTAKES: &[Mistake] = &[
    ("shards", "shrads", 2, "unknown key `shrads` in [runtime]", "did you mean `shards`?"),
    ("[runtime]", "[runtme]", 1, "unknown key `runtme`", "did you mean `runtime`?"),
    ("protocol", "Protocol", 5, "unknown key `Protocol`", "did you mean `protocol`?"),
    ("name = \"cards\"", "window = 4", 4, "unknown key `window`", "move it to [listener.cattp]"),
    ("servers", "server", 14, "unknown key `server`", "did you mean `servers`?"),
    ("\"connection\"", "\"conection\"", 15, "unknown value \"conection\"", "did you mean `connection`?"),
    ("\"cattp\"", "\"catp\"", 5, "unknown value \"catp\"", "did you mean `cattp`?"),
    ("shards = 2", "io = \"io_uring\"", 2, "unknown value", "`uring`"),
    ("\"cattp\"", "\"COTP\"", 8, "no effect for the protocol cotp", "remove it"),
    ("name = \"cards\"", "carrier = \"tpkt\"", 4, "cattp does not travel on the carrier tpkt", "carrier = \"udp\""),
    ("name = \"cards\"", "carrier = \"xdp\"", 3, "has no `device`", "add device"),
    ("\"127.0.0.1:0\"", "\"0.0.0.0:1\"\ncarrier = \"xdp\"", 6, "other hosts' packets", "one of this host's addresses"),
    ("name = \"cards\"", "device = \"tpg0\"", 4, "has no effect on this carrier", "remove"),
    ("name = \"cards\"", "records = true", 4, "has no effect for the protocol cattp", "remove"),
    ("name = \"cards\"", "carrier = \"tun\"", 4, "cattp does not travel on the carrier tun", "carrier = \"udp\""),
    ("= 2", "= \"two\"", 2, "must be an integer, but is a string", "from 1 to 256"),
    ("= 8", "= \"1.000\"", 9, "must be an integer, but is a string", "from 1 to 32767"),
    ("= 2", "= ${SHARDS}", 2, "invalid TOML", "put the variable in quotes"),
    (":7000", ":${TPGATE_UNSET}", 14, "variable TPGATE_UNSET is not set", "${TPGATE_UNSET:-VALUE}"),
    ("127.0.0.1:0", "6001", 6, "only a port, and the host is missing", "127.0.0.1:6001"),
    ("127.0.0.1:7000", ":7000", 14, "the host is missing", "127.0.0.1:7000"),
    ("= 2", "= 0", 2, "out of range: 0", "from 1 to 256"),
    ("= 2", "= -1", 2, "out of range: -1", "from 1 to 256"),
    ("= 8", "= 32768", 9, "out of range", "from 1 to 32767"),
    ("= 8", "= 99999999999999999999999999999999999999999", 9, "out of range", "from 1 to 32767"),
    ("shards = 2", "pin = \"yes\"", 2, "must be a boolean", "true or false"),
    ("shards = 2", "drain_timeout = 10", 2, "must be a duration", "\"30s\""),
    ("shards = 2", "drain_timeout = \"soon\"", 2, "not a duration", "\"30s\""),
    ("shards = 2", "drain_timeout = \"0.5M\"", 2, "write min or months", "\"30s\""),
    ("= 8", "= \"33k\"", 9, "out of range: 33k", "from 1 to 32767"),
    ("shards = 2", "buffer_memory = \"lots\"", 2, "not a size", "\"256 KiB\""),
    ("= 2", "= 2\nbuffer_memory = \"4 MiB\"", 3, "too small for 2 shards", "\"8 MiB\""),
    ("window = 8", "max_sdu = \"64 KiB\"", 9, "65536 bytes", "from 1 to 65535"),
    ("window = 8", "keepalive = \"0s\"", 9, "`keepalive`", "\"off\""),
    ("window = 8", "min_timeout = \"2s\"\nmax_timeout = \"1s\"", 9, "(2s) is above `max_timeout` (1s)", "lower"),
    ("window = 8", "initial_timeout = \"9ms\"", 9, "(300ms by default) is above", "lower `min_timeout`"),
    ("window = 8", "identification = \"gw\"", 9, "not an identification", "hexadecimal"),
    ("window = 8", "max_pdu = 24\nidentification = \"0102\"", 10, "room for 1", "raise `max_pdu`"),
    ("\"cards\"", "'a\"b'", 4, "cannot be a name", "without quotes"),
    ("127.0.0.1:0", "127.0.0.1", 6, "the port is missing", "127.0.0.1:6001"),
    ("127.0.0.1:0", "::1:6001", 6, "needs brackets", "in brackets"),
    ("\"127.0.0.1:0\"", "6001", 6, "must be text", "127.0.0.1:6001"),
    ("bind = \"127.0.0.1:0\"", "", 3, "has no `bind`", "add bind ="),
    ("\"ota\"", "\"oat\"", 7, "unknown backend `oat`", "[backend.oat]"),
    ("'ota'", "'OTA'", 12, "unknown backend `OTA`", "did you mean `ota`?"),
    ("\"500-599\"", "[\"500-599\",\n 550]", 12, "port 550 already goes", "one route"),
    ("500-599", "599-500", 11, "runs backwards", "\"500-599\""),
    ("500-599", "500..599", 11, "not a port", "\"1-1023\""),
    ("\"500-599\"", "[]", 11, "`ports` is empty", "at least one"),
    ("[\"127.0.0.1:7000\"]", "[]", 14, "`servers` is empty", "at least one"),
    (":7000\"", ":7000\", \"127.0.0.1:7000\"", 14, "listed twice", "remove"),
    ("\"127.0.0.1:7000\"", "{ address = 'a:1', weight = 0 }", 14, "out of range", "from 1 to 1000"),
    ("\"127.0.0.1:7000\"", "{ address = 'a:1', backup = true }", 14, "every server is a backup", "remove"),
    ("127.0.0.1:7000", "unix:", 14, "cannot be a socket's path", "1 to 107 bytes"),
    ("\"]\nmode = \"connection", "\", '/s']\nmode = \"http", 14, "need one name for `Host`", "headers ="),
    (":7000", ":0", 14, "has port 0", "the port"),
    ("mode = \"connection\"", "links = 4", 15, "no effect in connection mode", "mode = \"mux\""),
    ("\"connection\"", "\"mux\"\nframing = \"raw\"", 16, "no effect in mux mode", "remove"),
    ("\"connection\"", "\"mux\"\nproxy_protocol = true", 16, "no effect in mux mode", "remove"),
    ("\"connection\"", "\"mux\"\ncredit = 1000", 16, "out of range", "from 65536"),
    ("[[listener]]", "[listener]", 3, "must be a list of sections", "[[listener]]"),
    ("[backend.ota]", "[[backend]]", 13, "must be named sections", "[backend.NAME]"),
    ("[backend.ota]", "[backend]", 14, "`servers` must be a section", "[backend.NAME]"),
    ("\"connection\"", "\"connection\"\n[backend.ota]", 16, "duplicate", "keep one"),
    ("[runtime]", "```toml\n[runtime]", 1, "invalid TOML", "Markdown fence"),
    ("\"cattp\"", "cattp", 5, "invalid TOML", "in quotes"),
    ("\"cattp\"", "\u{201c}cattp\u{201d}", 5, "invalid TOML", "U+201C"),
];

fn tpgate(command: &str, file: impl AsRef<std::ffi::OsStr>) -> Output {
    Command::new(BINARY).args([command, "--config"]).arg(file).output().unwrap()
}

/// What `check` says of a valid file, after the line with its name.
#[track_caller]
fn summary(contents: impl AsRef<[u8]>) -> String {
    let output = tpgate("check", config_file(contents).path());
    assert_eq!(output.status.code(), Some(0), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().split_once(" is valid\n").unwrap().1.to_owned()
}

#[track_caller]
fn assert_rejected(contents: impl AsRef<[u8]>, line: usize, cause: &str, remedy: &str) {
    let file = config_file(contents);
    for command in ["check", "run"] {
        let output = tpgate(command, file.path());
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{command} did not say {cause}: {error}");
        let (first, last) = (error.lines().next().unwrap(), error.lines().last().unwrap());
        assert!(
            first.starts_with(&format!("error: {}:{line}: ", file.path().display())),
            "not line {line}: {error}"
        );
        assert!(first.contains(cause), "no {cause}: {error}");
        assert!(last.starts_with("remedy: ") && last.contains(remedy), "no {remedy}: {error}");
    }
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let mut files = vec![windows.clone().into_bytes(), text.replace('\n', "\r").into_bytes()];
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        files.extend([utf16(&windows, order), utf16(text, order)]);
    }
    files
}

#[test]
fn check_says_how_it_understood_the_example() {
    let expected = "\
listener cards: cattp on udp 127.0.0.1:6001
  port 500 -> fleet
  ports 600-699 -> fleet
  other flows -> ota
backend ota: connection mode to 127.0.0.1:7000
backend fleet: mux mode to 127.0.0.1:7001, localhost:7002
admin: http://127.0.0.1:9464
";
    assert_eq!(summary(EXAMPLE), expected);
}

#[test]
fn every_mistake_gets_file_line_cause_and_remedy() {
    summary(SMALL);
    for (from, to, line, cause, remedy) in MISTAKES {
        assert_rejected(SMALL.replacen(from, to, 1), *line, cause, remedy);
    }
}

#[test]
fn listeners_may_not_share_a_name_or_an_address() {
    let with_second = |name: &str, bind: &str| {
        let second = format!(
            "[[listener]]\nname = '{name}'\nbind = '{bind}'\nprotocol = 'cattp'\nbackend = 'ota'\n"
        );
        SMALL.replace(":0", ":6001") + &second
    };
    summary(with_second("more", "127.0.0.2:6001"));
    assert_rejected(
        with_second("cards", "127.0.0.1:6002"),
        17,
        "two listeners are named `cards`",
        "its own name",
    );
    for bind in ["127.0.0.1:6001", "localhost:6001", "0.0.0.0:6001", "[::ffff:127.0.0.1]:6001"] {
        assert_rejected(
            with_second("more", bind),
            18,
            "already taken by the listener `cards`",
            "another port",
        );
    }
}

#[test]
fn a_listener_needs_a_backend_or_a_route() {
    assert!(summary(SMALL.replace("backend = \"ota\"", "")).contains("other flows are refused"));
    assert_rejected(
        "\n[[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'",
        2,
        "has no `backend`",
        "add backend",
    );
    assert_rejected("", 1, "no listener", "add a [[listener]]");
}

#[test]
fn changing_the_mode_alone_is_enough() {
    assert!(
        summary(EXAMPLE.replace("\"connection\"", "\"mux\"")).contains("backend ota: mux mode")
    );
}

#[test]
fn encodings_and_line_ends_change_neither_meaning_nor_line_numbers() {
    let text = SMALL.replace("cards", "cartes à puce");
    for file in encodings(&text) {
        assert_eq!(summary(file), summary(&text));
    }
    for file in encodings(&text.replace("window", "windwo")) {
        assert_rejected(file, 9, "unknown key `windwo`", "`window`");
    }
}

#[test]
fn bytes_that_are_no_text_are_located() {
    assert_rejected(
        b"[runtime]\n\nio = '# caf\xe9'\n",
        3,
        "not valid UTF-8",
        "save the file as UTF-8",
    );
    assert_rejected(b"\xff\xfe#\0\n\0#", 2, "not valid UTF-8 or UTF-16", "save the file as UTF-8");
    assert_rejected(b"## \0", 1, "zero byte", "save the file as UTF-8");
}

#[test]
fn the_protocol_may_be_spelled_as_the_standard_does() {
    for spelling in ["CAT_TP", "cat-tp", "CatTP", " cattp "] {
        assert_eq!(summary(SMALL.replace("\"cattp\"", &format!("\"{spelling}\""))), summary(SMALL));
    }
}

#[test]
fn the_spellings_of_the_load_tester_work() {
    let keys = "shards = 2\nmax_flows = '1M'\nbuffer_memory = '1_000 MiB'";
    assert_eq!(summary(SMALL.replace("shards = 2", keys)), summary(SMALL));
}

#[test]
fn a_comment_may_be_in_any_code_page() {
    assert_eq!(summary([b"# J\xfcrgen \x95\x5c\n", SMALL.as_bytes()].concat()), summary(SMALL));
}

#[test]
fn a_port_alone_listens_on_every_address() {
    let expected = summary(SMALL.replace("127.0.0.1:0", "0.0.0.0:6001"));
    for bind in [":6001", "*:6001"] {
        assert_eq!(summary(SMALL.replace("127.0.0.1:0", bind)), expected);
    }
}

#[test]
fn values_come_from_the_environment_and_check_says_so() {
    let text = (SMALL.replace("= 2", "= '${SHARDS}'\npin = '${PIN:-false}'"))
        .replace("127.0.0.1:7000", "${HOST}:${PORT:-7009}")
        .replace("cards", "${CARDS}");
    let file = config_file(text);
    let mut check = Command::new(BINARY);
    check.env_clear().envs([("SHARDS", "2"), ("HOST", "127.0.0.9")]);
    let output = check.args(["check", "--config"]).arg(file.path()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    for line in [
        "note: ${HOST} in the configuration is taken from the environment\n",
        "note: ${CARDS} in the configuration is not set, and stays as it is written\n",
        "listener ${CARDS}: cattp",
        "connection mode to 127.0.0.9:7009\n",
    ] {
        assert!(said.contains(line), "no {line}: {output:?}");
    }
}

#[test]
fn a_shadowed_route_is_found_among_many() {
    let route = |number| format!("[[listener.route]]\nidentity='89{number:08}'\nbackend='ota'\n");
    let text = SMALL.to_owned() + &(0..20_000).map(route).collect::<String>();
    assert_eq!(summary(&text).matches("... -> ota").count(), 20_000);
    let shadowed = "[[listener.route]]\nidentity='89000123455'\nports=7\nbackend='ota'";
    let file = config_file(text + shadowed);
    let error = String::from_utf8(tpgate("check", file.path()).stderr).unwrap();
    assert!(error.contains(":60018: an earlier route sends all flows"), "{error}");
}

#[test]
fn an_unreadable_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    for (command, path) in
        [("check", folder.path().join("absent.toml")), ("run", folder.path().into())]
    {
        let output = tpgate(command, &path);
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(
            error.contains(&format!("{}: cannot read the file", path.display()))
                && error.contains("remedy: ")
        );
    }
}

#[test]
fn localhost_can_be_bound() {
    let gateway =
        Gateway::start(&SMALL.replace("127.0.0.1:0", "localhost:0").replace("= 2", "= 1"));
    assert!(gateway.listener("cards").ip().is_loopback());
}

#[test]
fn the_examples_of_the_manual_load() {
    let manual = include_str!("../../docs/configuration.md");
    let examples: Vec<_> =
        manual.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        assert!(summary(example).contains("listener"));
    }
}

#[test]
fn scps_settings_that_cannot_work_are_refused() {
    let listener = "[backend.b]\nservers = '127.0.0.1:1'\n[[listener]]\nprotocol = 'scps'\nbind = '127.0.0.1:0'\nbackend = 'b'\n[listener.scps]\n";
    #[rustfmt::skip]
    let mistakes = [
        ("preset = 'geo'", 8, "rate control needs a `rate`", "20 Mbit/s"),
        ("rate = '20 MB/s'", 8, "is not a rate", "bits a second"),
        ("transmissions = 2", 8, "would defeat congestion control", "congestion = \"rate\""),
        ("preset = 'geo'\nrate = 9600\nssthresh = 4096", 10, "no effect under rate control", "remove it"),
        ("precedence = 9\nmax_precedence = 8", 8, "above `max_precedence`", "lower it"),
        ("[listener.scps.best_effort]", 8, "framing of the backend `b` cannot say where", "mode = \"mux\""),
        ("[listener.scps.best_effort]\nr2 = 1", 9, "only a rate can hold the sender", "raise `r2`"),
        ("[[listener.scps.route]]\nprefix = '192.0.2.0/33'", 9, "is not a prefix", "192.0.2.0/24"),
        ("max_sdu = '16 MiB'\n[runtime]\nshards = 8", 8, "too large for `buffer_memory`", "256 MiB for each shard"),
        ("[[outbound]]\nprotocol = 'cattp'\naccept = '127.0.0.1:0'\npeer = '127.0.0.1:0'", 11, "no peer's address", "listens on"),
        ("[[outbound]]\nprotocol = 'scps'\naccept = '127.0.0.1:0'\npeer = '127.0.0.1:1'\nroute_of = 'moon'", 12, "is named `moon`", "`name`"),
    ];
    for (text, line, cause, remedy) in mistakes {
        assert_rejected(format!("{listener}{text}\n"), line, cause, remedy);
    }
}

#[test]
fn an_error_never_quotes_the_value_of_a_header() {
    for headers in [
        "headers = { Authorization = 's3cret', Content-Length = '1' }",
        "headers = { Authorization = 's3cret' ",
        "[backend.ota.headers]\n'X Key' = 's3cret'",
    ] {
        let file = config_file(format!(
            "[[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
             [backend.ota]\nmode = 'http'\nservers = ['127.0.0.1:80']\n{headers}\n"
        ));
        let output = tpgate("check", file.path());
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && !message.contains("s3cret"), "{message}");
    }
}
