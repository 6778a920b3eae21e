//! Delivery receipts, in the customary text and in optional parameters.

use std::time::SystemTime;

use tpgate_ota::smpp::{Message, tag};

const DELIVERED: u8 = 2;
const UNDELIVERABLE: u8 = 5;

/// The receipt for `message`, if its sender asked for one. `times` are those of submission and delivery.
pub(super) fn receipt(
    message: &Message,
    id: u64,
    is_delivered: bool,
    times: [SystemTime; 2],
) -> Option<Message> {
    let is_wanted = match message.registered_delivery & 3 {
        1 => true,
        2 => !is_delivered,
        _ => false,
    };
    if !is_wanted {
        return None;
    }
    let [submitted, done] = times.map(|time| {
        let text = humantime::format_rfc3339_seconds(time).to_string();
        text.chars().filter(char::is_ascii_digit).skip(2).take(10).collect::<String>()
    });
    let (state, count, word) =
        if is_delivered { (DELIVERED, 1, "DELIVRD") } else { (UNDELIVERABLE, 0, "UNDELIV") };
    let mut receipt = Message::default();
    (receipt.source, receipt.destination) = (message.destination.clone(), message.source.clone());
    receipt.esm_class = Message::IS_RECEIPT;
    receipt.short_message = format!(
        "id:{id} sub:001 dlvrd:00{count} submit date:{submitted} done date:{done} stat:{word} err:000 text:"
    )
    .into();
    receipt.options = vec![
        (tag::RECEIPTED_MESSAGE_ID, format!("{id}\0").into()),
        (tag::MESSAGE_STATE, vec![state]),
    ];
    Some(receipt)
}
