//! What the fuzz targets share.

mod input;
pub mod memif;
pub mod pair;
pub mod shard;

use std::path::{Path, PathBuf};
use std::{env, fs};

pub use input::{Input, push_chunk};

/// Writes a target's seeds into the folder that `TPGATE_FUZZ_SEEDS` names, if it is set.
pub fn sow(seeds: impl FnOnce() -> Vec<Vec<u8>>) {
    let Some(folder) = env::var_os("TPGATE_FUZZ_SEEDS") else { return };
    for (number, seed) in seeds().iter().enumerate() {
        let file = Path::new(&folder).join(format!("seed-{number}"));
        fs::write(file, seed).expect("the seeds' folder takes files");
    }
}

/// The contents of the files with this extension in a folder of the repository.
pub fn files_in(folder: &str, extension: &str) -> Vec<String> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder);
    let paths = folder.read_dir().expect("a folder").flatten().map(|entry| entry.path());
    let mut paths: Vec<_> = paths.filter(|it| it.extension() == Some(extension.as_ref())).collect();
    paths.sort();
    paths.iter().map(|path| fs::read_to_string(path).expect("a text file")).collect()
}

/// Puts the Internet checksum of `covered` and `pseudo_header` at `at`, if that is within it.
pub fn set_checksum(covered: &mut [u8], at: usize, pseudo_header: u16) {
    if covered.len() >= at + 2 {
        covered[at..at + 2].fill(0);
        let sum = tpgate_checksum::transport(pseudo_header, covered);
        covered[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    }
}

/// Writes a file into a folder that is this process's alone, for parsers that take a path.
pub fn scratch(name: &str, contents: &[u8]) -> PathBuf {
    let folder = env::temp_dir().join(format!("tpgate-fuzz-{}", std::process::id()));
    let file = folder.join(name);
    // A file that is overwritten in place is flushed to the disk.
    let _ = fs::remove_file(&file);
    fs::create_dir_all(folder).and_then(|()| fs::write(&file, contents)).expect("a scratch file");
    file
}

/// Whether `key` in this TOML might name a file outside the scratch folder.
pub fn may_stray(toml: &[u8], key: &str) -> bool {
    let text = String::from_utf8_lossy(toml).replace('\0', "");
    let has_key = text.contains(key) || ["\\u", "\\U", "\\x"].iter().any(|it| text.contains(it));
    has_key && text.contains(['/', '\\'])
}

/// JSON that parses is written as one line, which parses to the same.
pub fn reread<T: serde::Serialize + serde::de::DeserializeOwned>(line: &[u8]) -> Option<T> {
    let write = |message: &T| serde_json::to_string(message).unwrap();
    let written = write(&serde_json::from_slice(line).ok()?);
    let again = serde_json::from_str(&written).unwrap();
    assert!(!written.contains('\n') && write(&again) == written);
    Some(again)
}
