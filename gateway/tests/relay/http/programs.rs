//! Real servers: the two examples, and nginx with TLS before a service.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use super::service::*;
use crate::peer::card::Card;
use crate::peer::pattern;
use crate::peer::server::Server;
use crate::rig::{Rig, expect_closed};
use crate::support::wait_for;
use crate::tls::certificates;

const SCRIPT: [&str; 3] = ["00a4000c023f00", "00a4000c022fe2", "00b000000a"];

/// Dropping it sends SIGKILL.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

struct Example {
    _process: Process,
    address: SocketAddr,
    output: Lines<BufReader<ChildStdout>>,
}

impl Example {
    fn start(program: &str, file: &str) -> Self {
        let file = PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "../examples", file]);
        assert!(fs::read_to_string(&file).unwrap().lines().count() < 60);
        let mut child =
            Command::new(program).arg(file).arg("0").stdout(Stdio::piped()).spawn().unwrap();
        let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
        let _process = Process(child);
        let line = output.next().unwrap().unwrap();
        let address = line.strip_prefix("listening on ").unwrap().parse().unwrap();
        Self { _process, address, output }
    }

    fn python() -> Self {
        Self::start("python3", "python/http_backend.py")
    }
}

fn answer_command(card: &mut Card, number: usize) {
    assert_eq!(hex::encode(card.receive()), SCRIPT[number]);
    card.send(&[0x90, 0x00]);
}

fn runs_its_script(mut example: Example) {
    let gateway = Rig::new("epoll", 1).start_text(&config(&[example.address], "path = '/ota'"));
    let mut card = Card::connect(gateway.address());
    (0..2).for_each(|number| answer_command(&mut card, number));
    assert_eq!(hex::encode(card.receive()), SCRIPT[2]);
    card.queue(&[0x90, 0x00]);
    assert_eq!(card.wait_for_reset(), 0);
    let lines: Vec<_> = example.output.by_ref().take(4).map(Result::unwrap).collect();
    assert_eq!(lines[2], "8949012345678901234 answered command 3: 9000");
    assert_eq!(lines[3], "8949012345678901234 ended: backend_closed");
    expect_tries(&gateway, "ok", 5);
    assert_eq!(gateway.metric("tpgate_backend_connects_total", &[]), 1);
}

#[test]
#[ignore = "needs python3"]
fn the_python_example_runs_its_script() {
    runs_its_script(Example::python());
}

#[test]
#[ignore = "needs a JDK"]
fn the_java_example_runs_its_script() {
    runs_its_script(Example::start("java", "java/HttpBackend.java"));
}

#[test]
#[ignore = "needs python3 and io_uring"]
fn every_script_ends_although_a_server_is_killed() {
    for io in ["epoll", "uring"] {
        let [killed, survivor] = [Example::python(), Example::python()];
        let config = config(&[killed.address, survivor.address], "connections = 4");
        let gateway = Rig::new(io, 2).start_text(&config);
        let mut cards: Vec<_> = (0..30).map(|_| Card::connect(gateway.address())).collect();
        cards.iter_mut().for_each(|card| answer_command(card, 0));
        drop(killed);
        for card in &mut cards {
            answer_command(card, 1);
            assert_eq!(hex::encode(card.receive()), SCRIPT[2]);
            card.queue(&[0x90, 0x00]);
            assert_eq!((card.wait_for_reset(), card.sdus.len()), (0, 0));
        }
        expect_closed(&gateway, "backend_closed", 30);
        expect_tries(&gateway, "ok", 30 * 5);
        assert_eq!(gateway.metric("tpgate_sdus_undelivered_total", &[]), 0);
    }
}

/// It asks for a client certificate, and closes each connection after three requests or 20 ms.
fn start_nginx(folder: &Path, upstream: SocketAddr) -> (Process, SocketAddr) {
    let address = Server::down().address();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary.map(|it| format!("{it}_temp_path {it};")).concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr warn; events {{}}
        http {{
            access_log off; {temporary}
            server {{
                listen {address} ssl; ssl_protocols TLSv1.3;
                ssl_certificate server.pem; ssl_certificate_key server.key;
                ssl_verify_client on; ssl_client_certificate ca.pem;
                keepalive_requests 3; keepalive_timeout 20ms; client_body_buffer_size 1m;
                location /healthz {{ return 200; }}
                location /ota {{ proxy_pass http://{upstream}; sub_filter_types *; sub_filter never ''; }}
            }}
        }}"
    );
    fs::write(folder.join("nginx.conf"), config).unwrap();
    let mut command = Command::new("nginx");
    let nginx = Process(command.arg("-p").arg(folder).args(["-c", "nginx.conf"]).spawn().unwrap());
    wait_for("nginx", || TcpStream::connect(address).ok());
    (nginx, address)
}

#[test]
#[ignore = "needs nginx, openssl and io_uring"]
fn sdus_cross_nginx_over_tls() {
    let folder = certificates();
    for io in ["epoll", "uring"] {
        // nginx's filter makes each of these bodies a chunked one.
        let service = Service::start(|request| {
            let state = format!("Tpgate-State: {}\r\n", request.get("sequence").unwrap());
            response(200, &format!("Content-Type: a/b\r\n{state}"), &request.body)
        });
        let (_nginx, address) = start_nginx(folder.path(), service.address);
        let keys = "path = '/ota'\nhealth_check = '50ms'\nhealth_path = '/healthz'\n\
                    tls = { ca = '@/ca.pem', certificate = '@/client.pem', key = '@/client.key' }";
        let keys = keys.replace('@', folder.path().to_str().unwrap());
        let mut gateway = Rig::new(io, 1).start_text(&config(&[address], &keys));
        let mut card = Card::connect(gateway.address());
        for number in 0..30 {
            echo(&mut card, &pattern(number, [1, 300, 40_000][number % 3]));
            // Some requests meet a connection that nginx is closing.
            std::thread::sleep(std::time::Duration::from_millis(number as u64));
        }
        assert_eq!(gateway.metric("tpgate_backend_server_up", &[]), 1);
        assert!(gateway.stop().success());
        let close = &service.posts("close")[0];
        assert_eq!((close.get("sequence"), close.get("state")), (Some("31"), Some("30")));
        assert_eq!(service.posts("sdu").len(), 30);
    }
}
