//! `tpgate-bench load --xdp` on a veth pair. The gateway has the other end in a namespace of its
//! own, and uses ordinary sockets, so its kernel checks every frame.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::Path;

use support::{Bench, Running, load, number, wait_until};
use tpgate_testkit::namespace::{Host, in_namespace, run};

const BENCH: &str = env!("CARGO_BIN_EXE_tpgate-bench");
const CONFIG: &str = "
    runtime.shards = 1
    admin.listen = '192.0.2.2:9464'
    listener = [
        { protocol = 'cattp', bind = '192.0.2.2:6001', backend = 'echo' },
        { protocol = 'scps', bind = '[2001:db8::2]:6002', backend = 'echo' },
    ]
    backend.echo.servers = ['127.0.0.1:7000']
    backend.echo.mode = 'mux'
";

fn is_ready() -> io::Result<bool> {
    let (mut admin, mut status) = (TcpStream::connect("192.0.2.2:9464")?, [0; 12]);
    admin.write_all(b"GET /readyz HTTP/1.1\r\nHost: gateway\r\n\r\n")?;
    admin.read_exact(&mut status)?;
    Ok(status.ends_with(b" 200"))
}

#[test]
#[ignore = "needs root, iproute2, AF_XDP, io_uring, and tpgate built beside tpgate-bench"]
fn two_threads_on_two_queues_load_both_protocols() {
    in_namespace(|| {
        let (host, queues) = (Host::new(), "numrxqueues 2 numtxqueues 2");
        run(&format!(
            "ip link add near {queues} type veth peer name far {queues} netns {}
             ip address add 192.0.2.1/24 dev near; ip address add 2001:db8::1/64 dev near nodad
             ip link set near up",
            host.id()
        ));
        host.run(
            "ip address add 192.0.2.2/24 dev far; ip address add 2001:db8::2/64 dev far nodad
             ip link set far up; ip link set lo up",
        );
        let config = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&config, CONFIG).unwrap();
        let _backend = Running::start(host.command(BENCH).args(["backend", "--mode", "mux"]));
        let mut gateway = host.command(Path::new(BENCH).with_file_name("tpgate").to_str().unwrap());
        let _gateway = Running::start(gateway.args(["run", "--config"]).arg(config.path()));
        wait_until("the gateway is ready", || is_ready().unwrap_or(false));

        run("ip route add local 198.18.0.0/24 dev lo");
        host.run("ip route add 198.18.0.0/24 via 192.0.2.1");
        for (url, io) in [
            ("cattp://192.0.2.2:6001", "uring"),
            ("cattp://192.0.2.2:6001", "uring --addresses 198.18.0.0/24"),
            ("scps://[2001:db8::2]:6002", "epoll"),
        ] {
            let flags = "--threads 2 --flows 64 --rate 500 --duration 1s --size 64..3000";
            let result = load(url, &format!("--xdp near --io {io} {flags}")).result(0);
            assert_eq!(number(&result, "/exchanges"), 500.0);
            for way in ["packets_sent", "packets_received"] {
                let bypassed = number(&result, &format!("/generator/xdp/{way}"));
                assert!(bypassed >= number(&result, &format!("/traffic/{way}")), "{result}");
            }
        }
        wait_until("the program is gone", || !run("ip link show near").contains("prog/xdp"));
    });
}

#[test]
fn a_missing_device_is_named() {
    let outcome = Bench::start("load udp://127.0.0.1:9 --flows 1 --xdp absent0", &[]).finish();
    outcome.assert_error("cannot use AF_XDP on absent0: there is no such device");
}
