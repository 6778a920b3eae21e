//! The file of flow records, when it is rotated and when it cannot grow.

use std::fs;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::site::{Site, process};
use crate::support::{Signal, wait_for};

#[track_caller]
fn wait_for_len(site: &Site, above: u64) -> u64 {
    let len = || fs::metadata(site.path("flows")).ok().map(|file| file.len());
    wait_for("a record", || len().filter(|&len| len > above))
}

#[test]
fn sigusr1_opens_the_file_again_in_every_process() {
    let site = Site::start();
    let old_flow = site.card(1);
    let pid = site.upgrade();
    fs::rename(site.path("flows"), site.path("rotated")).unwrap();
    rustix::process::kill_process(process(pid), Signal::USR1).unwrap();
    let reopened = || site.gateway.logs().iter().filter(|it| it.contains("reopened")).count();
    wait_for("both processes", || (reopened() == 2).then_some(()));
    // A shard that has answered has the new file.
    site.status();
    site.card(2).close(0);
    let len = wait_for_len(&site, 0);
    old_flow.close(0);
    wait_for_len(&site, len);
    assert_eq!(site.recorded("flows"), ["02", "01"]);
    assert!(site.recorded("rotated").is_empty());
}

#[test]
fn a_record_that_does_not_fit_is_taken_back_and_logged() {
    let site = Site::start();
    let limit_size = |current| {
        let limit = Rlimit { current, maximum: None };
        prlimit(Some(process(site.gateway.pid())), Resource::Fsize, limit).unwrap();
    };
    site.card(1).close(0);
    let len = wait_for_len(&site, 0);
    limit_size(Some(len + 100));
    [2, 3].into_iter().for_each(|number| site.card(number).close(0));
    site.gateway.wait_for_metric("tpgate_log_lines_dropped_total", &[], 2);
    assert_eq!(site.recorded("flows"), ["01"]);

    limit_size(None);
    site.card(4).close(0);
    assert!(site.gateway.wait_for_log("written again").contains("lost=2"));
    assert_eq!(site.recorded("flows"), ["01", "04"]);
    assert_eq!(site.gateway.logs().iter().filter(|it| it.contains("being lost")).count(), 1);
}

#[test]
fn a_line_that_a_crash_has_torn_spoils_no_other() {
    let site = Site::start();
    fs::write(site.path("flows"), "{\"flow").unwrap();
    site.ctl("reload");
    site.status();
    site.card(1).close(0);
    wait_for_len(&site, 10);
    assert!(fs::read_to_string(site.path("flows")).unwrap().starts_with("{\"flow\n{\"flow\":"));
}
