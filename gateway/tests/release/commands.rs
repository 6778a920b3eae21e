//! Every command, flag and listed value of the release is still there.

use std::collections::BTreeSet;

use crate::fields::assert_kept;
use crate::programs::{BOTH, Build, output};

/// What `-h` shows of `command` and of the commands below it, as in `tpgate run --config <>`.
fn vocabulary(build: Build, command: &str) -> BTreeSet<String> {
    let help = output(&mut build.command(&format!("{command} -h")));
    let (mut found, mut heading, mut subject) = (BTreeSet::from([command.to_owned()]), "", "");
    for line in help.lines().filter(|line| !line.trim().is_empty()) {
        let text = line.trim_start();
        // An entry's help follows two spaces, or has further lines that are indented more deeply.
        let entry = text.split("  ").next().unwrap();
        match line.len() - text.len() {
            0 => heading = line,
            2 if heading == "Commands:" && entry != "help" => {
                found.extend(vocabulary(build, &format!("{command} {entry}")));
            }
            2 | 6 if entry.starts_with('-') => {
                let value = if entry.contains('<') { " <>" } else { "" };
                for flag in entry.split([' ', ',']).filter(|word| word.starts_with('-')) {
                    subject = flag;
                    found.insert(format!("{command} {flag}{value}"));
                }
            }
            2 => subject = "",
            _ => {}
        }
        for label in ["[possible values: ", "[aliases: "] {
            let list = text.split_once(label).and_then(|(_, rest)| rest.split(']').next());
            let words = list.into_iter().flat_map(|list| list.split(", "));
            found.extend(words.map(|word| format!("{command} {subject} takes {word}")));
        }
    }
    found
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn the_gateway_has_the_releases_commands_and_flags() {
    assert_kept(BOTH.map(|build| vocabulary(build, "tpgate")), "tpgate ctl flows --limit <>");
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn the_load_tester_has_the_releases_commands_and_flags() {
    let sample = "tpgate-bench load --pacing takes poisson";
    assert_kept(BOTH.map(|build| vocabulary(build, "tpgate-bench")), sample);
}
