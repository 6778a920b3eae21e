//! PDUs as text, in the default syntax. It shares no code with the codec.
//!
//! | Text | Meaning |
//! |---|---|
//! | `DT 7 ab`, `DT 7! ab` | Transfer PDU 7 with the SDU "ab"; with the data run flag |
//! | `ab..`, `..ab..`, `..ab`, `a+b`, `_` | First, middle, last fragment; concatenation; empty SDU |
//! | `ACK 7/5`, `FC`, `NACK`, `CACK` | Edge 7 and credit 5 |
//! | `SACK 7/5 9-11`, `SNACK` | With ranges |
//! | `RV 7` | Rendezvous of a sender whose last PDU was 7 |
//! | `#3`, `rate=2`, `unit=500`, `seen=1` | Control number, rate, time unit, last control number |
//! | `ECN`, `SECOND` | The flag; on the flow's other connection |

const TYPES: [(&str, u8); 8] = [
    ("DT", 0x80),
    ("CACK", 0xC0),
    ("FC", 0xC4),
    ("ACK", 0xC5),
    ("NACK", 0xC6),
    ("SACK", 0xCD),
    ("SNACK", 0xCE),
    ("RV", 0xCF),
];
/// The host has address 1 and CEP-id 80, its peer address 2 and CEP-id 4000.
const TO_HOST: [u8; 11] = [1, 0, 1, 0, 2, 0, 1, 0, 80, 0x0F, 0xA0];
const FROM_HOST: [u8; 11] = [1, 0, 2, 0, 1, 0, 1, 0x0F, 0xA0, 0, 80];

fn user_data(text: &str) -> Vec<u8> {
    let bytes = |text: &str| text.replace(['.', '_'], "").into_bytes();
    if text.contains('+') {
        let sdus =
            text.split('+').map(bytes).flat_map(|sdu| [vec![0, sdu.len() as u8], sdu].concat());
        return std::iter::once(8).chain(sdus).collect();
    }
    let delimiter = 4 + u8::from(!text.starts_with("..")) + 2 * u8::from(!text.ends_with(".."));
    [vec![delimiter], bytes(text)].concat()
}

/// `control` is the last control number, and is brought up to date.
pub(super) fn encode(text: &str, control: &mut u32) -> Vec<u8> {
    let words: Vec<&str> = text.split(' ').collect();
    let number = |text: &str| text.trim_end_matches('!').parse::<u32>().unwrap();
    let option = |key| words.iter().find_map(|word| word.strip_prefix(key)).map(number);
    let (edge, credit) = words[1]
        .split_once('/')
        .map_or_else(|| (number(words[1]), 0), |(edge, credit)| (number(edge), number(credit)));
    let [rate, unit, seen] = ["rate=", "unit=", "seen="].map(|key| option(key).unwrap_or(0));
    let fields = match words[0] {
        "DT" => vec![],
        "RV" => vec![seen, 0, 0, edge, edge, 0],
        "CACK" => vec![seen, edge, credit, rate],
        "SACK" | "SNACK" => vec![rate, unit, edge, credit, 0],
        _ => vec![edge, credit, rate, unit, 0, 0],
    };
    let mut body: Vec<u8> = fields.into_iter().flat_map(u32::to_be_bytes).collect();
    let mut seq = edge;
    if words[0] == "DT" {
        body.extend(words.get(2).into_iter().flat_map(|text| user_data(text)));
    } else {
        seq = option("#").unwrap_or(*control + 1);
        *control = seq.max(*control);
    }
    if words[0].starts_with('S') {
        let ranges: Vec<_> = words.iter().filter_map(|word| word.split_once('-')).collect();
        body.push(ranges.len() as u8);
        body.extend(
            ranges
                .into_iter()
                .flat_map(|(from, to)| [from, to])
                .map(number)
                .flat_map(u32::to_be_bytes),
        );
    }
    let mut pdu = TO_HOST.to_vec();
    pdu[5] = 0x80 * u8::from(words.contains(&"SECOND"));
    pdu.push(TYPES.iter().find(|(name, _)| *name == words[0]).unwrap().1);
    pdu.push(0x80 * u8::from(words[1].ends_with('!')) + u8::from(words.contains(&"ECN")));
    pdu.extend((19 + body.len() as u16).to_be_bytes());
    [pdu, seq.to_be_bytes().to_vec(), body].concat()
}

fn describe(mut data: &[u8]) -> String {
    let text = |bytes: &[u8]| {
        if bytes.is_empty() { "_".into() } else { String::from_utf8_lossy(bytes).into_owned() }
    };
    match *data.split_off_first().unwrap() {
        7 => text(data),
        5 => format!("{}..", text(data)),
        4 => format!("..{}..", text(data)),
        6 => format!("..{}", text(data)),
        8 => {
            let sdus = std::iter::from_fn(|| {
                let len = data.split_off(..2)?[1];
                data.split_off(..len.into()).map(text)
            });
            sdus.collect::<Vec<_>>().join("+")
        }
        other => panic!("delimiter {other}"),
    }
}

/// Checks that control PDUs are numbered in a row. `control` is the last number.
pub(super) fn decode(pdu: &[u8], control: &mut u32) -> String {
    let word = |at: usize| u32::from_be_bytes(pdu[at..at + 4].try_into().unwrap());
    let field = |index: usize| word(19 + 4 * index);
    assert_eq!([&pdu[..5], &[pdu[5] & 0x7F], &pdu[6..11]].concat(), FROM_HOST);
    assert_eq!(usize::from(u16::from_be_bytes([pdu[13], pdu[14]])), pdu.len());
    let name = TYPES.iter().find(|(_, code)| *code == pdu[11]).unwrap().0;
    let window = |edge, rate| match field(rate) {
        0 => format!("{}/{}", field(edge), field(edge + 1)),
        rate => format!("{}/{} rate={rate}", field(edge), field(edge + 1)),
    };
    let mut words = vec![name.to_owned()];
    words.push(match name {
        "DT" => format!("{}{}", word(15), if pdu[12] & 0x80 != 0 { "!" } else { "" }),
        "RV" => field(3).to_string(),
        "CACK" => window(1, 3),
        "SACK" | "SNACK" => window(2, 0),
        _ => window(0, 2),
    });
    if name == "DT" {
        words.extend((pdu.len() > 19).then(|| describe(&pdu[19..])));
    } else {
        *control += 1;
        assert_eq!(word(15), *control);
    }
    if name.starts_with('S') {
        assert_eq!(pdu.len(), 40 + 8 * usize::from(pdu[39]));
        words.extend((40..pdu.len()).step_by(8).map(|at| format!("{}-{}", word(at), word(at + 4))));
    }
    words.extend((pdu[12] & 1 != 0).then(|| "ECN".into()));
    words.extend((pdu[5] != 0).then(|| "SECOND".into()));
    words.join(" ")
}
