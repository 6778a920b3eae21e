//! Settings that cannot work are refused, with the field and a remedy.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use super::host::each_second;
use crate::efcp::{Connection, Cube, Rate, Settings};
use crate::{Ending, Event, Flow, FlowName, Instant, Ports, Protocol};

type Change = fn(&mut Settings);

#[test]
fn a_sequence_space_that_is_too_small_is_refused_with_the_width_it_needs() {
    let mut settings = Settings::default();
    settings.syntax.sequence = 2;
    assert_eq!(
        settings.check().unwrap_err().to_string(),
        "`syntax.sequence`: 16 bits are too few for 1000000 PDUs in 1s with a Δt of 60.02s; \
         it needs 28 bits, so use a width of 4 octets"
    );
    settings.cubes = vec![Cube { rate: each_second(272), ..Cube::reliable(1) }];
    assert_eq!(settings.check(), Ok(()));
    settings.cubes[0].rate = each_second(273);
    assert!(settings.check().unwrap_err().remedy.ends_with("17 bits, so use a width of 3 octets"));
    (settings.syntax.sequence, settings.cubes[0].rate) = (1, each_second(1));
    assert!(settings.check().unwrap_err().cause.ends_with("a window of 50"));
}

#[test]
fn each_field_that_cannot_work_is_named() {
    assert_eq!(Settings::default().check(), Ok(()));
    let changes: [(&str, Change); 20] = [
        ("syntax.cep_id", |s| s.syntax.cep_id = 0),
        ("syntax.sequence", |s| s.syntax.sequence = 9),
        ("address", |s| s.address = 65_536),
        ("max_pdu", |s| s.max_pdu = 47),
        ("max_pdu", |s| s.syntax.length = 1),
        ("max_sdu", |s| s.max_sdu = 0),
        ("max_retries", |s| s.max_retries = 0),
        ("pdu_lifetime", |s| s.pdu_lifetime = Duration::ZERO),
        ("max_timeout", |s| s.retry_time = Duration::from_secs(7)),
        ("idle_timeout", |s| s.idle_timeout = Duration::from_secs(180)),
        ("cubes", |s| s.cubes.clear()),
        ("cubes.id", |s| s.cubes[1].id = 1),
        ("cubes.id", |s| s.cubes[1].id = 0x8000),
        ("cubes.window", |s| s.cubes[0].window = Some(1025)),
        ("cubes.window", |s| s.cubes[0].window = None),
        ("cubes.rate", |s| s.cubes[0].rate = each_second(0)),
        ("cubes.time_unit", |s| {
            s.cubes[0].rate = Some(Rate { pdus: 1, time_unit: Duration::from_micros(1500) })
        }),
        ("cubes.incomplete_delivery", |s| s.cubes[0].incomplete_delivery = true),
        ("cubes.partial_delivery", |s| s.cubes[1].partial_delivery = true),
        ("qos_id", |s| s.qos_id = 3),
    ];
    for (key, change) in changes {
        let mut settings = Settings::default();
        change(&mut settings);
        assert_eq!(settings.check().unwrap_err().key, key);
    }
}

#[test]
fn a_flow_that_is_opened_without_a_cube_ends_at_once() {
    let (ports, ip) = (Ports { local: 1, peer: 2 }, Ipv4Addr::LOCALHOST.into());
    let settings = Arc::new(Settings { cubes: Vec::new(), ..Settings::default() });
    let mut flow = Connection::connect(settings, FlowName::new(ports, ip, ip), 0, Instant::ZERO);
    assert_eq!(
        flow.poll_event(),
        Some(Event::Ended { ending: Ending::Incompatible, undelivered: 0 })
    );
}

#[test]
fn an_idle_flow_is_small() {
    assert!(size_of::<Connection>() <= 416, "{} bytes", size_of::<Connection>());
}
