//! Health and readiness, judged from the shards' reports.

use tpgate_shard::{Report, Settings};

use crate::config;
use crate::ctl_protocol::ServerStatus;
use crate::shared::Shared;

pub(crate) fn silent_shards(reports: &[Option<Report>]) -> Vec<String> {
    let silent = reports.iter().enumerate().filter(|(_, report)| report.is_none());
    silent.map(|(shard, _)| format!("shard {shard} does not answer")).collect()
}

/// The reasons why a new flow might not be served, one sentence each.
pub(crate) fn all_obstacles(shared: &Shared, reports: &[Option<Report>]) -> Vec<String> {
    let settings = shared.settings();
    [obstacles(&settings, reports), shared.carriers.obstacles(&settings)].concat()
}

/// The obstacles in the shards and the backends. The kernel may give a new flow to any shard, so each
/// shard has to be ready.
pub(crate) fn obstacles(settings: &Settings, reports: &[Option<Report>]) -> Vec<String> {
    let mut obstacles = silent_shards(reports);
    let used = config::used_backends(settings);
    for (index, backend) in settings.backends.iter().enumerate() {
        let is_down = |report: &&Report| {
            let up = report.backends.get(index).into_iter().flat_map(|it| &it.servers_up);
            !up.zip(&backend.servers).any(|(&is_up, it)| is_up && !it.draining && !it.retired)
        };
        let down = reports.iter().flatten().filter(is_down).count();
        if down > 0 && used.contains(&index) {
            let current = backend.servers.iter().filter(|it| !it.retired);
            let servers: Vec<_> = current.map(|server| server.name.as_str()).collect();
            let (name, shards, servers) = (&backend.name, reports.len(), servers.join(", "));
            obstacles.push(format!(
                "backend {name} has no server up on {down} of {shards} shards: {servers}"
            ));
        }
    }
    obstacles
}

/// The state of each backend server. One that a reload has removed is listed while it has flows.
pub(crate) fn servers(settings: &Settings, reports: &[Report]) -> Vec<ServerStatus> {
    let mut all = Vec::new();
    for (index, backend) in settings.backends.iter().enumerate() {
        for (position, server) in backend.servers.iter().enumerate() {
            let shards = || reports.iter().map(|report| report.backends.get(index));
            let flows =
                shards().filter_map(|it| it?.server_flows.get(position)).sum::<usize>() as u64;
            all.extend((flows > 0 || !server.retired).then(|| ServerStatus {
                backend: backend.name.clone(),
                server: server.name.clone(),
                up: shards().all(|it| it.and_then(|it| it.servers_up.get(position)) == Some(&true)),
                draining: server.draining || server.retired,
                backup: server.backup,
                flows,
            }));
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use tpgate_shard::BackendReport;

    use super::*;
    use crate::config::Config;

    fn report(servers_up: [bool; 2]) -> Option<Report> {
        let (mut report, mut backend) = (Report::default(), BackendReport::default());
        backend.servers_up = servers_up.into();
        report.backends = vec![backend, BackendReport::default()];
        Some(report)
    }

    #[test]
    fn every_shard_needs_one_server_of_each_used_backend() {
        let text = r#"
            listener = [{ protocol = "cattp", bind = "127.0.0.1:0", backend = "ota" }]
            backend.ota.servers = ["a:1", "b:1"]
            backend.spare.servers = ["c:1"]"#;
        let settings = Config::parse("test", text).unwrap().settings;
        assert!(obstacles(&settings, &[report([true, false]), report([false, true])]).is_empty());
        assert_eq!(
            obstacles(&settings, &[report([true, true]), None, report([false, false])]),
            ["shard 1 does not answer", "backend ota has no server up on 1 of 3 shards: a:1, b:1"]
        );
    }
}
