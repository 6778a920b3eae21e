//! Secure cards and their SMSC, through a gateway.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod rig;
#[path = "../support/mod.rs"]
mod support;

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{Duration, Instant};

use rig::{ICCID, KIC, KID, Rig, Transceiver, open, user_data};
use serde_json::{Value, json};
use support::{Bench, Signal, number};
use tpgate_ota::{Bearer, Push, Status};
use tpgate_transport::Identity;

const READ_ICCID: &str = "00a4000c022fe2 00b000000a";

fn accepted(data: &str) -> (Status, String) {
    (Status::ACCEPTED, data.to_owned())
}

fn iccid(card: u8) -> Vec<u8> {
    Identity::from_iccid(&format!("{ICCID}{card}")).unwrap().as_bytes().to_vec()
}

#[test]
fn a_push_wakes_its_card_and_the_funnel_shows_how_far_each_came() {
    let mut rig = Rig::new();
    let [html, counters, files] =
        ["report.html", "counters.csv", "files.csv"].map(|it| rig.path(it));
    let (load, smsc) = rig.load_with_smsc(&format!(
        "--html {} --counters {} --save-files {} --sms-delay 50ms --management-time 100ms --threads 2 \
         --threshold completed>=1,pushed>66%,status_02<1,push.p50>=49ms",
        html.display(),
        counters.display(),
        files.display()
    ));
    let mut smpp = Transceiver::bind(smsc);
    smpp.push(0, 10, &rig.push());
    assert_eq!(smpp.proof(10), (Status::COUNTER_LOW, String::new()));

    let mut push = rig.push();
    (push.identification, push.max_sdu) = (Some(vec![0xAB; 200]), Some(300));
    smpp.push(1, 11, &push);
    let link = rig.accept();
    assert_eq!((&link.identity[..], link.max_sdu), (&[0xAB; 200][..], 300));
    assert_eq!(smpp.proof(11), accepted("029000"));
    assert_eq!(
        rig.exchange(&link, 12, READ_ICCID),
        accepted(&format!("029000{}", hex::encode(iccid(1))))
    );
    smpp.push(1, 13, &rig.push());
    assert_eq!(smpp.proof(13), accepted("026f0002"), "the card has a link already");
    let start = Instant::now();
    assert_eq!(
        rig.exchange(&link, 14, "80e6020000 80e8800000 00d6850002 1234"),
        accepted("039000")
    );
    assert!(start.elapsed() >= Duration::from_millis(200));
    rig.close_and_wait(&link);
    smpp.unbind();

    let outcome = load.finish();
    let (result, page) = (outcome.result(1), fs::read_to_string(html).unwrap());
    let funnel = json!({ "cards": 3, "pushed": 2, "delivered": 2, "connected": 1, "verified": 1, "completed": 1 });
    assert_eq!(result["campaign"]["funnel"], funnel);
    assert_eq!(result["campaign"]["status_codes"], json!({ "00": 4, "02": 1 }));
    assert_eq!((&result["errors"], &result["exchanges"]), (&json!({ "status_02": 1 }), &json!(2)));
    assert_eq!(result["campaign"]["events"]["push_address_mismatch"], Value::Null);
    let verdicts: Vec<_> =
        result["thresholds"].as_array().unwrap().iter().map(|it| &it["passed"]).collect();
    assert_eq!(verdicts, [true, true, false, true]);
    assert!(page.contains("1 (33.3%)") && page.contains("02 counter too low"), "{page}");

    let [counters, files] = [counters, files].map(|path| fs::read_to_string(path).unwrap());
    assert_eq!(counters, format!("iccid,counter\n{ICCID}0,10\n{ICCID}1,14\n{ICCID}2,10\n"));
    assert_eq!(files, format!("iccid,file,contents\n{ICCID}1,2f05,1234ffffffffffffffff\n"));
    let everything = [outcome.stdout, outcome.stderr, page].concat().to_lowercase();
    assert!([KIC, KID].iter().all(|key| !everything.contains(&hex::encode(&key[..4]))));
}

#[test]
fn a_card_connects_to_the_url_whatever_its_push_names() {
    let (mut rig, decoy) = (Rig::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let (load, smsc) = rig.load_with_smsc("");
    let (mut smpp, mut push) = (Transceiver::bind(smsc), rig.push());
    push.udp_port = Some(decoy.local_addr().unwrap().port());
    smpp.push(2, 11, &push);
    let link = rig.accept();
    assert_eq!(link.identity, iccid(2));
    assert_eq!(rig.exchange(&link, 12, "00b0000001"), accepted("016986"));
    rig.close_and_wait(&link);
    smpp.unbind();
    let result = load.finish().result(1);
    assert_eq!(result["campaign"]["events"]["push_address_mismatch"], 1);
    assert_eq!(
        (&result["errors"], number(&result, "/campaign/funnel/completed")),
        (&json!({ "closed_early": 1 }), 0.0)
    );
    decoy.set_nonblocking(true).unwrap();
    assert!(decoy.recv(&mut [0]).is_err());
}

#[test]
fn a_link_that_does_not_open_is_reported_in_the_proof_of_receipt() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut rig = Rig::new();
    rig.gateway.url = format!("cattp://{}", silent.local_addr().unwrap());
    let (load, smsc) = rig.load_with_smsc("--timeout 200ms");
    let mut smpp = Transceiver::bind(smsc);
    smpp.push(0, 11, &Push::default());
    assert_eq!(smpp.proof(11), accepted("026f0002"));
    smpp.unbind();
    load.finish().assert_error("no answer from");
}

#[test]
fn without_a_push_no_card_connects() {
    let result = Rig::new().load("--smsc 127.0.0.1:0 --duration 300ms").finish().result(1);
    assert_eq!(
        (&result["errors"], number(&result, "/flows/attempted")),
        (&json!({ "no_push": 1 }), 0.0)
    );
}

#[test]
fn without_an_smsc_cards_connect_in_turn_and_start_from_their_saved_counters() {
    let mut rig = Rig::new();
    let (counters, other) = (rig.path("counters.csv"), "8949000000000000001,5\n");
    fs::write(&counters, format!("iccid,counter\n{other}{ICCID}1,50\n")).unwrap();
    let load = rig.load(&format!("--flows 1 --duration 1h --counters {}", counters.display()));
    for (card, status) in [(0, 0), (1, 2), (2, 0), (0, 2)] {
        let link = rig.accept();
        assert_eq!(link.identity, iccid(card));
        assert_eq!(rig.exchange(&link, 11, READ_ICCID).0, Status(status));
        rig.close(&link);
    }
    rig.accept();
    load.signal(Signal::INT);
    let funnel = json!({ "cards": 3, "pushed": null, "delivered": null, "connected": 3, "verified": 2, "completed": 2 });
    assert_eq!(load.finish().result(130)["campaign"]["funnel"], funnel);
    let saved = format!("iccid,counter\n{ICCID}0,11\n{ICCID}1,50\n{ICCID}2,11\n{other}");
    assert_eq!(fs::read_to_string(counters).unwrap(), saved);
}

#[test]
fn a_card_that_vanishes_leaves_its_flow_open_in_the_gateway() {
    let mut rig = Rig::new();
    let (load, smsc) = rig.load_with_smsc("--inject vanish=100%");
    let mut smpp = Transceiver::bind(smsc);
    smpp.push(0, 11, &rig.push());
    let first = rig.accept();
    rig.send(&first, 12, READ_ICCID);
    // The card refuses another push for as long as it has its link.
    assert_eq!(smpp.proof(11), accepted("029000"));
    let counter = (20..).find(|&counter| {
        smpp.push(0, counter, &rig.push());
        smpp.proof(counter) == accepted("029000")
    });
    let second = rig.accept();
    assert_eq!(rig.exchange(&second, counter.unwrap() + 1, READ_ICCID).0, Status::ACCEPTED);
    // The gateway sends the first command again meanwhile, which a card that is there would reset.
    std::thread::sleep(Duration::from_millis(1500));
    assert_eq!(rig.gateway.report().listeners[0].open, 2);
    rig.close_and_wait(&second);
    smpp.unbind();
    assert_eq!(load.finish().result(0)["campaign"]["events"]["card_vanished"], 1);
}

#[test]
fn the_card_file_is_private_and_reads_back_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let [first, second] = ["first", "second"].map(|name| folder.path().join(name));
    let write =
        |words: &str, paths: &[_]| assert_eq!(Bench::start(words, paths).finish().status, Some(0));
    write("cards --key-seed secret --card-count 20 --output", &[&first]);
    write(&format!("cards --cards {} --output", first.display()), &[&second]);
    let text = fs::read_to_string(&first).unwrap();
    assert_eq!((text.lines().count(), &text), (21, &fs::read_to_string(second).unwrap()));
    assert_eq!(fs::metadata(first).unwrap().permissions().mode() & 0o077, 0);
    let check = Bench::start("load cattp://127.0.0.1:6001 --key-seed secret --check", &[]).finish();
    assert!(
        check.stdout.contains("1000, from a seed") && !check.stdout.contains("secret"),
        "{check:?}"
    );
}

#[test]
fn settings_that_would_have_no_effect_are_refused() {
    for (flags, error) in [
        ("--smsc 127.0.0.1:0", "--cards"),
        ("--key-seed 1 --sms-rate 5", "--smsc"),
        ("--key-seed 1 --size 64", "--size: secure cards answer"),
        ("--key-seed 1 --smsc 127.0.0.1:0 --arrival-rate 5", "the pushes decide"),
        ("--key-seed 1 --inject vanish=60%,counter=60%", "more than 100%"),
        ("--key-seed 1 --inject sw-6a=1%", "sw-XXXX"),
        ("--key-seed 1 --threshold pushed>1", "needs --smsc"),
        ("--threshold completed>99%", "needs --cards"),
    ] {
        Bench::start(&format!("load cattp://127.0.0.1:6001 --check {flags}"), &[])
            .finish()
            .assert_error(error);
    }
    Bench::start("load scps://127.0.0.1:6001 --check --key-seed 1", &[])
        .finish()
        .assert_error("only cattp://");
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
#[ignore = "needs Python with smpplib, and tshark"]
fn smpplib_wakes_a_card_and_tshark_decodes_the_answers() {
    let mut rig = Rig::new();
    let (load, smsc) = rig.load_with_smsc("");
    let mut push = rig.push();
    push.identification = Some(vec![0x5A; 150]);
    let parts = user_data(11, &push.commands().unwrap());
    let addressed = parts.iter().map(|part| ("49101", part)).chain([("49109", &parts[0])]);
    let (trace, capture) = (rig.path("trace.txt"), rig.path("trace.pcap"));
    let mut client = Command::new("python3");
    client.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/secure_cards/smpp_client.py"));
    client.arg(smsc.port().to_string()).arg(&trace);
    client.args(addressed.map(|(number, part)| format!("{number}:{}", hex::encode(part))));
    let client = std::thread::spawn(move || output_of(&mut client));
    let link = rig.accept();
    assert_eq!(link.identity, [0x5A; 150]);
    assert_eq!(rig.exchange(&link, 12, READ_ICCID).0, Status::ACCEPTED);
    rig.close_and_wait(&link);
    std::fs::write(&trace, "").unwrap();

    let seen: Value = serde_json::from_str(&client.join().unwrap()).unwrap();
    assert_eq!((&seen["ids"], &seen["errors"]), (&json!(["1", "2"]), &json!([0x0B])));
    assert_eq!(
        (&seen["receipts"], &seen["proofs"][0][0]),
        (&json!([["1", 2], ["2", 2]]), &json!("49101"))
    );
    let proof = hex::decode(seen["proofs"][0][1].as_str().unwrap()).unwrap();
    assert_eq!(
        (&proof[..3], open(Bearer::Sms, 11, &proof[3..])),
        (&[2, 0x71, 0][..], accepted("029000"))
    );
    assert_eq!(number(&load.finish().result(0), "/campaign/funnel/completed"), 1.0);

    output_of(Command::new("text2pcap").args(["-T", "2775,40000"]).args([&trace, &capture]));
    let fields = "command_id command_status source_addr receipted_message_id message_state";
    let mut tshark = Command::new("tshark");
    tshark
        .args([
            "-d",
            "tcp.port==2775,smpp",
            "-Y",
            "!_ws.malformed",
            "-Tfields",
            "-Eseparator=,",
            "-r",
        ])
        .arg(capture);
    let decoded = output_of(tshark.args(fields.split(' ').map(|field| format!("-esmpp.{field}"))));
    let mut decoded: Vec<_> = decoded.lines().collect();
    decoded.sort_unstable();
    let expected = [
        "0x00000005,,49101,,",
        "0x00000005,,49101,1,2",
        "0x00000005,,49101,2,2",
        "0x80000004,0x00000000,,,",
        "0x80000004,0x00000000,,,",
        "0x80000004,0x0000000b,,,",
        "0x80000006,0x00000000,,,",
        "0x80000009,0x00000000,,,",
        "0x80000015,0x00000000,,,",
    ];
    assert_eq!(decoded, expected);
}
