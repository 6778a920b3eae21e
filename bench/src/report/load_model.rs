//! Captions that depend on how a run was driven.

use crate::result::RunResult;

/// Results of every release describe their load in these words.
fn load_has(run: &RunResult, words: &str) -> bool {
    run.settings.get("load").is_some_and(|load| load.contains(words))
}

/// What the run's rate counts, and so its search.
pub(super) fn rate_unit(run: &RunResult) -> &'static str {
    if load_has(run, "sessions a second") { "sessions a second" } else { "exchanges a second" }
}

/// What the run's latency measures.
pub(super) fn latency(run: &RunResult) -> &'static str {
    if run.campaign.is_some() {
        "From the handshake or a card's response to the platform's next command."
    } else if load_has(run, "exchanges a second") {
        "From when a request was due to the end of its reply."
    } else if load_has(run, "sessions a second") {
        "From sending a request to the end of its reply. A wait for a free flow shows only in the \
         time of the session."
    } else {
        "From sending a request to the end of its reply."
    }
}

/// The caption, if all runs have the same.
pub(super) fn common(
    runs: &[RunResult],
    caption: fn(&RunResult) -> &'static str,
) -> Option<&'static str> {
    runs.first().map(caption).filter(|&first| runs.iter().all(|run| caption(run) == first))
}
