//! The conformance tables in the manual name only tests that exist.

use std::fs;
use std::path::Path;

fn sources(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => {
            entries.map(|entry| sources(&entry.expect("a readable directory").path())).collect()
        }
        Err(_) => fs::read_to_string(path).expect("a readable file"),
    }
}

/// In each table of `page` under `heading`, the last two columns are the support and its tests. A
/// row has tests unless its support begins with N.
fn check(page: &str, heading: &str, tests: &[&str]) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let tests: String = tests.iter().map(|path| sources(&root.join(path))).collect();
    let page = sources(&root.join(page));
    let rows: Vec<&str> = (page.split(heading).skip(1))
        .flat_map(|table| table.lines().skip(2).take_while(|row| row.starts_with('|')))
        .collect();
    assert!(!rows.is_empty());
    for row in rows {
        let cells: Vec<&str> = row.rsplit('|').map(str::trim).collect();
        let (support, names) = (cells[2], cells[1]);
        assert_eq!(support.starts_with('N'), names.is_empty(), "{row}");
        for name in names.split('`').skip(1).step_by(2) {
            assert!(tests.contains(&format!("fn {name}(")), "there is no test {name}");
        }
    }
}

#[test]
fn every_supported_clause_of_cattp_names_tests_that_exist() {
    let tests =
        ["engine/transport/src/cattp/tests", "gateway/tests/relay", "gateway/tests/wire.rs"];
    check("docs/conformance/cattp.md", "| Clause | Supported | Test |", &tests);
}

#[test]
fn every_supported_clause_of_cotp_names_tests_that_exist() {
    check(
        "docs/conformance/cotp.md",
        "| Clause | Supported | Test |",
        &["engine/transport/src/cotp/tests"],
    );
}

#[test]
fn every_supported_item_of_the_scps_pics_names_tests_that_exist() {
    let tests = ["engine/transport/src/scps/tests", "engine/sim/tests/scps", "gateway/tests/scps"];
    check(
        "docs/conformance/scps.md",
        "| Item | Feature | Clause | Status | Support | Test |",
        &tests,
    );
}

#[test]
fn every_supported_clause_of_efcp_names_tests_that_exist() {
    let tests =
        ["engine/transport/src/efcp/tests", "engine/transport/examples", "engine/sim/tests/efcp"];
    check("docs/conformance/efcp.md", "| Clause | Rests on | Supported | Test |", &tests);
}
