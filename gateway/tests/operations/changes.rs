//! `ctl reload` and `ctl upgrade`.

use std::fs;

use crate::site::Site;
use crate::support::{Signal, wait_for};

#[test]
fn a_refused_reload_fails_and_stays_in_the_status_until_one_works() {
    let site = Site::start();
    site.gateway.rewrite(&site.config.replace("shards = 1", "shards = 2"));
    let cause = "`shards` in [runtime] needs a restart";
    assert!(site.error("reload").contains(cause));
    let status = site.ctl("status");
    assert!(status.contains("the last reload failed at 20") && status.contains(cause), "{status}");

    site.gateway.rewrite(&site.config.replace("'cards'", "'renamed'"));
    assert_eq!(site.ctl("reload"), "reloaded\n");
    let status = site.status();
    assert!(status["last_failure"].is_null() && status["listeners"][0]["name"] == "renamed");
}

#[test]
fn an_upgrade_ends_with_the_new_process_or_with_its_reason() {
    let mut site = Site::start();
    for (old, new, cause) in
        [("shards = 1", "shards = 2", "needs a restart"), ("pin", "pni", "unknown key `pni`")]
    {
        site.gateway.rewrite(&site.config.replacen(old, new, 1));
        assert!(site.error("upgrade").contains(cause));
        let failure = site.status()["last_failure"].take();
        assert!(failure["change"] == "upgrade" && failure["cause"].to_string().contains(cause));
    }
    site.gateway.rewrite(&site.config);
    // Without flows, each old process leaves as soon as it has answered.
    for _ in 0..3 {
        let pid = site.upgrade();
        let status = site.status();
        assert!(status["pid"] == pid && status["last_failure"].is_null(), "{status}");
    }
    assert!(site.gateway.exit_status().success());
}

#[test]
fn a_reload_makes_a_deleted_control_socket_again() {
    let site = Site::start();
    let pid = site.gateway.pid();
    let servers = || {
        let names = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let names = names.flat_map(|task| fs::read(task.path().join("comm")));
        names.filter(|name| name == b"control\n").count()
    };
    fs::remove_file(site.path("control")).unwrap();
    site.gateway.signal(Signal::HUP);
    site.gateway.wait_for_log("reloaded");
    assert_eq!(site.status()["pid"], pid);
    wait_for("the old socket's thread to end", || (servers() == 1).then_some(()));
}

#[test]
fn ctl_works_without_http() {
    let site = Site::start_with(|it| it.replace("listen = '127.0.0.1:0'", "listen = 'off'"));
    assert_eq!(site.upgrade(), site.status()["pid"]);
    assert!(!site.gateway.logs().iter().any(|line| line.contains("admin listening")));
}
