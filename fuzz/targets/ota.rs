//! Secured packets, the scripts in them, and the user data of short messages.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::sow;
use tpgate_ota::{Bearer, Card, Header, Key, Keys, Profile, Push, Spi, Status, sms};

/// The input is the bearer, SPI, KIc and KID, and then bytes to try as a packet and as a script.
fn run(input: &[u8]) {
    let &[bearer, first, second, kic, kid, ref bytes @ ..] = input else { return };
    let key = Key::new(&[7; 32][..16 + 8 * usize::from(bearer >> 1) % 24]).unwrap();
    let keys = Keys { kic: key.derive(b"kic"), kid: key };
    let bearer = if bearer & 1 == 0 { Bearer::Cattp } else { Bearer::Sms };
    let header = Header::new(Spi([first, second]), kic, kid, [0xB0, 0, 0], 1);
    let (profile, mut response) = (Profile::default(), Vec::new());
    let card = Card::new([0x98; 10], keys.clone(), 1, 0);

    let _ = sms::UserData::parse(bytes);
    let _ = header.open_response(bearer, &keys, &mut bytes.to_vec());
    let _ = card.clone().receive(&profile, bearer, &mut bytes.to_vec(), &mut response);

    let Ok(mut packet) = header.seal_command(bearer, &keys, bytes) else { return };
    let outcome = card.clone().receive(&profile, bearer, &mut packet, &mut response).unwrap();
    assert!(![Status::WRONG_CHECKSUM, Status::CIPHERING_ERROR].contains(&outcome.status));
    if !response.is_empty() {
        assert!(sms::split(sms::RESPONSE, 0, &response).is_ok());
        let opened = header.open_response(bearer, &keys, &mut response).unwrap();
        assert_eq!(opened.status, outcome.status);
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let scripts = [
        Push::default().commands().unwrap(),
        b"\x00\xA4\x08\x04\x04\x7F\x10\x6F\x3A\x00\xC0\x00\x00\x00\x00\xB2\x00\x02\x00".to_vec(),
        b"\xAA\x0B\x83\x01\x01\x22\x06\x00\xD6\x82\x00\x01\x55".to_vec(),
        b"\xAE\x80\x22\x05\x00\xB0\x82\x00\x00\x00\x00".to_vec(),
    ];
    let headers = [[1, 0x16, 0x39, 0x12, 0x12], [0, 0x16, 0x19, 0x15, 0x15], [0, 0x11, 5, 0, 1]];
    let with_scripts = |header: [u8; 5]| scripts.iter().map(move |it| [&header[..], it].concat());
    headers.into_iter().flat_map(with_scripts).collect()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
