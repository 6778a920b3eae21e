//! Class, options and size (6.5.4).

use super::host::{Host, settings};
use super::notation::{hex, nsdu};
use crate::cotp::{Class, Need, Settings};
use crate::{Ending, Event, Flow};

/// The valid responses, by preferred class and by alternative 0 to 4 or none.
const TABLE_3: [[&str; 6]; 5] = [
    ["", "", "", "", "", "0"],
    ["10", "10", "", "", "", "10"],
    ["20", "", "2", "", "", "2"],
    ["320", "3210", "32", "32", "", "32"],
    ["420", "4210", "42", "432", "42", "42"],
];

fn cells() -> impl Iterator<Item = (Class, Option<Class>, &'static str)> {
    Class::ALL.into_iter().zip(TABLE_3).flat_map(|(preferred, row)| {
        (0..).zip(row).map(move |(column, valid)| (preferred, Class::from_number(column), valid))
    })
}

fn lists(valid: &str, class: Class) -> bool {
    valid.contains(&class.number().to_string())
}

fn checksum(class: Class) -> &'static str {
    if class == Class::Four { "ck" } else { "" }
}

fn answer(settings: Settings, request: &str) -> Vec<u8> {
    let mut host = Host::listening(settings);
    host.receive(request).ok();
    host.output().concat()
}

#[test]
fn the_responder_follows_every_cell_of_table_3() {
    for (preferred, alternative, valid) in cells() {
        // Class 0 has no alternatives, and python-snap7 uses their parameter code otherwise.
        let valid = if preferred == Class::Zero { "0" } else { valid };
        let parameter =
            alternative.map_or(String::new(), |class| format!("c701 {}0", class.number()));
        let request =
            format!("e0 0000 000b {}0 {parameter} {}", preferred.number(), checksum(preferred));
        for class in Class::ALL {
            let answer = answer(Settings { classes: vec![class], ..settings(0) }, &request);
            let (got, expected) = match valid {
                "" => ([answer[1], answer[4]], [0x70, 3]),
                _ if lists(valid, class) => {
                    ([answer[1] & 0xF0, answer[6] >> 4], [0xD0, class.number()])
                }
                _ => ([answer[1], answer[6]], [0x80, 130]),
            };
            assert_eq!(got, expected, "{request} with {class:?}");
        }
        if !valid.is_empty() {
            assert_eq!(answer(settings(0), &request)[6] >> 4, preferred.number());
        }
    }
}

#[test]
fn the_initiator_follows_every_cell_of_table_3() {
    for (preferred_class, alternative, valid) in cells() {
        let alternative_classes = alternative.into_iter().collect();
        let settings = Settings { preferred_class, alternative_classes, ..settings(0) };
        let verdict = settings.check().map_err(|error| error.key);
        assert_eq!(verdict, if valid.is_empty() { Err("alternative_classes") } else { Ok(()) });
        for class in Class::ALL.into_iter().filter(|_| !valid.is_empty()) {
            let mut host = Host::connecting(settings.clone());
            let request = host.output().concat();
            assert_eq!(request[6] >> 4, preferred_class.number());
            let listed = request.windows(3).find(|parameter| parameter[..2] == [0xC7, 1]);
            assert_eq!(listed.map(|parameter| parameter[2] >> 4), alternative.map(Class::number));
            host.receive(&format!("d0 000a 000b {}0 {}", class.number(), checksum(class))).unwrap();
            host.output();
            let refused = Event::Ended { ending: Ending::Incompatible, undelivered: 0 };
            let expected = if lists(valid, class) { Event::Opened } else { refused };
            assert_eq!(host.events, [expected], "{preferred_class:?} {alternative:?} {class:?}");
        }
    }
}

/// A row of table 4.
struct Row {
    class: Class,
    /// In the class octet, and in the additional option selection.
    bits: [u8; 2],
    /// Makes us propose the option and agree to it, or neither. Some we never do.
    set: Option<fn(&mut Settings, bool)>,
}

fn table_4() -> Vec<Row> {
    fn need(waived: bool) -> Need {
        if waived { Need::Waived } else { Need::Required }
    }
    let expedited =
        |class| Row { class, bits: [0, 1], set: Some(|ours, yes| ours.expedited = yes) };
    let extended =
        |class| Row { class, bits: [2, 0], set: Some(|ours, yes| ours.extended_format = yes) };
    let mut rows = vec![
        Row { class: Class::One, bits: [0, 4], set: None },
        Row { class: Class::One, bits: [0, 8], set: None },
        Row { class: Class::Four, bits: [0, 2], set: Some(|ours, yes| ours.checksum = need(yes)) },
        Row {
            class: Class::Two,
            bits: [1, 0],
            set: Some(|ours, yes| ours.flow_control = need(yes)),
        },
    ];
    rows.extend(Class::ALL[1..].iter().copied().map(expedited));
    rows.extend(Class::ALL[2..].iter().copied().map(extended));
    rows
}

impl Row {
    fn settings(&self, yes: bool) -> Settings {
        let mut settings = Settings { expedited: false, ..settings(self.class.number()) };
        self.set.inspect(|set| set(&mut settings, yes));
        settings
    }

    fn fields(&self, yes: bool) -> String {
        let [options, additional] = if yes { self.bits } else { [0, 0] };
        format!("{}{options} c601 0{additional} {}", self.class.number(), checksum(self.class))
    }

    fn is_set_in(&self, tpdu: &[u8]) -> bool {
        assert_eq!(tpdu[7..12], hex("c00107 c601"));
        let bits = [tpdu[6] & 0x0F, tpdu[12]];
        assert!(bits == self.bits || bits == [0, 0]);
        bits == self.bits
    }
}

#[test]
fn both_ends_follow_table_4() {
    for row in table_4() {
        for (ours, theirs) in [(false, false), (false, true), (true, false), (true, true)] {
            let offers = ours && row.set.is_some();
            let confirm =
                answer(row.settings(ours), &format!("e0 0000 000b {}", row.fields(theirs)));
            assert_eq!(row.is_set_in(&confirm), offers && theirs, "{}", row.fields(true));

            let mut host = Host::connecting(row.settings(ours));
            assert_eq!(row.is_set_in(&host.output().concat()), offers);
            host.receive(&format!("d0 000a 000b {}", row.fields(theirs))).unwrap();
            host.output();
            assert_eq!(host.ending(), (theirs && !offers).then_some(Ending::Incompatible));
        }
    }
}

#[test]
fn class_2_without_flow_control_has_neither_expedited_data_nor_the_extended_format() {
    let mut host = Host::listening(Settings::connection_oriented());
    host.on("e0 0000 000b 23 c60101", &["d0 000b 000a 21 c60100"]);
    assert_eq!(host.flow().max_expedited(), 0);
}

#[test]
fn an_unacceptable_confirm_is_answered_with_a_disconnect() {
    let mut host = Host::connecting(settings(2));
    host.output();
    host.on("d0 000a 000b 30", &["80 000b 000a 82"]);
}

#[test]
fn credit_follows_when_the_responder_insists_on_flow_control() {
    let mut host = Host::connecting(Settings { flow_control: Need::Waived, ..settings(2) });
    host.sends(&["e0 0000 000a 21 c00107 c60100"]);
    host.on("d1 000a 000b 20", &["64 000b 00"]);
}

/// 13.3.4 b, RFC 1006, and the preferred maximum size of later editions.
#[test]
fn the_size_is_the_lower_of_the_two() {
    for (ours, proposed, selected, size) in [
        (65_531, "c0010a", "c0010a", 1024),
        (1000, "c0010d", "c00109", 512),
        (65_531, "", "", 65_531),
        (20_000, "", "c0010d", 8192),
        (1408, "c0010a f0010c", "f002000b", 1408),
        (65_531, "c0010a f004 00010000", "f00201ff", 65_408),
    ] {
        let mut host = Host::listening(Settings { tpdu_size: ours, ..settings(0) });
        host.on(&format!("e0 0000 000b 00 {proposed}"), &[&format!("d0 000b 000a 00 {selected}")]);
        assert_eq!(host.flow().tpdu_size(), size);
    }
    assert_eq!(answer(Settings::connectionless(), "e0 0000 000b 40 ck")[7..10], hex("c00107"));

    for (selected, size) in [("c00109", 512), ("f00120", 4096), ("", 2048)] {
        let mut host =
            Host::connecting(Settings { tpdu_size: 65_408, ..Settings::connection_oriented() });
        assert_eq!(host.output(), [nsdu("e0 0000 000a 00 c0010b f00201ff")]);
        host.on(&format!("d0 000a 000b 00 {selected}"), &[]);
        assert_eq!(host.flow().tpdu_size(), size);
    }
}

#[test]
fn a_check_names_the_field_at_fault() {
    assert_eq!(Settings::connection_oriented().check(), Ok(()));
    let longest = |tsap| Settings {
        calling_tsap: vec![1; tsap],
        called_tsap: vec![2; tsap],
        ..Settings::connectionless()
    };
    assert_eq!(longest(Settings::MAX_TSAP).check(), Ok(()));
    let base = Settings::connectionless;
    for (key, settings) in [
        ("classes", Settings { classes: vec![], ..base() }),
        ("classes", Settings { classes: vec![Class::Two], ..base() }),
        ("preferred_class", Settings { preferred_class: Class::Zero, ..base() }),
        ("connect_data", Settings { connect_data: vec![1], ..settings(0) }),
        ("connect_data", Settings { connect_data: vec![1; 32], ..longest(32) }),
        ("calling_tsap", longest(300)),
        ("tpdu_size", Settings { tpdu_size: 127, ..base() }),
        ("credit", Settings { credit: 0, ..base() }),
        ("max_sdu", Settings { max_sdu: 0, ..base() }),
        ("window_time", Settings { inactivity_time: base().window_time, ..base() }),
    ] {
        assert_eq!(settings.check().unwrap_err().key, key);
    }
}
