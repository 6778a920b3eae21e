//! The conformance table names only tests that exist.

use std::fs;
use std::path::Path;

fn sources(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

#[test]
fn every_supported_clause_names_tests_that_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let tests =
        ["engine/transport/src/cattp/tests", "gateway/tests/relay", "gateway/tests/wire.rs"];
    let tests = tests.map(|path| sources(&root.join(path))).concat();
    let page = sources(&root.join("docs/cattp.md"));
    let (_, table) = page.split_once("| Clause | Supported | Test |\n").unwrap();
    let rows: Vec<&str> = table.lines().skip(1).take_while(|row| row.starts_with('|')).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let cells: Vec<&str> = row.split('|').map(str::trim).collect();
        assert_eq!(cells[2].starts_with("No"), cells[3].is_empty(), "{row}");
        for name in cells[3].split('`').skip(1).step_by(2) {
            assert!(tests.contains(&format!("fn {name}(")), "there is no test {name}");
        }
    }
}
