//! A platform and a card, packet by packet.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use tpgate_ota::{
    Bearer, Card, Error, Fault, Header, Key, Keys, Outcome, Profile, Push, Spi, Status, sms,
};

const READ_ICCID: &str = "00a4000c022fe2 00b000000a";
const ICCID_READ: &str = "02 9000 98989898989898989898";

fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits.replace(' ', "")).unwrap()
}

struct Pair {
    keys: Keys,
    card: Card,
    profile: Profile,
    header: Header,
    bearer: Bearer,
}

impl Pair {
    fn new(key_len: u8, counter: u64) -> Self {
        let key = |first: u8| Key::new(&(first..first + key_len).collect::<Vec<_>>()).unwrap();
        let keys = Keys { kic: key(0x40), kid: key(0x80) };
        Self {
            card: Card::new([0x98; 10], keys.clone(), 1, counter),
            keys,
            profile: Profile::default(),
            header: Header::new(Spi([0x16, 0x19]), 0x12, 0x12, [0xB0, 0, 0], counter),
            bearer: Bearer::Cattp,
        }
    }

    /// Returns the outcome and the response packet.
    fn send(&mut self, data: &[u8]) -> (Outcome, Vec<u8>) {
        let mut packet = self.header.seal_command(self.bearer, &self.keys, data).unwrap();
        let mut response = Vec::new();
        let outcome = self.card.receive(&self.profile, self.bearer, &mut packet, &mut response);
        (outcome.unwrap(), response)
    }

    fn status(&mut self, counter: u64) -> Status {
        self.header.counter = counter;
        let (outcome, mut packet) = self.send(&bytes(READ_ICCID));
        let response = self.header.open_response(self.bearer, &self.keys, &mut packet).unwrap();
        assert_eq!(response.status, outcome.status);
        response.status
    }

    #[track_caller]
    fn expect(&mut self, script: &str, expected: &str) -> Outcome {
        self.header.counter += 1;
        let (outcome, mut packet) = self.send(&bytes(script));
        let response = self.header.open_response(self.bearer, &self.keys, &mut packet).unwrap();
        assert_eq!(hex::encode(response.data), expected.replace(' ', ""), "{:?}", self.header);
        outcome
    }
}

#[test]
fn every_algorithm_works_on_both_bearers_and_notices_any_changed_bit() {
    for (key_len, spi, kic, kid, has_short_mac) in [
        (16, [0x16, 0x19], 0x12, 0x12, false),
        (24, [0x16, 0x19], 0x12, 0x12, true),
        (32, [0x12, 0x09], 0x00, 0x12, false),
        (16, [0x16, 0x19], 0x15, 0x15, false),
        (24, [0x16, 0x19], 0x19, 0x19, false),
        (16, [0x11, 0x05], 0x00, 0x01, false),
        (16, [0x15, 0x15], 0x12, 0x05, false),
    ] {
        for bearer in [Bearer::Cattp, Bearer::Sms] {
            let mut pair = Pair { bearer, ..Pair::new(key_len, 0) };
            pair.header = Header::new(Spi(spi), kic, kid, [0xB0, 0, 0], 0);
            pair.header.has_short_mac = has_short_mac;
            assert!(pair.expect(READ_ICCID, ICCID_READ).has_succeeded);

            pair.header.counter += 1;
            let Pair { header, keys, profile, card, .. } = &mut pair;
            let command = header.seal_command(bearer, keys, &bytes(READ_ICCID)).unwrap();
            for bit in 0..8 * command.len() {
                let mut damaged = command.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                let outcome = card.receive(profile, bearer, &mut damaged, &mut Vec::new());
                assert!(!outcome.is_ok_and(|it| it.status == Status::ACCEPTED), "{header:?} {bit}");
            }
            assert_eq!(card.counter(), 1);
        }
    }
}

#[test]
fn each_counter_mode_refuses_what_it_should() {
    for (spi, expected, stored) in
        [(0x06, [0, 0, 0], 5), (0x0E, [0, 0, 0], 5), (0x16, [2, 0, 2], 7), (0x1E, [2, 3, 0], 6)]
    {
        let mut pair = Pair::new(16, 5);
        pair.header.spi.0[0] = spi;
        assert_eq!([5, 7, 6].map(|counter| pair.status(counter).0), expected);
        assert_eq!(pair.card.counter(), stored);
    }
    let mut pair = Pair::new(16, Header::MAX_COUNTER);
    assert_eq!(pair.status(Header::MAX_COUNTER), Status::COUNTER_BLOCKED);
}

#[test]
fn a_packet_that_is_not_authenticated_is_refused_in_clear() {
    let refusal = |change: fn(&mut Pair)| {
        let mut pair = Pair::new(16, 0);
        change(&mut pair);
        let status = pair.status(1);
        assert_eq!(pair.send(&[]).1.len(), 13);
        status
    };
    assert_eq!(refusal(|pair| pair.header.tar = [1, 2, 3]), Status::UNKNOWN_TAR);
    assert_eq!(refusal(|pair| pair.header.kid = 0x22), Status::SECURITY_ERROR);
    assert_eq!(refusal(|pair| pair.keys.kid = pair.keys.kic.clone()), Status::WRONG_CHECKSUM);
    assert_eq!(refusal(|pair| pair.keys.kic = pair.keys.kid.clone()), Status::CIPHERING_ERROR);
    assert_eq!(refusal(|pair| pair.profile.minimum_security = 0x1E), Status::INSUFFICIENT_SECURITY);
    assert_eq!(refusal(|pair| pair.header.spi.0[0] = 0x10), Status::INSUFFICIENT_SECURITY);
}

#[test]
fn a_platform_takes_neither_a_clear_success_nor_an_old_response() {
    let mut pair = Pair::new(16, 0);
    pair.header.counter = 1;
    let (_, mut old) = pair.send(&bytes(READ_ICCID));
    pair.header.counter = 2;
    let open =
        |packet: &mut [u8]| pair.header.open_response(Bearer::Cattp, &pair.keys, packet).err();
    assert_eq!(open(&mut old), Some(Error::OtherCommand));
    assert_eq!(open(&mut bytes("020b0a b00000 0000000002 00 00")), Some(Error::Checksum));
}

#[test]
fn a_response_comes_only_when_asked_for() {
    for (request, expected) in [(0x18, [false, false]), (0x19, [true, true]), (0x1A, [false, true])]
    {
        let mut pair = Pair::new(16, 0);
        (pair.header.spi.0[1], pair.header.counter) = (request, 1);
        assert_eq!([(); 2].map(|()| !pair.send(&bytes(READ_ICCID)).1.is_empty()), expected);
    }
}

#[test]
fn files_keep_what_was_written() {
    let (mut pair, record) = (Pair::new(16, 0), "5a".repeat(28));
    pair.expect("00a4080c047f206f46 00d6000102 4142", "02 9000");
    pair.expect("a0a40000027f20 a0a40000026f46 a0b0000004", "03 9000 ff4142ff");
    pair.expect(&format!("00a4080c047f106f3a 00dc02041c {record}"), "02 9000");
    pair.expect("00a4080c047f106f3a 00b200021c 00b2000200", &format!("03 9000 {record}"));
    pair.expect("00b0820802", "01 9000 9898");
    pair.expect("00a40004022fe2", "01 610e");
    pair.expect("00a40004022fe2 00c0000000", "02 9000 620c 82024121 83022fe2 8002000a");
    let updated: Vec<_> = pair.card.updated_files().map(|(id, it)| (id, it.len())).collect();
    assert_eq!(updated, [(0x6F46, 17), (0x6F3A, 280)]);
}

#[test]
fn a_script_stops_at_its_first_error() {
    let mut pair = Pair::new(16, 0);
    for (script, response) in [
        ("00b0000001", "01 6986"),
        ("00a4000c026f46 00b0000001", "01 6a82"),
        ("00a4000c022fe2 00b0000a01", "02 6b00"),
        ("00a4000c022fe2 00d6000902 0000", "02 6700"),
        ("00a4000c022fe2 00b2010400", "02 6981"),
        ("00a4000c022f00 00b2030400", "02 6a83"),
        ("00a4000c022fe2 00d60000ff 00", "02 6700"),
        ("0012000000", "01 6d00"),
        ("aa03 550100", "ab06 800101 900101"),
        ("aa03 220500", "ab06 800101 900102"),
        ("aa03 830102", "ab06 800101 830101"),
    ] {
        assert!(!pair.expect(script, response).has_succeeded, "{script}");
    }
    assert_eq!(pair.card.updated_files().count(), 0);
}

#[test]
fn expanded_scripts_answer_in_their_own_form_and_can_be_chained() {
    let mut pair = Pair::new(16, 0);
    pair.expect("ae80 220700a4000c022fe2 220500b0000001 0000", "af80 23029000 2303989000 0000");
    pair.expect("aa0c 830101 220700a4000c022fe2", "ab07 800102 23029000");
    pair.expect("aa0a 830103 220500b0000001", "ab08 800102 2303989000");
    pair.expect("aa07 220500b0000001", "ab07 800101 23026986");
    let outcome = pair.expect("80e602000100 80e880000100 80e400000100 80e280000100", "04 9000");
    assert_eq!(outcome.management_commands, 4);
}

#[test]
fn a_response_that_grows_too_long_is_cut_short() {
    let mut pair = Pair::new(16, 0);
    pair.header.counter = 1;
    let script = format!("ae80 220900a4080c047f206f30 {} 0000", "220500b0000000".repeat(5000));
    let (outcome, response) = pair.send(&bytes(&script));
    assert_eq!(outcome.status_word, Some(0x62F1));
    assert!(sms::split(sms::RESPONSE, 0, &response).is_ok());
}

#[test]
fn a_fault_happens_once() {
    let mut pair = Pair::new(16, 0);
    pair.card.inject(Fault::StatusWord(0x6581));
    pair.expect(READ_ICCID, "01 6581");
    pair.card.inject(Fault::Status(Status(7)));
    assert_eq!(pair.status(2), Status(7));
    pair.expect(READ_ICCID, ICCID_READ);
}

#[test]
fn a_push_is_read_as_it_was_written_and_only_from_an_sms() {
    let mut push = Push::default();
    (push.address, push.port, push.max_sdu) = (Some("::1".parse().unwrap()), 500, Some(300));
    push.identification = Some(vec![7; 232]);
    let (mut pair, commands) = (Pair::new(16, 0), hex::encode(push.commands().unwrap()));
    assert_eq!(pair.expect(&commands, "02 6f00 02").push, None);
    pair.bearer = Bearer::Sms;
    assert_eq!(pair.expect(&commands, "02 9000").push, Some(push));
    assert_eq!(pair.expect("80ec010205 bc030001f4", "01 9000").push.unwrap().port, 500);
    pair.expect("80ec010200", "01 6a80");
    pair.expect("80ec010103 0d0141", "01 6a80");
}

#[test]
fn a_long_packet_is_cut_into_messages_that_fit() {
    for len in [137, 138, 266, 267, 1000] {
        let packet: Vec<u8> = (0..len).map(|index| index as u8).collect();
        let parts = sms::split(sms::COMMAND, 9, &packet).unwrap();
        assert!(parts.iter().all(|part| part.len() <= sms::MAX_USER_DATA));
        let parsed: Vec<_> = parts.iter().map(|part| sms::UserData::parse(part).unwrap()).collect();
        assert_eq!(
            (parsed[0].marker, parsed[0].segment.is_some()),
            (Some(sms::COMMAND), len > 137)
        );
        assert_eq!(parsed.iter().flat_map(|part| part.body).copied().collect::<Vec<_>>(), packet);
    }
}

#[test]
fn debug_output_shows_no_key() {
    assert_eq!(
        format!("{:?}", Pair::new(24, 0).keys),
        "Keys { kic: Key(24 bytes), kid: Key(24 bytes) }"
    );
}
