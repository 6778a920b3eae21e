//! TLS towards backends, against OpenSSL.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use tempfile::TempDir;

use crate::peer::card::Card;
use crate::peer::pattern;
use crate::rig::expect_closed;
use crate::support::{Gateway, PATIENCE, wait_for};

/// A folder with `NAME.pem` and `NAME.key` for two authorities and those that they have signed.
pub(crate) fn certificates() -> TempDir {
    let folder = TempDir::new().unwrap();
    let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:ota.test,IP:127.0.0.1";
    let signed = |ca| format!("{leaf} -CA {ca}.pem -CAkey {ca}.key");
    for (name, more) in [
        ("ca", String::new()),
        ("other", String::new()),
        ("server", signed("ca")),
        ("client", signed("ca")),
        ("stranger", signed("other")),
    ] {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -out {name}.pem -keyout {name}.key {more}"
        );
        let output = Command::new("openssl")
            .current_dir(&folder)
            .args(arguments.split_whitespace())
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    folder
}

/// A server, with its certificates and the gateway's in a folder.
struct Backend {
    folder: TempDir,
    process: Child,
    port: String,
    /// The lines that it prints after the port.
    lines: Receiver<String>,
    mode: &'static str,
}

impl Backend {
    fn start(mode: &'static str, client_ca: &[&str]) -> Self {
        let folder = certificates();
        let mut command = Command::new("python3");
        command.current_dir(&folder).args([
            "-c",
            include_str!("tls_echo.py"),
            mode,
            "server.pem",
            "server.key",
        ]);
        let mut process = command.args(client_ca).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, lines)) = (BufReader::new(process.stdout.take().unwrap()), channel());
        thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|it| sender.send(it))
        });
        Self { folder, process, port: lines.recv().unwrap(), lines, mode }
    }

    /// `@` in `tls` stands for the folder.
    fn config(&self, io: &str, tls: &str) -> String {
        let (Self { port, mode, .. }, tls) =
            (self, tls.replace('@', self.folder.path().to_str().unwrap()));
        format!(
            "[runtime]\nio = '{io}'\nshards = 1\npin = false\n\
             [[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
             [backend.ota]\nservers = '127.0.0.1:{port}'\nmode = '{mode}'\ntls = {{ {tls} }}\n"
        )
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}

fn echo(gateway: &Gateway) -> Card {
    gateway.wait_until_ready();
    let mut card = Card::connect(gateway.address());
    for len in [1, 16_384, 60_000] {
        card.send(&pattern(len, len));
        assert_eq!(card.receive(), pattern(len, len));
    }
    card
}

fn expect_failure(gateway: &Gateway, cause: &str) {
    assert!(gateway.wait_for_log("server is down").contains(cause), "{:?}", gateway.logs());
    wait_for("a failure of TLS", || {
        (gateway.metric("tpgate_backend_failures_total", &[("reason", "tls")]) > 0).then_some(())
    });
}

#[test]
#[ignore = "needs openssl, python3 and io_uring"]
fn sdus_cross_in_both_modes() {
    for (mode, io) in
        [("connection", "epoll"), ("connection", "uring"), ("mux", "epoll"), ("mux", "uring")]
    {
        let backend = Backend::start(mode, &[]);
        let mut gateway = Gateway::start(&backend.config(io, "ca = '@/ca.pem'"));
        echo(&gateway);
        assert!(gateway.stop().success());
    }
}

#[test]
#[ignore = "needs openssl and python3"]
fn a_proxy_header_comes_in_clear() {
    let backend = Backend::start("proxy", &[]);
    let config = backend.config("epoll", "ca = '@/ca.pem'");
    echo(&Gateway::start(&config.replace("mode = 'proxy'", "proxy_protocol = true")));
}

#[test]
#[ignore = "needs openssl and python3"]
fn a_server_that_rejects_our_certificate_stays_down() {
    let backend = Backend::start("connection", &["ca.pem"]);
    let config = backend.config("epoll", "ca = '@/ca.pem'");
    let gateway = Gateway::start(&(config + "health_check = '20ms'\n"));
    wait_for("five checks", || {
        (gateway.metric("tpgate_backend_failures_total", &[("reason", "tls")]) >= 5).then_some(())
    });
    assert!(gateway.logs().iter().filter(|line| line.contains("server is up")).count() <= 1);
    assert_eq!(gateway.get("/readyz").0, 503);
}

#[test]
#[ignore = "needs openssl and python3"]
fn only_close_notify_is_a_clean_end() {
    let backend = Backend::start("connection", &[]);
    let gateway =
        Gateway::start(&backend.config("epoll", "ca = '@/ca.pem', server_name = 'ota.test'"));
    for (last, rst, reason) in [(b"bye", 0, "backend_closed"), (b"cut", 2, "backend_lost")] {
        let mut card = echo(&gateway);
        card.send(last);
        assert_eq!((card.receive(), card.wait_for_reset()), (last.into(), rst));
        expect_closed(&gateway, reason, 1);
    }
}

#[test]
#[ignore = "needs openssl, python3 and io_uring"]
fn a_server_that_closes_first_gets_close_notify() {
    for mode in ["connection", "mux", "http"] {
        for io in ["epoll", "uring"] {
            let backend = Backend::start(mode, &[]);
            let gateway = Gateway::start(&backend.config(io, "ca = '@/ca.pem'"));
            gateway.wait_until_ready();
            let mut card = Card::connect(gateway.address());
            if mode != "http" {
                card.send(b"bye");
                assert_eq!(card.receive(), b"bye");
            }
            let line = backend.lines.recv_timeout(PATIENCE);
            assert_eq!(line.as_deref(), Ok("close_notify"), "{mode} on {io}");
        }
    }
}

#[test]
#[ignore = "needs openssl and python3"]
fn a_server_has_to_prove_its_name() {
    let backend = Backend::start("connection", &[]);
    for (tls, cause) in [
        ("ca = '@/other.pem'", "UnknownIssuer"),
        ("ca = '@/ca.pem', server_name = 'else.test'", "not valid for name"),
    ] {
        let gateway = Gateway::start(&backend.config("epoll", tls));
        assert_eq!(Card::connect(gateway.address()).wait_for_reset(), 2);
        expect_failure(&gateway, cause);
    }
}

#[test]
#[ignore = "needs openssl and python3"]
fn a_reload_brings_the_certificate_that_the_server_asks_for() {
    let backend = Backend::start("mux", &["ca.pem"]);
    let config = backend
        .config("epoll", "ca = '@/ca.pem', certificate = '@/stranger.pem', key = '@/stranger.key'");
    let gateway = Gateway::start(&config);
    expect_failure(&gateway, "alert");
    let replace = |kind| {
        let path = |name| backend.folder.path().join(format!("{name}.{kind}"));
        fs::copy(path("client"), path("stranger")).unwrap();
    };
    replace("pem");
    assert!(gateway.reload(&config).contains("`key` cannot be used"));
    replace("key");
    assert!(gateway.reload(&config).contains("reloaded"));
    echo(&gateway);
}
