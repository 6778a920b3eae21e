//! Merges a reload's settings into the running ones.
//!
//! Flows refer to listeners, backends and servers by position. So each keeps its position, and one
//! that the file no longer has is only marked as retired.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tpgate_shard::{BackendSettings, ListenerSettings, ProtocolSettings, Settings};
use tpgate_transport::scps::Route;

/// `positions` has each new listener's position: that of a running listener, or the next free one.
pub(super) fn merge(running: &Settings, new: Settings, positions: &[usize]) -> Settings {
    let mut merged = running.clone();
    merged.limits = new.limits;
    merged.listeners.iter_mut().for_each(|listener| listener.retired = true);
    let servers = merged.backends.iter_mut().flat_map(|it| &mut it.servers);
    servers.for_each(|server| server.retired = true);
    let backends: Vec<_> =
        new.backends.into_iter().map(|it| place_backend(it, &mut merged.backends)).collect();
    let mut placed = Placed::default();
    for (mut listener, &position) in new.listeners.into_iter().zip(positions) {
        let routes = listener.routes.iter_mut().map(|route| &mut route.backend);
        let outbound = listener.outbound.iter_mut().map(|it| &mut it.backend);
        let transparent = listener.transparent.iter_mut().map(|it| &mut it.backend);
        routes
            .chain(&mut listener.backend)
            .chain(outbound)
            .chain(transparent)
            .for_each(|backend| *backend = backends[*backend]);
        keep_routes(&mut listener, running.listeners.get(position), &mut placed);
        match merged.listeners.get_mut(position) {
            Some(place) => *place = listener,
            None => merged.listeners.push(listener),
        }
    }
    for (position, listener) in merged.listeners.iter_mut().enumerate().filter(|(_, it)| it.retired)
    {
        mark_retired_name(&mut listener.name, position);
    }
    for (position, backend) in merged.backends.iter_mut().enumerate() {
        if !backends.contains(&position) {
            mark_retired_name(&mut backend.name, position);
        }
    }
    merged
}

/// A retired name may be given to something new, and metrics have to tell the two apart.
fn mark_retired_name(name: &mut String, position: usize) {
    let suffix = format!("~{position}");
    if !name.ends_with(&suffix) {
        name.push_str(&suffix);
    }
}

/// Returns the backend's position. Open connections cannot change their mode or begin TLS, so a backend
/// with such a change gets a new position.
fn place_backend(mut new: BackendSettings, all: &mut Vec<BackendSettings>) -> usize {
    let is_same = |old: &BackendSettings| {
        let kind = |it: &BackendSettings| (it.tls.is_some(), it.servers.is_empty());
        old.name == new.name && old.mode.can_become(&new.mode) && kind(old) == kind(&new)
    };
    let Some(position) = all.iter().position(is_same) else {
        let namesakes = all.iter().filter(|old| old.name == new.name).flat_map(|old| &old.servers);
        for old in namesakes.filter(|server| server.draining) {
            new.servers.iter_mut().for_each(|server| server.draining |= server.name == old.name);
        }
        all.push(new);
        return all.len() - 1;
    };
    let mut servers = std::mem::take(&mut all[position].servers);
    for server in std::mem::take(&mut new.servers) {
        match servers.iter_mut().find(|old| old.name == server.name) {
            Some(old) => {
                (old.weight, old.backup, old.retired) = (server.weight, server.backup, false);
            }
            None => servers.push(server),
        }
    }
    servers.iter_mut().for_each(|server| server.draining &= !server.retired);
    new.servers = servers;
    all[position] = new;
    position
}

/// The SCPS-TP routes that have been dealt with, by their addresses in memory.
#[derive(Default)]
struct Placed {
    /// Each new route, which is held so that its address stays its own, and the one that takes its place.
    replacements: HashMap<*const Route, (Arc<Route>, Arc<Route>)>,
    taken: HashSet<*const Route>,
}

/// Reuses each SCPS-TP route that is unchanged but for its rate, so that old and new flows share it. A
/// changed route inherits an outage that was signalled under its name.
fn keep_routes(new: &mut ListenerSettings, old: Option<&ListenerSettings>, placed: &mut Placed) {
    let ProtocolSettings::Scps(new) = &mut new.protocol else { return };
    let old: Vec<_> = match old.map(|it| &it.protocol) {
        Some(ProtocolSettings::Scps(old)) => old.all_routes().collect(),
        _ => Vec::new(),
    };
    // No two routes of a listener have the same prefix.
    let prefix = |route: &Route| route.settings().prefix.map(|it| (it.address, it.len));
    let by_prefix: HashMap<_, _> = old.iter().map(|&it| (prefix(it), it)).collect();
    let out: HashSet<_> =
        old.iter().filter(|it| !it.is_available()).map(|it| &it.settings().name).collect();
    for route in new.routes.iter_mut().chain([&mut new.default_route]) {
        if let Some((_, shared)) = placed.replacements.get(&Arc::as_ptr(route)) {
            route.clone_from(shared);
            continue;
        }
        let is_same = |it: &&Arc<Route>| {
            let mut settings = it.settings().clone();
            settings.rate = route.settings().rate;
            // Two listeners that have shared a route may have one each now.
            settings == *route.settings() && !placed.taken.contains(&Arc::as_ptr(it))
        };
        let kept =
            Arc::clone(by_prefix.get(&prefix(route)).copied().filter(is_same).unwrap_or(route));
        if out.contains(&kept.settings().name) && kept.is_available() {
            kept.set_available(false);
        }
        placed.taken.insert(Arc::as_ptr(&kept));
        let replaced = std::mem::replace(route, kept.clone());
        placed.replacements.insert(Arc::as_ptr(&replaced), (replaced, kept));
    }
}

/// The running settings with the servers that `merged` adds, so that those connect before they are
/// needed.
pub(super) fn prepare(running: &Settings, merged: &Settings) -> Settings {
    let mut prepared = running.clone();
    prepared.backends.extend_from_slice(&merged.backends[running.backends.len()..]);
    for (backend, merged) in prepared.backends.iter_mut().zip(&merged.backends) {
        backend.tls.clone_from(&merged.tls);
        backend.servers.extend_from_slice(&merged.servers[backend.servers.len()..]);
        let servers = backend.servers.iter_mut().zip(&merged.servers);
        servers.for_each(|(server, merged)| server.retired &= merged.retired);
    }
    prepared
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn settings(backends: &str) -> Settings {
        let listener = r#"listener = [{ protocol = "scps", bind = "127.0.0.1:1", backend = "a" }]"#;
        Config::parse("test", &format!("{listener}\n{backends}")).unwrap().settings
    }

    fn servers(settings: &Settings) -> Vec<String> {
        let all = settings
            .backends
            .iter()
            .flat_map(|it| it.servers.iter().map(move |server| (it, server)));
        let state = |retired, draining| {
            if retired {
                " retired"
            } else if draining {
                " draining"
            } else {
                ""
            }
        };
        all.map(|(it, server)| {
            format!("{} {}{}", it.name, server.name, state(server.retired, server.draining))
        })
        .collect()
    }

    #[test]
    fn only_the_routes_that_have_changed_are_replaced() {
        let with_mtu = |mtu: u16| {
            let route = |it| {
                format!(
                    "[[listener.scps.route]]\nprefix = '10.0.{it}.0/24'\nmtu = {}\n",
                    if it == 7 { mtu } else { 1000 }
                )
            };
            let routes: String = (0..200).map(route).collect();
            let listener = "[[listener]]\nprotocol = 'scps'\nbind = '127.0.0.1:1'\nbackend = 'a'";
            let text = format!("backend.a.servers = ['x:1']\n{listener}\n{routes}");
            Config::parse("test", &text).unwrap().settings
        };
        let running = with_mtu(1000);
        let merged = merge(&running, with_mtu(900), &[0]);
        let pairs = crate::shared::routes(&running).zip(crate::shared::routes(&merged));
        let replaced = pairs.filter(|((_, old), (_, new))| !Arc::ptr_eq(old, new));
        assert_eq!(
            Vec::from_iter(replaced.map(|(_, (_, new))| &new.settings().name)),
            ["10.0.7.0/24"]
        );
    }

    #[test]
    fn servers_keep_their_places_and_their_state() {
        let mut running = settings(r#"backend.a.servers = ["x:1", "y:1"]"#);
        running.backends[0].servers[1].draining = true;
        let new = settings("backend.b.servers = [\"w:1\"]\nbackend.a.servers = [\"z:1\", \"y:1\"]");
        let merged = merge(&running, new, &[0]);
        assert_eq!(servers(&merged), ["a x:1 retired", "a y:1 draining", "a z:1", "b w:1"]);
        assert_eq!(
            servers(&prepare(&running, &merged)),
            ["a x:1", "a y:1 draining", "a z:1", "b w:1"]
        );
        assert_eq!(merged.listeners[0].backend, Some(0));
        let route = |settings| Arc::as_ptr(crate::shared::routes(settings).next().unwrap().1);
        assert_eq!(route(&merged), route(&running));
    }

    #[test]
    fn a_new_mode_or_address_starts_anew_under_the_old_name() {
        let running = settings(r#"backend.a.servers = ["x:1"]"#);
        let merged =
            merge(&running, settings(r#"backend.a = { servers = ["x:1"], mode = "mux" }"#), &[1]);
        assert_eq!(servers(&merged), ["a~0 x:1 retired", "a x:1"]);
        let listeners: Vec<_> =
            merged.listeners.iter().map(|it| (&*it.name, it.retired, it.backend)).collect();
        assert_eq!(listeners, [("scps-1~0", true, Some(0)), ("scps-1", false, Some(1))]);
    }
}
