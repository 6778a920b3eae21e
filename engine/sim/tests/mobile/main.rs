//! Sessions over simulated mobile networks. `docs/mobile-networks.md` has the method and the figures.

mod cards;
mod fleet;
mod other_protocols;

/// The value below which that share of `values` lies.
fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}
