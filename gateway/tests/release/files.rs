//! Files that the release read or wrote still open, and nothing in them is passed over.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use crate::fields::{assert_kept, fields};
use crate::programs::{BOTH, Build, in_release, output};
use crate::site::Site;

const CHECK_SCENARIO: &str = "tpgate-bench load cattp://127.0.0.1:6001 --check --scenario";

fn files_below(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let below = |path: PathBuf| match path.is_dir() {
        true => files_below(&path, extension),
        false => Vec::from_iter(path.extension().is_some_and(|it| it == extension).then_some(path)),
    };
    paths.flat_map(below).collect()
}

/// The release's TOML files, those beside this test, and each TOML example in the release's manuals.
fn toml_files(scratch: &TempDir) -> Vec<PathBuf> {
    let source = in_release("source");
    let pages = files_below(&source, "md").into_iter().map(|it| fs::read_to_string(it).unwrap());
    for (page, text) in pages.enumerate() {
        for (block, rest) in text.split("```toml\n").skip(1).enumerate() {
            let path = scratch.path().join(format!("{page}-{block}.toml"));
            fs::write(path, rest.split("```").next().unwrap()).unwrap();
        }
    }
    let own = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/release/scenarios");
    [&source, scratch.path(), &own].iter().flat_map(|it| files_below(it, "toml")).collect()
}

fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split([' ', ',', ';']).filter(|word| !word.is_empty())
}

/// If the release's `command` takes the file, this tree's has to take it too, and to say all that
/// the release says of it. It may add lines, and words within a line. Gives the release's account.
#[track_caller]
fn understood_alike(command: &str, file: &Path) -> Option<String> {
    let release = Build::Release.command(command).arg(file).output().unwrap();
    let expected = release.status.success().then(|| String::from_utf8(release.stdout).unwrap())?;
    let account = output(Build::ThisTree.command(command).arg(file));
    for line in expected.lines() {
        let is_within = |longer: &str| {
            let mut rest = words(longer);
            words(line).all(|word| rest.any(|it| it == word))
        };
        assert!(account.lines().any(is_within), "{}: no {line:?} in\n{account}", file.display());
    }
    Some(expected)
}

/// The release has to have taken the files with these `names`, so that none is skipped unnoticed.
#[track_caller]
fn assert_toml_files_open(commands: &[&str], names: &[&str]) {
    let scratch = TempDir::new().unwrap();
    let mut files = toml_files(&scratch);
    files.retain(|file| commands.iter().filter_map(|it| understood_alike(it, file)).count() > 0);
    for name in names {
        assert!(files.iter().any(|file| file.ends_with(name)), "no {name} among {files:#?}");
    }
    assert!(files.iter().any(|file| file.starts_with(&scratch)), "no example from the manuals");
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn configurations_mean_what_they_did() {
    let names =
        ["every_key.toml", "further_keys.toml", "tpgate.example.toml", "packaging/tpgate.toml"];
    assert_toml_files_open(&["tpgate check --config"], &names);
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn scenarios_mean_what_they_did() {
    let names = [
        "applet-download.toml",
        "million-idle-cards.toml",
        "ota-campaign.toml",
        "satellite-bulk-transfer.toml",
        "closed-loop.toml",
        "open-loop.toml",
    ];
    assert_toml_files_open(&[CHECK_SCENARIO, &CHECK_SCENARIO.replace("cattp", "scps")], &names);
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn card_lists_give_the_same_cards() {
    let plain = fs::read_to_string(in_release("source/bench/scenarios/cards.csv")).unwrap();
    let iccids: Vec<_> = plain.lines().skip(1).map(|row| row.split(',').next().unwrap()).collect();
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let rows = |row: fn(&&str) -> String| iccids.iter().map(row).collect::<String>();
    let lists: [Vec<u8>; 5] = [
        plain.clone().into(),
        iccids.join("\n").into(),
        utf16(format!("\u{feff}{}", plain.replace(',', "\t").replace('\n', "\r\n"))),
        format!("\u{feff}Stock\n\nBatch;SIM ICCID\n{}", rows(|it| format!("1;{it}\n\n"))).into(),
        rows(|it| format!("meter|\"{it}\"\r\n")).into(),
    ];
    let expected = format!("{}, from {} to {}", iccids.len(), iccids[0], iccids[iccids.len() - 1]);
    let scratch = TempDir::new().unwrap();
    let (file, command) =
        (scratch.path().join("cards.csv"), CHECK_SCENARIO.replace("scenario", "iccids"));
    for list in lists {
        fs::write(&file, list).unwrap();
        let account = understood_alike(&command, &file).unwrap();
        assert!(account.contains(&expected), "{account}");
    }
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn results_keep_their_fields_and_open_in_either_build() {
    let site = Site::start(Build::ThisTree, "epoll");
    let flags =
        "--flows 5 --repeat 3 --rate 200 --duration 1s --duplicate 50% --threshold errors<1";
    let [old, new] = BOTH.map(|build| output(&mut site.load(build, "cards", flags)));
    let fields_of = |text: &String| {
        let mut found = fields([&serde_json::from_str::<Value>(text).unwrap()]);
        // Whether these have any entry depends on the run.
        found.retain(|it| !it.contains("/limits[]") && !it.contains("/packets_discarded/"));
        found
    };
    assert_kept([&old, &new].map(fields_of), "/intervals[]/latency_us/p99: fraction");

    let page = |build: Build, result: &str| {
        fs::write(site.path("result.json"), result).unwrap();
        let mut report = build.command("tpgate-bench report result.json --output report.html");
        output(report.current_dir(site.path("")));
        fs::read_to_string(site.path("report.html")).unwrap()
    };
    // A field that a reader passes over would show as a zero, or as nothing.
    let cells = |page: String| -> BTreeSet<String> {
        page.split("<td").skip(1).map(|it| it.split(['>', '<']).nth(1).unwrap().into()).collect()
    };
    let exchanges = serde_json::from_str::<Value>(&old).unwrap()["exchanges"].to_string();
    assert_kept(BOTH.map(|build| cells(page(build, &old))), &exchanges);
    assert!(cells(page(Build::Release, &new)).contains(&exchanges));
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn flow_records_keep_their_fields_and_their_meaning() {
    let [old, new] = BOTH.map(|build| {
        let site = Site::start(build, "epoll");
        let one_session = "--arrival-rate 1 --duration 1s --repeat 3 --size 100";
        output(&mut site.load(Build::Release, "cards", one_session));
        site.records(1).remove(0)
    });
    for key in ["listener", "protocol", "identity", "source", "backend", "state", "reason"] {
        assert_eq!(old[key], new[key], "{key}");
    }
    assert_eq!([&old["bytes_from_peer"], &new["bytes_from_peer"]], [300, 300]);
    assert_kept([fields([&old]), fields([&new])], "/round_trip_us: integer");
}
