//! The contract of `Io`, against the real kernel, for both back ends.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod datagrams;
mod driver;
mod paths;
mod streams;

/// Makes a test of each generic function for each back end.
macro_rules! on_both {
    ($($module:ident::$test:ident),* $(,)?) => {
        mod epoll {
            $(#[test]
            fn $test() {
                crate::$module::$test::<tpgate_io::Epoll>();
            })*
        }
        mod uring {
            $(#[test]
            #[ignore = "needs io_uring"]
            fn $test() {
                crate::$module::$test::<tpgate_io::Uring>();
            })*
        }
    };
}

on_both! {
    datagrams::datagrams_of_any_size_cross_whole,
    datagrams::a_train_arrives_as_its_datagrams,
    datagrams::failed_segmentation_offload_is_resent_and_not_tried_again,
    datagrams::an_invalid_destination_is_counted_and_spares_the_rest,
    datagrams::each_of_many_sends_keeps_its_socket_its_peer_and_its_error,
    datagrams::a_wildcard_socket_replies_from_the_address_written_to,
    datagrams::a_burst_beyond_the_buffers_loses_nothing,
    datagrams::a_flooded_socket_leaves_buffers_to_another,
    datagrams::kernel_drops_are_counted,
    datagrams::the_kernel_steers_as_the_gateway_computes,
    datagrams::a_wait_ends_by_its_timeout_or_by_the_waker,
    datagrams::short_waits_end_without_input,
    datagrams::a_busy_turn_is_followed_by_a_wait_for_a_batch,
    datagrams::dropping_the_back_end_frees_its_address,
    streams::a_large_write_reaches_a_slow_reader,
    streams::a_paused_stream_stops_reading_and_loses_nothing,
    streams::a_refused_connection_fails_and_frees_its_number,
    streams::closing_cancels_what_is_outstanding,
    streams::data_before_a_reset_is_delivered,
    streams::a_reset_is_seen_as_one,
    streams::many_streams_are_all_served,
    streams::a_busy_stream_leaves_buffers_to_another,
    streams::connections_are_accepted,
    streams::an_end_right_behind_data_is_seen_on_a_unix_socket,
}

#[test]
#[ignore = "needs IPv6 and io_uring"]
fn ipv6_and_dual_stack_work() {
    datagrams::ipv6_and_dual_stack_work::<tpgate_io::Epoll>();
    datagrams::ipv6_and_dual_stack_work::<tpgate_io::Uring>();
}

#[test]
#[ignore = "needs io_uring"]
fn busy_polling_does_not_sleep_until_its_time_is_over() {
    use std::time::{Duration, Instant};
    use tpgate_io::{Attachment, Io, Uring};

    let mut driver = driver::Driver::<Uring>::new(None::<Attachment>);
    let mut sleeps = |busy_poll, wait| {
        driver.io.set_busy_poll(busy_poll);
        let start = Instant::now();
        driver.io.turn(&mut driver.outbox, Some(wait)).unwrap();
        start.elapsed() >= wait
    };
    assert!(!sleeps(Duration::MAX, driver::WAIT_LIMIT));
    assert!(sleeps(Duration::ZERO, Duration::from_millis(20)));
}

#[test]
#[ignore = "needs io_uring"]
fn waiting_is_not_counted_as_iowait() {
    use std::time::Duration;
    use tpgate_io::{Attachment, Io, Uring};

    const THREADS: usize = 32;
    if !io_uring::IoUring::new(1).unwrap().params().is_feature_no_iowait() {
        return eprintln!("this kernel counts every wait on a ring as iowait");
    }
    let blocked = || {
        std::thread::sleep(Duration::from_millis(10));
        let figures = std::fs::read_to_string("/proc/stat").unwrap();
        let count = figures.lines().find_map(|line| line.strip_prefix("procs_blocked "));
        count.unwrap().parse::<usize>().unwrap()
    };
    let (waker, ready) = (tpgate_io::Waker::new().unwrap(), std::sync::Barrier::new(THREADS + 1));
    let least = std::thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                let mut io = Uring::new(&[] as &[Attachment], &waker).unwrap();
                ready.wait();
                io.turn(&mut Default::default(), None).unwrap();
            });
        }
        ready.wait();
        blocked();
        let least = (0..10).map(|_| blocked()).min();
        waker.wake();
        least.unwrap()
    });
    assert!(least < THREADS / 2, "{least} tasks are in iowait");
}

#[test]
fn a_second_group_cannot_join_the_first() {
    use std::io::ErrorKind::AddrInUse;
    use tpgate_io::{Steering, UdpOptions, bind_group, listen_group};

    let bind = |address| bind_group(address, Steering::new(2, 4), &UdpOptions::default());
    let first = bind(driver::ANY_PORT).unwrap();
    assert_eq!(bind(first[0].local_addr()).unwrap_err().kind(), AddrInUse);
    let first = listen_group(driver::ANY_PORT, 2).unwrap();
    assert_eq!(listen_group(first[1].local_addr(), 2).unwrap_err().kind(), AddrInUse);
}
