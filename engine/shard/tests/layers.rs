//! Imports between the crate's modules point one way.

use std::fs;
use std::path::{Path, PathBuf};

/// The Rust files of a module, which is a folder or one file.
fn files(module: &Path) -> Vec<PathBuf> {
    match fs::read_dir(module) {
        Ok(entries) => entries.flatten().flat_map(|entry| files(&entry.path())).collect(),
        Err(_) => vec![module.with_extension("rs")],
    }
}

#[test]
fn a_module_imports_only_from_lower_layers() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let root = fs::read_to_string(source.join("lib.rs")).unwrap();
    let mut lower = Vec::new();
    for paragraph in root.split("\n\n") {
        let modules = paragraph.lines().filter_map(|it| it.strip_prefix("mod ")?.strip_suffix(';'));
        for module in modules.clone() {
            for file in files(&source.join(module)) {
                let text = fs::read_to_string(&file).unwrap();
                for import in text.lines().filter_map(|it| it.split_once("use crate::")) {
                    let name = import.1.split([':', ';']).next().unwrap();
                    assert!(name == module || lower.contains(&name), "{file:?} imports {name}");
                }
            }
        }
        lower.extend(modules);
    }
    assert!(lower.contains(&"shard"), "lib.rs does not list the modules as this test expects");
}
