//! `[listener.cotp]`.

use std::time::Duration;

use tpgate_shard::Carrier;
use tpgate_transport::cotp::{Class, Need, Settings};

use super::error::Problem;
use super::table::Table;
use super::value::{MILLISECOND, Value};

const OF_INITIATOR: &[&str] =
    &["preferred_class", "alternative_classes", "calling_tsap", "called_tsap", "connect_data"];
/// Keys that only some classes heed.
const OF_CLASSES: [(&[Class], &[&str]); 5] = [
    (&[Class::One, Class::Two, Class::Three, Class::Four], &["expedited", "ack_delay"]),
    (&[Class::Two, Class::Three, Class::Four], &["extended_format"]),
    (&[Class::Two], &["flow_control"]),
    (&[Class::One, Class::Three], &["reassignment_time", "reassignment_wait"]),
    (
        &[Class::Four],
        &[
            "checksum",
            "initial_timeout",
            "min_timeout",
            "max_timeout",
            "max_retries",
            "window_time",
            "inactivity_time",
        ],
    ),
];

/// `dials` if the listener can open flows: it is an outbound one, or has a mux backend.
pub(super) fn read(table: &Table<'_>, carrier: Carrier, dials: bool) -> Result<Settings, Problem> {
    let mut settings = match carrier {
        Carrier::Tpkt => Settings::connection_oriented(),
        _ => Settings::connectionless(),
    };
    let classes = |list: Value<'_>| list.items().into_iter().map(read_class).collect();
    let needs =
        [("preferred", Need::Preferred), ("required", Need::Required), ("waived", Need::Waived)];
    table.set("classes", &mut settings.classes, classes)?;
    if !settings.classes.contains(&settings.preferred_class) {
        settings.preferred_class = settings.classes.first().copied().unwrap_or(Class::Zero);
    }
    table.set("preferred_class", &mut settings.preferred_class, read_class)?;
    table.set("alternative_classes", &mut settings.alternative_classes, classes)?;
    table.set("extended_format", &mut settings.extended_format, Value::boolean)?;
    table.set("checksum", &mut settings.checksum, |value| value.choice(&needs))?;
    table.set("flow_control", &mut settings.flow_control, |value| value.choice(&needs))?;
    table.set("expedited", &mut settings.expedited, Value::boolean)?;
    table.set("tpdu_size", &mut settings.tpdu_size, |value| value.bytes(Settings::TPDU_SIZE))?;
    table.set("max_sdu", &mut settings.max_sdu, |value| value.bytes(Settings::MAX_SDU))?;
    table.set("credit", &mut settings.credit, |value| value.integer(Settings::CREDIT))?;
    table.set("calling_tsap", &mut settings.calling_tsap, Value::octets)?;
    table.set("called_tsap", &mut settings.called_tsap, Value::octets)?;
    table.set("connect_data", &mut settings.connect_data, Value::octets)?;
    table.set("max_retries", &mut settings.max_retries, |value| value.integer(1..=u8::MAX))?;
    table.set("idle_timeout", &mut settings.idle_timeout, Value::duration_or_off)?;
    for (key, field, least) in [
        ("ack_delay", &mut settings.ack_delay, Duration::ZERO),
        ("frozen_time", &mut settings.frozen_time, Duration::ZERO),
        ("reassignment_time", &mut settings.reassignment_time, Duration::ZERO),
        ("reassignment_wait", &mut settings.reassignment_wait, Duration::ZERO),
        ("handshake_timeout", &mut settings.handshake_timeout, MILLISECOND),
        ("initial_timeout", &mut settings.initial_timeout, MILLISECOND),
        ("min_timeout", &mut settings.min_timeout, MILLISECOND),
        ("max_timeout", &mut settings.max_timeout, MILLISECOND),
        ("window_time", &mut settings.window_time, MILLISECOND),
        ("inactivity_time", &mut settings.inactivity_time, MILLISECOND),
    ] {
        table.set(key, field, |value| value.duration(least))?;
    }
    settings.check().map_err(|error| table.unworkable(error.key, &error.cause, &error.remedy))?;
    refuse_idle_keys(table, &settings, carrier, dials).map(|()| settings)
}

fn refuse_idle_keys(
    table: &Table<'_>,
    settings: &Settings,
    carrier: Carrier,
    dials: bool,
) -> Result<(), Problem> {
    if !dials {
        table.refuse(OF_INITIATOR, "on a listener that opens no flows")?;
    }
    let used = [&settings.classes[..], &[settings.preferred_class], &settings.alternative_classes]
        .concat();
    if carrier == Carrier::Tpkt && used.contains(&Class::Four) {
        let keys = ["classes", "preferred_class", "alternative_classes"];
        return Err(table.problem_at(
            &keys,
            "class 4 does not travel on TPKT",
            r#"use carrier = "udp" or "ip" for it"#,
        ));
    }
    let unused =
        OF_CLASSES.iter().filter(|(classes, _)| !classes.iter().any(|it| used.contains(it)));
    unused.into_iter().try_for_each(|(_, keys)| table.refuse(keys, "in these classes"))
}

fn read_class(value: Value<'_>) -> Result<Class, Problem> {
    value.integer(0..=Class::ALL.len() - 1).map(|number| Class::ALL[number])
}
