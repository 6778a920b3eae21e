//! Changing the rate of running flows, and outbounds that share a route.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, kill_process_group};
use serde_json::Value;
use tempfile::TempDir;

use crate::pair::{connect, far, near_config};
use crate::support::echo::{assert_fails_with, echo_backend};
use crate::support::{BINARY, Gateway, PATIENCE, Signal};

/// At this rate [`LEN`] bytes take 800 s.
const SLOW: &str = "2 kbit/s";
const FAST: &str = "100 Mbit/s";
const LEN: usize = 200_000;

/// A near gateway with two outbounds on one route. Dropping it kills what an upgrade has started.
struct Site {
    near: Gateway,
    far: Gateway,
    folder: TempDir,
}

fn config(rate: &str, peer: SocketAddr, folder: &TempDir) -> String {
    near_config("scps", &format!("preset = 'leo'\nmtu = 256\nrate = '{rate}'"), peer, 80)
        + &format!(
            "[[outbound]]\nname = 'second'\nprotocol = 'scps'\naccept = '127.0.0.1:0'\n\
             peer = '{peer}'\nport = 80\nroute_of = 'link'\n\
             [admin]\nlisten = '127.0.0.1:0'\ncontrol = '{}/control'\n",
            folder.path().display()
        )
}

impl Site {
    fn start() -> Self {
        let (folder, far) = (TempDir::new().unwrap(), far("scps", "", echo_backend()));
        let mut command = Command::new(BINARY);
        command.process_group(0);
        let near = Gateway::spawn_with(command, &config(SLOW, far.address(), &folder)).started();
        Self { near, far, folder }
    }

    fn ctl(&self, words: &str) -> Output {
        let mut ctl = Command::new(BINARY);
        ctl.args(["ctl", "--json", "--socket"]).arg(self.folder.path().join("control"));
        ctl.args(words.split(' ')).output().unwrap()
    }

    #[track_caller]
    fn order(&self, words: &str) -> Value {
        let output = self.ctl(words);
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }

    fn rewrite(&self, rate: &str) {
        self.near.rewrite(&config(rate, self.far.address(), &self.folder));
    }

    /// Of the two outbounds.
    fn rates(&self) -> [Option<u64>; 2] {
        let routes = self.order("routes");
        [0, 1].map(|position| routes["routes"][position]["rate"].as_u64())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_raw(self.near.pid() as i32).unwrap(), Signal::KILL);
    }
}

/// Sends [`LEN`] bytes, and checks that the rate holds them back.
fn begin_slow_echo(mut stream: TcpStream) -> TcpStream {
    let mut writer = stream.try_clone().unwrap();
    thread::spawn(move || writer.write_all(&vec![7; LEN + 1]));
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read_exact(&mut [0]).unwrap();
    thread::sleep(Duration::from_millis(300));
    stream.set_nonblocking(true).unwrap();
    let arrived = stream.peek(&mut [0; 10_000]).map_err(|error| error.kind());
    assert!(matches!(arrived, Ok(..10_000) | Err(ErrorKind::WouldBlock)), "{arrived:?}");
    stream.set_nonblocking(false).unwrap();
    stream
}

fn finish_echo(mut stream: TcpStream) {
    stream.read_exact(&mut vec![0; LEN]).unwrap();
}

#[test]
fn ctl_changes_the_rate_of_running_flows_on_a_shared_route() {
    let site = Site::start();
    let second = TcpStream::connect(site.near.listener("second")).unwrap();
    let streams = [connect(&site.near), second].map(begin_slow_echo);
    assert_fails_with(&site.ctl("route link rate off"), "rate control needs one");
    assert_fails_with(&site.ctl("route link out 5Mbit"), "a signal without a rate");
    for wrong in
        ["route link rate", "route link rate 0", "route link rate 5MB/s", "route link rate nan"]
    {
        assert!(!site.ctl(wrong).status.success(), "{wrong}");
    }
    assert_eq!(site.rates(), [Some(2000); 2]);

    site.order("route link rate 50Mbit");
    streams.into_iter().for_each(finish_echo);
    let gauge =
        site.near.metric("tpgate_scps_route_rate_bits_per_second", &[("listener", "second")]);
    assert_eq!(gauge, 50_000_000);
    site.order("reload");
    assert_eq!(site.rates(), [Some(50_000_000); 2]);
    assert_eq!(site.order("route link out")["routes"][1]["up"], false);
}

#[test]
fn a_reload_changes_the_rate_of_running_flows_and_back() {
    let site = Site::start();
    let stream = begin_slow_echo(connect(&site.near));
    site.rewrite(FAST);
    site.order("reload");
    finish_echo(stream);
    site.rewrite(SLOW);
    site.order("reload");
    assert_eq!(site.rates(), [Some(2000); 2]);
}

#[test]
fn a_rate_lasts_through_an_upgrade_and_reaches_the_older_process() {
    for by_reload in [false, true] {
        let site = Site::start();
        let stream = begin_slow_echo(connect(&site.near));
        site.order("route link rate 3000");
        site.order("upgrade");
        assert_eq!(site.rates(), [Some(3000); 2]);
        site.rewrite(FAST);
        site.order(if by_reload { "reload" } else { "route link rate 100Mbit" });
        finish_echo(stream);
    }
}
