//! SIGHUP: what is refused, and what becomes of a listener that is gone.

use std::net::UdpSocket;

use crate::backend::Backend;
use crate::fleet::{Fleet, Plan};
use crate::kind::Kind;
use crate::service::Service;
use crate::support::wait_for;

#[test]
fn a_refused_file_changes_nothing_and_the_cause_is_named() {
    let rest = Kind::Cattp.listener("echo") + &Backend::default().named("echo");
    let good = format!("[runtime]\nshards = 1\nio = 'epoll'\n{rest}");
    let service = Service::start(&good);
    let fleet = service.fleet(Kind::Cattp, Plan::LIGHT);
    fleet.wait_until_connected();
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    // Had the rest of a file been applied, this limit would turn new flows away.
    let tight = good.replace("shards = 1", "shards = 1\nmax_flows = 1");
    for (config, cause) in [
        (tight.replace("[[listener]]", "[[listener"), "invalid TOML"),
        (tight.replace("backend = 'echo'", "backend = 'nobody'"), "nobody"),
        (tight.replace("shards = 1", "shards = 2"), "`shards` in [runtime] needs a restart"),
        (tight.replace("'epoll'", "'auto'"), "`io` in [runtime] needs a restart"),
        (tight.replace("carrier", "send_buffer = 65536\ncarrier"), "`send_buffer` of `cattp`"),
        (tight.clone() + &Kind::Cotp.listener("echo").replace("127.0.0.1:0", &taken), &taken),
    ] {
        let verdict = service.try_reload(&config);
        assert!(verdict.contains("refused") && verdict.contains(cause), "{verdict}");
        assert_eq!(service.metric("tpgate_last_change_failed", &[]), 1);
    }
    fleet.assert_goes_on();
    service.reload(&good);
    assert_eq!(service.metric("tpgate_last_change_failed", &[]), 0);
    fleet.finish();
}

#[test]
fn a_removed_listener_serves_its_flows_and_then_frees_its_port() {
    let rest = format!(
        "[runtime]\nshards = 2\n{}{}",
        Backend::default().named("echo"),
        Kind::Cotp.listener("echo")
    );
    let service =
        Service::start(&format!("{rest}{}cattp.close_wait = '0s'", Kind::Cattp.listener("echo")));
    let address = service.listener("cattp");
    let fleet = service.fleet(Kind::Cattp, Plan { churn: 0, ..Plan::LIGHT });
    fleet.wait_until_connected();

    service.reload(&rest);
    let late = Fleet::start(Kind::Cattp, address, Plan { lasting: 1, churn: 0, ..Plan::LIGHT });
    let refusal = wait_for("the refusal", || late.tally().turned_away.pop());
    assert!(refusal.contains("refused"), "{refusal}");
    fleet.assert_goes_on();
    assert!(UdpSocket::bind(address).is_err());
    fleet.finish();
    wait_for("the port to be free", || UdpSocket::bind(address).ok());

    service.reload(&(rest + &Kind::Cattp.listener("echo")));
    let again = Fleet::start(Kind::Cattp, service.addresses().pop().unwrap(), Plan::LIGHT);
    again.wait_until_connected();
    again.finish();
}

#[test]
fn reloads_leave_no_descriptors_behind() {
    let config = |step| {
        let listener = Kind::Cattp.listener("echo").replacen("cattp", &format!("step-{step}"), 1);
        format!("[runtime]\nshards = 2\n{listener}{}", Backend::default().named("echo"))
    };
    let service = Service::start(&config(0));
    let before = service.descriptors();
    (1..=10).for_each(|step| service.reload(&config(step)));
    wait_for("the old sockets to be closed", || (service.descriptors() <= before).then_some(()));
}
