//! `[listener.cattp]`.

use std::time::Duration;

use humantime::format_duration;
use tpgate_transport::Identity;
use tpgate_transport::cattp::{Preset, Settings};

use super::error::Problem;
use super::table::Table;
use super::value::{MILLISECOND, Value};

pub(super) fn read(table: &Table<'_>) -> Result<Settings, Problem> {
    let mut settings = Settings::default();
    table
        .set("preset", &mut settings, |value| value.choice(Preset::NAMED).map(Settings::preset))?;
    let positive = |value: Value<'_>| value.duration(MILLISECOND);
    table.set("window", &mut settings.window, |value| value.integer(Settings::WINDOW))?;
    table.set("max_pdu", &mut settings.max_pdu, |value| value.bytes(Settings::MAX_PDU))?;
    table.set("max_sdu", &mut settings.max_sdu, |value| value.bytes(1..=u16::MAX))?;
    table.set("identification", &mut settings.identification, |value| {
        read_identification(value, settings.max_pdu)
    })?;
    table.set("initial_timeout", &mut settings.initial_timeout, positive)?;
    table.set("min_timeout", &mut settings.min_timeout, positive)?;
    table.set("max_timeout", &mut settings.max_timeout, positive)?;
    table.set("max_retries", &mut settings.max_retries, |value| value.integer(1..=u8::MAX))?;
    table.set("ack_delay", &mut settings.ack_delay, |value| value.duration(Duration::ZERO))?;
    table.set("handshake_timeout", &mut settings.handshake_timeout, positive)?;
    table.set("keepalive", &mut settings.keepalive, Value::duration_or_off)?;
    table.set("idle_timeout", &mut settings.idle_timeout, Value::duration_or_off)?;
    table.set("close_wait", &mut settings.close_wait, |value| value.duration(Duration::ZERO))?;
    read_silence_timeout(table, &mut settings)?;

    let (min, max) = (("min_timeout", settings.min_timeout), ("max_timeout", settings.max_timeout));
    check_order(table, min, max)?;
    if table.get("initial_timeout").is_some() {
        let initial = ("initial_timeout", settings.initial_timeout);
        check_order(table, min, initial)?;
        check_order(table, initial, max)?;
    }
    settings.initial_timeout = settings.initial_timeout.clamp(min.1, max.1);
    Ok(settings)
}

/// A silent card is given up after a time or after a count of retries. Either key overrules a preset.
fn read_silence_timeout(table: &Table<'_>, settings: &mut Settings) -> Result<(), Problem> {
    let Some(value) = table.get("silence_timeout") else {
        settings.silence_timeout.take_if(|_| table.get("max_retries").is_some());
        return Ok(());
    };
    table.refuse(&["max_retries"], "beside `silence_timeout`")?;
    let silence = *settings.silence_timeout.insert(value.duration(MILLISECOND)?);
    let idle = settings.idle_timeout.unwrap_or(Duration::MAX);
    check_order(table, ("silence_timeout", silence), ("idle_timeout", idle))
}

fn check_order(
    table: &Table<'_>,
    low: (&str, Duration),
    high: (&str, Duration),
) -> Result<(), Problem> {
    if low.1 <= high.1 {
        return Ok(());
    }
    let show = |(key, duration): (&str, Duration)| {
        let origin = if table.get(key).is_some() { "" } else { " by default" };
        format!("`{key}` ({}{origin})", format_duration(duration))
    };
    let remedy = format!("lower `{}` or raise `{}`", low.0, high.0);
    Err(table.problem_at(
        &[low.0, high.0],
        format!("{} is above {}", show(low), show(high)),
        remedy,
    ))
}

/// Written as logs show it: an ICCID's digits, or else hexadecimal.
fn read_identification(value: Value<'_>, max_pdu: u16) -> Result<Identity, Problem> {
    let text = value.text("0a1b2c")?;
    let identity =
        Identity::from_iccid(text).or_else(|| Some(hex::decode(text).ok()?.as_slice().into()));
    let remedy = r#"write an ICCID's 17 to 20 digits, or bytes in hexadecimal such as "0a1b2c""#;
    let identity = identity
        .ok_or_else(|| value.problem(format!("{text:?} is not an identification"), remedy))?;
    let room = usize::from(max_pdu - Settings::MAX_PDU.start()).min(Settings::MAX_IDENTIFICATION);
    let len = identity.as_bytes().len();
    if len > room {
        let cause = format!("`identification` has {len} bytes, and a SYN has room for {room}");
        let remedy = if len > Settings::MAX_IDENTIFICATION {
            "shorten it"
        } else {
            "shorten it, or raise `max_pdu`"
        };
        return Err(value.problem(cause, remedy));
    }
    Ok(identity)
}
