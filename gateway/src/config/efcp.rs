//! `[listener.efcp]` and the sections within it.

use std::time::Duration;

use tpgate_transport::efcp::{
    ByteOrder, Cube, GapReport, Profile, Protection, Rate, Settings, Syntax,
};

use super::error::Problem;
use super::schema;
use super::table::Table;
use super::value::{MILLISECOND, Value};

/// `tells_gaps` if every backend of the listener can be told of gaps. If not, the default has no
/// QoS cube that leaves any.
pub(super) fn read(table: &Table<'_>, tells_gaps: bool, dials: bool) -> Result<Settings, Problem> {
    let (syntax, cubes) =
        (table.section(&schema::EFCP_SYNTAX)?, table.sections(&schema::EFCP_QOS)?);
    let mut profile = Profile::default();
    let profiles = [("tpgate", Profile::Tpgate), ("irati", Profile::Irati)];
    syntax.set("profile", &mut profile, |value| value.choice(&profiles))?;
    if profile == Profile::Irati {
        let when = "with IRATI's layout, which has only plain acks";
        cubes.iter().try_for_each(|cube| cube.refuse(&["gap_report"], when))?;
    }
    let mut settings = Settings::of(profile);
    read_syntax(&syntax, &mut settings.syntax)?;
    settings.cubes.retain(|cube| cube.retransmission || tells_gaps);
    if !cubes.is_empty() {
        settings.cubes = cubes.iter().map(read_cube).collect::<Result<_, _>>()?;
        settings.qos_id = settings.cubes[0].id;
    }
    let protections = [("none", Protection::None), ("crc32", Protection::Crc32)];
    table.set("protection", &mut settings.protection, |value| value.choice(&protections))?;
    table.set("qos_id", &mut settings.qos_id, |value| value.integer(0..=u16::MAX))?;
    table.set("address", &mut settings.address, |value| value.integer(0..=u64::MAX))?;
    table.set("peer_address", &mut settings.peer_address, |value| value.integer(0..=u64::MAX))?;
    table.set("max_pdu", &mut settings.max_pdu, |value| value.bytes(1..=u16::MAX))?;
    table.set("max_sdu", &mut settings.max_sdu, |value| value.bytes(Settings::MAX_SDU))?;
    table.set("max_retries", &mut settings.max_retries, |value| value.integer(1..=u8::MAX))?;
    table.set("peak_rate", &mut settings.peak_rate, |value| value.integer(1..=u32::MAX))?;
    for (key, field, least) in [
        ("ack_delay", &mut settings.ack_delay, Duration::ZERO),
        ("pdu_lifetime", &mut settings.pdu_lifetime, MILLISECOND),
        ("retry_time", &mut settings.retry_time, MILLISECOND),
        ("initial_timeout", &mut settings.initial_timeout, MILLISECOND),
        ("min_timeout", &mut settings.min_timeout, MILLISECOND),
        ("max_timeout", &mut settings.max_timeout, MILLISECOND),
        ("idle_timeout", &mut settings.idle_timeout, MILLISECOND),
    ] {
        table.set(key, field, |value| value.duration(least))?;
    }
    if !dials {
        table
            .refuse(&["qos_id", "address", "peer_address"], "on a listener that opens no flows")?;
    }
    settings.check().map_err(|error| {
        let cube = cubes.iter().zip(&settings.cubes).find(|(_, cube)| Some(cube.id) == error.cube);
        let (home, key) = match error.key.strip_prefix("syntax.") {
            Some(key) => (&syntax, key),
            None => {
                (cube.map_or(table, |(table, _)| table), error.key.trim_start_matches("cubes."))
            }
        };
        home.unworkable(key, &error.cause, &error.remedy)
    })?;
    Ok(settings)
}

fn read_syntax(table: &Table<'_>, syntax: &mut Syntax) -> Result<(), Problem> {
    for (key, width) in [
        ("address", &mut syntax.address),
        ("qos_id", &mut syntax.qos_id),
        ("cep_id", &mut syntax.cep_id),
        ("length", &mut syntax.length),
        ("sequence", &mut syntax.sequence),
        ("control", &mut syntax.control),
    ] {
        table.set(key, width, |value| value.integer(0..=8))?;
    }
    table.set("delimiting", &mut syntax.delimiting, Value::boolean)?;
    let orders = [("big", ByteOrder::Big), ("little", ByteOrder::Little)];
    table.set("byte_order", &mut syntax.byte_order, |value| value.choice(&orders))
}

fn read_cube(table: &Table<'_>) -> Result<Cube, Problem> {
    let mut cube = Cube::reliable(table.require("id", "1")?.integer(0..=u16::MAX)?);
    let reports = [
        ("selective-ack", GapReport::SelectiveAck),
        ("ack", GapReport::Ack),
        ("nack", GapReport::Nack),
        ("selective-nack", GapReport::SelectiveNack),
    ];
    table.set("retransmission", &mut cube.retransmission, Value::boolean)?;
    table.set("window", &mut cube.window, |value| value.or_off(|it| it.integer(Cube::WINDOW)))?;
    table.set("gap_report", &mut cube.gap_report, |value| value.choice(&reports))?;
    table.set("concatenation", &mut cube.concatenation, Value::boolean)?;
    table.set("partial_delivery", &mut cube.partial_delivery, Value::boolean)?;
    table.set("incomplete_delivery", &mut cube.incomplete_delivery, Value::boolean)?;
    let mut time_unit = Duration::from_secs(1);
    table.set("time_unit", &mut time_unit, |value| value.duration(MILLISECOND))?;
    table.set("rate", &mut cube.rate, |value| {
        value.or_off(|it| it.integer(1..=u32::MAX).map(|pdus| Rate { pdus, time_unit }))
    })?;
    if cube.rate.is_none() {
        table.refuse(&["time_unit"], "without `rate`")?;
    }
    if !cube.retransmission {
        table.refuse(&["gap_report"], "without retransmission")?;
    }
    Ok(cube)
}
