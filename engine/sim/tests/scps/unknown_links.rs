//! Links of which the sender is told nothing. `--nocapture` shows the figures.

use fastrand::Rng;
use tpgate_sim::for_each_seed;
use tpgate_transport::scps::{Congestion, Loss, Preset, RouteSettings, Snack};

use crate::rig::{BULK, Path, Rig, Swing, Task};

/// The data in a full link of the kernel's packets, which no congestion control can beat.
const KERNEL_BEST: f64 = 1448.0 / 1500.0;
const MEGABYTE: u64 = 1_000_000;

fn rig(path: &Path, rng: &mut Rng) -> Rig {
    Rig::new(path, &RouteSettings::default(), rng)
}

/// The share of one download, as a part of the best that the kernel could get on the path.
fn against_kernel(path: &Path, route: &RouteSettings, rng: &mut Rng) -> f64 {
    let (from, until) = match (path.swing, path.rtt > 0.1) {
        (Swing::None, false) => (3.0, 13.0),
        (Swing::None, true) => (12.0, 32.0),
        _ => (20.0, 60.0),
    };
    let rig = Rig::new(path, route, rng).with(BULK, 0.0).until(until);
    let ratio = rig.share(0, from, until) / (KERNEL_BEST * (1.0 - path.loss));
    let (overflow, repeats) = (100.0 * rig.overflow(), rig.clients[0].retransmissions);
    println!(
        "{ratio:.3} of the kernel's best, {overflow:.1}% overflowed, {repeats} repeats: {path:?}"
    );
    ratio
}

fn assert_at_least(least: f64, route: &RouteSettings, paths: &[Path]) {
    for_each_seed(1, |rng| {
        let ratios: Vec<_> = paths.iter().map(|path| against_kernel(path, route, rng)).collect();
        assert!(ratios.iter().all(|&ratio| ratio >= least), "{ratios:.3?}");
    });
}

/// At 600 ms and 5% loss this is 17.4 of 20 Mbit/s, where the kernel's BBR makes 15.6.
fn assert_as_fast_as_the_kernel(paths: &[Path]) {
    assert_at_least(0.95, &RouteSettings::default(), paths);
}

fn with_losses(mbit: u32, rtt: u32) -> [Path; 3] {
    [0.0, 0.01, 0.05].map(|loss| Path { loss, ..Path::new(mbit, rtt) })
}

fn reordering() -> Path {
    Path { jitter: 0.002, reorders: true, ..Path::new(20, 66) }
}

#[test]
fn slow_links_are_filled_at_any_delay_and_loss() {
    let cells = [(2, 40), (2, 600), (20, 40), (20, 600)];
    assert_as_fast_as_the_kernel(cells.map(|(mbit, rtt)| with_losses(mbit, rtt)).as_flattened());
}

#[test]
fn so_is_a_fast_short_link() {
    assert_as_fast_as_the_kernel(&with_losses(100, 40));
}

#[test]
fn so_is_a_fast_long_link() {
    assert_as_fast_as_the_kernel(&with_losses(100, 600));
}

#[test]
fn jitter_and_reordering_cost_nothing() {
    assert_as_fast_as_the_kernel(&[
        reordering(),
        Path { loss: 0.01, ..reordering() },
        Path { jitter: 0.01, ..Path::new(20, 40) },
        Path { jitter: 0.03, ..Path::new(20, 600) },
        Path { jitter: 0.01, reorders: true, ..Path::new(20, 600) },
    ]);
}

#[test]
fn a_rate_that_swings_is_followed() {
    let swinging = |swing| [40, 600].map(|rtt| Path { swing, ..Path::new(25, rtt) });
    assert_as_fast_as_the_kernel([Swing::Smooth, Swing::Abrupt].map(swinging).as_flattened());
}

#[test]
fn snack_alone_is_enough() {
    let mut route = RouteSettings::preset(Preset::Geo);
    route.congestion = Congestion::Bbr;
    assert_at_least(0.9, &route, &with_losses(20, 600));
    route = RouteSettings::default();
    route.sack = false;
    let [_, lossy, _] = with_losses(20, 40);
    assert_at_least(0.9, &route, &[lossy, reordering(), Path { loss: 0.01, ..reordering() }]);
}

#[test]
fn a_peer_without_any_reports_is_served_too() {
    let mut route = RouteSettings::default();
    (route.sack, route.snack) = (false, Snack::Off);
    assert_at_least(0.8, &route, &[Path::new(20, 40)]);
}

#[test]
fn a_short_queue_is_not_flooded() {
    for_each_seed(1, |rng| {
        for (rtt, queue) in [(40, 15_000.0), (600, 100_000.0)] {
            let rig = rig(&Path { queue, ..Path::new(20, rtt) }, rng).with(BULK, 0.0).until(60.0);
            let (share, overflow) = (rig.share(0, 20.0, 60.0), rig.overflow());
            println!("{rtt} ms: {share:.3} of the link, and {overflow:.3} overflowed");
            assert!(share > 0.85 && overflow < 0.05);
        }
    });
}

#[test]
fn a_cubic_neighbour_keeps_its_part_and_so_do_we() {
    for_each_seed(1, |rng| {
        for rtt in [40, 600] {
            for (ours, theirs) in [(0.0, 0.0), (0.0, 5.0), (5.0, 0.0)] {
                let rig = rig(&Path::new(20, rtt), rng).with(BULK, ours).with(Task::Cubic, theirs);
                let rig = rig.until(60.0);
                let shares = [0, 1].map(|number| rig.share(number, 20.0, 60.0));
                println!("{rtt} ms, from {ours} s and {theirs} s: {shares:.2?}");
                assert!(shares[0] >= 0.2 && shares[1] >= 0.3);
            }
        }
    });
}

#[test]
fn a_neighbour_that_fills_a_deep_queue_does_not_starve_us() {
    for_each_seed(1, |rng| {
        let path = Path { queue: 800_000.0, ..Path::new(20, 40) };
        let rig = rig(&path, rng).with(BULK, 0.0).with(Task::Cubic, 5.0).until(60.0);
        let shares = [0, 1].map(|number| rig.share(number, 20.0, 60.0));
        println!("eight round trips of queue: {shares:.2?}");
        assert!(shares[0] >= 0.2 && shares[1] >= 0.3);
    });
}

#[test]
fn a_lost_first_window_does_not_end_the_search_for_the_rate() {
    for_each_seed(1, |rng| {
        let path = Path { outage: 0.85..1.1, ..Path::new(20, 600) };
        let rig = rig(&path, rng).with(Task::Download(5 * MEGABYTE), 0.0).until(30.0);
        let time = rig.clients[0].time_for(5 * MEGABYTE);
        println!("{time:.1} s after losing the first window");
        assert!(time < 14.0);
    });
}

#[test]
fn an_echo_beside_downloads_hardly_waits() {
    for_each_seed(1, |rng| {
        for (mbit, rtt, downloads) in
            [(20, 40, 1), (20, 600, 1), (2, 600, 1), (20, 40, 20), (2, 600, 20)]
        {
            let path = Path::new(mbit, rtt);
            let rig = (0..downloads)
                .fold(rig(&path, rng).with(Task::Echo, 0.0), |rig, _| rig.with(BULK, 1.0));
            let waits = rig.until(40.0).clients[0].waits(15.0);
            let high = waits[waits.len() * 95 / 100] / path.rtt;
            println!(
                "{mbit} Mbit/s, {rtt} ms, {downloads} downloads: 95% within {high:.2} round trips"
            );
            assert!(high <= 1.5);
        }
    });
}

#[test]
fn a_warm_path_takes_half_of_cubics_time_for_a_megabyte() {
    for_each_seed(1, |rng| {
        for warm_up in [MEGABYTE, 20 * MEGABYTE] {
            let rig = rig(&Path::new(20, 600), rng).with(Task::Download(warm_up), 0.0);
            let rig = rig.with(Task::Download(MEGABYTE), 30.0).with(Task::Cubic, 40.0).until(47.0);
            let [ours, cubic] = [1, 2].map(|number| rig.clients[number].time_for(MEGABYTE));
            println!("after {warm_up} bytes: {ours:.2} s, and CUBIC {cubic:.2} s");
            assert!(cubic < 7.0 && ours <= cubic / 2.0);
        }
    });
}

#[test]
fn sixty_downloads_share_the_link_and_hold_little() {
    for_each_seed(1, |rng| {
        let rig = (0..60)
            .fold(rig(&Path::new(20, 600), rng), |rig, n| rig.with(BULK, f64::from(n) / 10.0));
        let rig = rig.until(30.0);
        let shares: Vec<_> = (0..60).map(|number| 60.0 * rig.share(number, 15.0, 30.0)).collect();
        let held = rig.buffers[1].outbound_bytes();
        println!("{held} bytes held, shares {shares:.2?}");
        assert!(shares.iter().sum::<f64>() > 55.0 && shares.iter().all(|&share| share > 0.7));
        assert!(held < 8 << 20);
    });
}

#[test]
fn a_slow_reader_leaves_little_waiting() {
    for_each_seed(1, |rng| {
        let rig =
            rig(&Path::new(20, 600), rng).with(Task::SlowDownload(250_000.0), 0.0).until(40.0);
        let (unread, read) = (rig.buffers[0].inbound_bytes(), rig.clients[0].read_by(40.0));
        println!("{read} bytes read, and {unread} held");
        assert!(read > 9_800_000 && unread < 800_000);
    });
}

#[test]
fn flows_outlast_an_outage_and_may_begin_in_it() {
    for_each_seed(1, |rng| {
        let path = Path { outage: 10.0..30.0, ..Path::new(20, 600) };
        let rig = rig(&path, rng).with(BULK, 0.0).with(Task::Download(MEGABYTE), 11.0).until(70.0);
        let (share, time) = (rig.share(0, 50.0, 70.0), rig.clients[1].time_for(MEGABYTE));
        println!("{share:.3} of the link afterwards, and the new flow took {time:.1} s");
        assert!(share > 0.9 && time < 35.0);
    });
}

#[test]
fn a_black_hole_is_found_and_remembered() {
    for_each_seed(1, |rng| {
        for mtu in [1400, 900] {
            let rig = rig(&Path { mtu, ..Path::new(20, 40) }, rng).with(BULK, 0.0).until(30.0);
            let share = rig.share(0, 25.0, 30.0) / (1.0 - 80.0 / mtu as f64);
            let time =
                rig.with(Task::Download(10_000), 30.0).until(31.0).clients[1].time_for(10_000);
            println!("MTU {mtu}: {share:.3} of the best, and {time:.2} s for the next flow");
            assert!(share > 0.985 && time < 0.2);
        }
    });
}

#[test]
fn vegas_fills_a_geostationary_link() {
    let mut route = RouteSettings::preset(Preset::Geo);
    (route.congestion, route.overhead) = (Congestion::Vegas, 28);
    let [clean, lossy, _] = with_losses(20, 600);
    for rate in [Some(20_000_000), None] {
        route.rate = rate;
        assert_at_least(0.7, &route, &[clean.clone(), lossy.clone()]);
    }
}

#[test]
fn the_standards_algorithms_bear_reordering() {
    for (congestion, sack) in [
        (Congestion::VanJacobson, true),
        (Congestion::VanJacobson, false),
        (Congestion::Vegas, true),
    ] {
        let mut route = RouteSettings::default();
        (route.congestion, route.sack) = (congestion, sack);
        assert_at_least(0.85, &route, &[reordering()]);
    }
}

#[test]
fn loss_that_is_put_down_to_corruption_still_yields_to_a_full_queue() {
    for_each_seed(1, |rng| {
        for congestion in [Congestion::VanJacobson, Congestion::Vegas, Congestion::Bbr] {
            for queue in [65_536.0, 10_000.0] {
                let mut route = RouteSettings::default();
                (route.congestion, route.loss) = (congestion, Loss::Corruption);
                let path = Path { queue, ..Path::new(10, 50) };
                let rig = Rig::new(&path, &route, rng).with(BULK, 0.0).until(20.0);
                let (share, overflow) = (rig.share(0, 5.0, 20.0), rig.overflow());
                println!(
                    "{congestion:?}, {queue} bytes: {share:.3} of the link, {overflow:.3} overflowed"
                );
                assert!(share > 0.75 && overflow < 0.15);
            }
        }
    });
}
