//! The configuration file, from its bytes to what `tpgate check` prints.

#![no_main]

use std::io;

use libfuzzer_sys::fuzz_target;
use tpgate::internals::{Config, describe};
use tpgate_fuzz::{files_in, may_stray, scratch, sow};

fn run(input: &[u8]) {
    if may_stray(input, "tls") {
        return;
    }
    let file = scratch("tpgate.toml", input);
    match Config::load(&file) {
        Ok(config) => describe(&file, &config, &mut io::sink()).unwrap(),
        Err(error) => assert!(error.to_string().contains("remedy: ")),
    }
}

/// The manuals' examples, and for each section a file that spells out its defaults.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = files_in("gateway", "toml");
    for manual in files_in("docs", "md") {
        let blocks = manual.split("```toml\n").skip(1).filter_map(|it| it.split("```").next());
        seeds.extend(blocks.map(str::to_owned));
        seeds.extend(manual.split("\n## ").filter_map(section_with_defaults));
    }
    let utf16 = include_str!("../../packaging/tpgate.toml").encode_utf16();
    let utf16 = utf16.flat_map(u16::to_le_bytes).collect();
    seeds.into_iter().map(String::into_bytes).chain([utf16]).collect()
}

fn section_with_defaults(chapter: &str) -> Option<String> {
    let header = chapter.strip_prefix('`')?.split('`').next().filter(|it| it.starts_with('['))?;
    let setting = |row: &str| {
        let (key, rest) = row.strip_prefix("| `")?.split_once("` | `")?;
        Some(format!("{key} = {}\n", rest.split('`').next()?))
    };
    let settings: String = chapter.lines().filter_map(setting).collect();
    let protocol = ["scps", "cotp", "efcp"].into_iter().find(|name| header.contains(name));
    Some(format!(
        "[backend.b]\nservers = '127.0.0.1:7000'\n\
         [[listener]]\nprotocol = '{}'\nbind = '127.0.0.1:6001'\nbackend = 'b'\n{header}\n{settings}",
        protocol.unwrap_or("cattp")
    ))
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
