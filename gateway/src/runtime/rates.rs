//! The rates of SCPS-TP routes across a reload or an upgrade.
//!
//! A rate that `ctl` has set stays until the file gives the route another one. That one then holds for
//! the running flows too.

use std::collections::HashMap;

use tpgate_shard::Settings;
use tracing::{info, warn};

use super::Gateway;
use crate::channel::RouteRate;
use crate::ctl_protocol::{Rate, Request, Signal};
use crate::shared::routes;

/// The rates in the file, by listener and route. A running route's own settings may be those of an
/// earlier file.
fn configured(file: &Settings) -> HashMap<(&str, &str), Option<u64>> {
    let mut rates = HashMap::new();
    for (listener, route) in routes(file) {
        rates.entry((listener, route.settings().name.as_str())).or_insert(route.settings().rate);
    }
    rates
}

/// Gives each running route its rate, and returns the names of those for which the file has a new one.
pub(super) fn carry_over(
    former: &[RouteRate],
    file: &Settings,
    running: &Settings,
) -> Vec<(String, Option<u64>)> {
    let (mut changes, configured) = (Vec::new(), configured(file));
    // The first of each name, on its listener and on any.
    let (mut on_listener, mut anywhere) = (HashMap::new(), HashMap::new());
    for it in former {
        on_listener.entry((it.listener.as_str(), it.route.as_str())).or_insert(it);
        anywhere.entry(&it.route).or_insert(it);
    }
    for (listener, route) in routes(running) {
        let name = &route.settings().name;
        let Some(&rate) = configured.get(&(listener, name.as_str())) else { continue };
        let before = on_listener.get(&(listener, name.as_str())).or(anywhere.get(name));
        let kept = before.filter(|it| it.configured == rate);
        // A route that has changed to rate control refuses to go on without a rate.
        if kept.is_none_or(|kept| route.set_rate(kept.current).is_err()) {
            let _ = route.set_rate(rate);
            changes.extend(before.map(|_| (name.clone(), rate)));
        }
    }
    changes.dedup();
    changes
}

impl Gateway {
    pub(super) fn route_rates(&self) -> Vec<RouteRate> {
        let (running, configured) = (self.shared.settings(), configured(&self.config.settings));
        let rates = routes(&running).filter_map(|(listener, it)| {
            let route = it.settings().name.clone();
            let configured = *configured.get(&(listener, it.settings().name.as_str()))?;
            Some(RouteRate { listener: listener.into(), route, configured, current: it.rate() })
        });
        rates.collect()
    }

    /// Passes new rates on to the flows on routes that a reload has replaced, and in older processes.
    pub(super) fn spread_rates(&self, changes: Vec<(String, Option<u64>)>) {
        for (name, rate) in changes {
            info!(route = name, rate, "the route has a new rate");
            for route in self.shared.former_routes().iter().filter(|it| it.settings().name == name)
            {
                // Flows under rate control keep their rate if the new one is none.
                let _ = route.set_rate(rate);
            }
            let request =
                Request::Route { name, signal: Signal::Rate, rate: Some(Rate(rate.unwrap_or(0))) };
            if let Some(Err(error)) = self.shared.predecessor.get().map(|it| it.reply_to(&request))
            {
                warn!("{error:#}, so its flows keep their rate");
            }
        }
    }
}
