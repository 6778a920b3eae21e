use std::net::{self, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use tpgate_io::{Outbox, Path, SocketId, Steering, UdpOptions, UdpSocket, Waker, bind_group};

use crate::driver::{ANY_PORT, BackEnd, Driver, WAIT_LIMIT, pattern};

pub(crate) fn bind(address: SocketAddr) -> UdpSocket {
    bind_group(address, Steering::new(1, 0), &UdpOptions::default()).unwrap().remove(0)
}

pub(crate) fn client(address: SocketAddr) -> net::UdpSocket {
    let client = net::UdpSocket::bind(address).unwrap();
    client.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    client
}

fn path_to(peer: SocketAddr) -> Path {
    Path { peer, local: ANY_PORT.ip() }
}

pub(crate) fn receive(client: &net::UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (len, source) = client.recv_from(&mut buffer).unwrap();
    (buffer[..len].to_vec(), source)
}

pub(crate) fn datagrams_of_any_size_cross_whole<I: BackEnd>() {
    let (socket, client) = (bind(ANY_PORT), client(ANY_PORT));
    let mut driver = Driver::<I>::new([socket.clone()]);
    for len in [0, 1, 128, 1500, 65_507] {
        client.send_to(&pattern(len), socket.local_addr()).unwrap();
        driver.until(|driver| !driver.datagrams.is_empty());
        let (_, path, bytes) = driver.datagrams.remove(0);
        assert_eq!((path, &bytes), (path_to(client.local_addr().unwrap()), &pattern(len)));
        if len > 0 {
            driver.send(path, &bytes);
            driver.turn();
            assert_eq!(receive(&client), (bytes, socket.local_addr()));
        }
    }
}

const TRAIN: [usize; 5] = [1000, 1000, 1000, 1000, 7];

pub(crate) fn a_train_arrives_as_its_datagrams<I: BackEnd>() {
    let (sockets, client) = ([bind(ANY_PORT), bind(ANY_PORT)], client(ANY_PORT));
    let mut driver = Driver::<I>::new(sockets.clone());
    for peer in [client.local_addr().unwrap(), sockets[1].local_addr()] {
        TRAIN.iter().for_each(|&len| driver.send(path_to(peer), &pattern(len)));
    }
    assert_eq!(driver.outbox.transmits().count(), 2);
    driver.until(|driver| driver.datagrams.len() == TRAIN.len());
    for (len, (socket, _, bytes)) in TRAIN.into_iter().zip(driver.datagrams) {
        assert_eq!((socket.0, bytes), (1, pattern(len)));
        assert_eq!(receive(&client).0, pattern(len));
    }
}

#[allow(unsafe_code, reason = "nothing wraps SO_NO_CHECK")]
pub(crate) fn failed_segmentation_offload_is_resent_and_not_tried_again<I: BackEnd>() {
    let (socket, client) = (bind(ANY_PORT), client(ANY_PORT));
    // Without checksums the kernel refuses to segment.
    // SAFETY: the kernel reads one int.
    let set = unsafe {
        libc::setsockopt(
            socket.as_fd().as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NO_CHECK,
            std::ptr::from_ref(&1).cast(),
            4,
        )
    };
    assert_eq!(set, 0);
    let mut driver = Driver::<I>::new([socket]);
    for _ in 0..2 {
        TRAIN
            .iter()
            .for_each(|&len| driver.send(path_to(client.local_addr().unwrap()), &pattern(len)));
        driver.turn();
        assert_eq!(TRAIN.map(|_| receive(&client).0), TRAIN.map(pattern));
        assert_eq!((driver.io.counters().gso_fallbacks, driver.io.counters().send_errors), (1, 0));
    }
}

pub(crate) fn an_invalid_destination_is_counted_and_spares_the_rest<I: BackEnd>() {
    let (mut driver, client) = (Driver::<I>::new([bind(ANY_PORT)]), client(ANY_PORT));
    TRAIN.iter().for_each(|&len| driver.send(path_to(ANY_PORT), &pattern(len)));
    driver.send(path_to(client.local_addr().unwrap()), b"after");
    driver.turn();
    assert_eq!(receive(&client).0, b"after");
    assert_eq!((driver.io.counters().gso_fallbacks, driver.io.counters().send_errors), (0, 5));
}

pub(crate) fn each_of_many_sends_keeps_its_socket_its_peer_and_its_error<I: BackEnd>() {
    // The second socket's sends have a control message, and the first one's have none.
    let sockets = [bind(ANY_PORT), bind("0.0.0.0:0".parse().unwrap())];
    let (mut driver, clients) = (Driver::<I>::new(sockets.clone()), [ANY_PORT; 6].map(client));
    // Port 0 is no destination.
    let peer = |number: u16| clients.get(usize::from(number % 7));
    for (count, run, errors) in [(280, 5, 40), (70, 3, 50)] {
        let socket = |number: u16| number / run % 2;
        for number in 0..count {
            let path = path_to(peer(number).map_or(ANY_PORT, |it| it.local_addr().unwrap()));
            let write = |out: &mut Vec<u8>| out.extend(number.to_be_bytes());
            driver.outbox.datagram(SocketId(socket(number)), &path, write);
        }
        driver.turn();
        for client in &clients {
            let is_for_it = |&number: &u16| peer(number).is_some_and(|it| std::ptr::eq(it, client));
            let port = |number| sockets[usize::from(socket(number))].local_addr().port();
            let sent = (0..count).filter(is_for_it).map(|it| (it.to_be_bytes().to_vec(), port(it)));
            let sent = Vec::from_iter(sent);
            let mut received =
                Vec::from_iter(sent.iter().map(|_| receive(client)).map(|it| (it.0, it.1.port())));
            received.sort();
            assert_eq!(received, sent);
        }
        assert_eq!(driver.io.counters().send_errors, errors);
    }
}

fn replies_from<I: BackEnd>(wildcard: &str, client_address: &str, written_to: &str) {
    let (socket, client) =
        (bind(wildcard.parse().unwrap()), client(client_address.parse().unwrap()));
    let target = SocketAddr::new(written_to.parse().unwrap(), socket.local_addr().port());
    let mut driver = Driver::<I>::new([socket]);
    client.send_to(b"ping", target).unwrap();
    driver.until(|driver| !driver.datagrams.is_empty());
    let path = driver.datagrams[0].1;
    assert_eq!(path, Path { peer: client.local_addr().unwrap(), local: target.ip() });
    TRAIN.iter().for_each(|&len| driver.send(path, &pattern(len)));
    driver.turn();
    assert_eq!(TRAIN.map(|_| receive(&client)), TRAIN.map(|len| (pattern(len), target)));
}

pub(crate) fn a_wildcard_socket_replies_from_the_address_written_to<I: BackEnd>() {
    replies_from::<I>("0.0.0.0:0", "127.0.0.1:0", "127.0.0.2");
}

pub(crate) fn ipv6_and_dual_stack_work<I: BackEnd>() {
    replies_from::<I>("[::1]:0", "[::1]:0", "::1");
    replies_from::<I>("[::]:0", "[::1]:0", "::1");
    replies_from::<I>("[::]:0", "127.0.0.1:0", "127.0.0.2");
    steers::<I>("[::1]:0", "[::1]:0");
    steers::<I>("[::]:0", "127.0.0.1:0");
}

pub(crate) fn a_burst_beyond_the_buffers_loses_nothing<I: BackEnd>() {
    // Few enough for each socket that the smallest default buffer holds them.
    let (sockets, client) = ([(); 16].map(|()| bind(ANY_PORT)), client(ANY_PORT));
    let mut driver = Driver::<I>::new(sockets.clone());
    for (socket, number) in
        sockets.iter().flat_map(|socket| (0..100).map(move |number| (socket, number)))
    {
        client.send_to(&[number], socket.local_addr()).unwrap();
    }
    driver.until(|driver| driver.datagrams.len() == 1600);
    for socket in 0..16 {
        assert!(
            driver
                .datagrams
                .iter()
                .filter(|datagram| datagram.0.0 == socket)
                .map(|datagram| datagram.2[0])
                .eq(0..100)
        );
    }
    assert_eq!(driver.io.counters().ring_exhaustions > 0, I::HAS_RING);
}

pub(crate) fn a_flooded_socket_leaves_buffers_to_another<I: BackEnd>() {
    let (sockets, client) = ([(); 2].map(|()| bind(ANY_PORT)), client(ANY_PORT));
    let (mut driver, large) = (Driver::<I>::new(sockets.clone()), pattern(60_000));
    for turn in 0..60 {
        (0..20).for_each(|_| _ = client.send_to(&large, sockets[0].local_addr()).unwrap());
        if turn == 40 {
            client.send_to(b"quiet", sockets[1].local_addr()).unwrap();
        }
        driver.turn();
        driver.datagrams.retain(|datagram| datagram.0.0 == 1);
    }
    assert_eq!(driver.datagrams.len(), 1);
}

pub(crate) fn kernel_drops_are_counted<I: BackEnd>() {
    let mut options = UdpOptions::default();
    options.receive_buffer = 4096;
    let (socket, client) =
        (bind_group(ANY_PORT, Steering::new(1, 0), &options).unwrap().remove(0), client(ANY_PORT));
    assert_eq!(socket.receive_buffer(), 4096);
    let mut driver = Driver::<I>::new([socket.clone()]);
    for _ in 0..100 {
        client.send_to(&[0; 1000], socket.local_addr()).unwrap();
    }
    driver.until(|driver| driver.datagrams.len() as u64 + driver.io.counters().kernel_drops == 100);
    assert!(driver.io.counters().kernel_drops > 50);
}

fn steers<I: BackEnd>(address: &str, client_address: &str) {
    let steering = Steering::new(5, 4);
    let sockets = bind_group(address.parse().unwrap(), steering, &UdpOptions::default()).unwrap();
    let mut driver = Driver::<I>::new(sockets.clone());
    for client in [(); 3].map(|()| client(client_address.parse().unwrap())) {
        let source = client.local_addr().unwrap();
        for port in 0..100 {
            client
                .send_to(
                    &[0, 0, 0, 0, 4, 0, 7, port],
                    (source.ip(), sockets[0].local_addr().port()),
                )
                .unwrap();
        }
        driver.until(|driver| driver.datagrams.len() == 100);
        let mut reached = [false; 5];
        for (socket, _, bytes) in driver.datagrams.drain(..) {
            assert_eq!(
                usize::from(socket.0),
                steering.shard_of(source, 0x400, 0x700 + u16::from(bytes[7]))
            );
            reached[usize::from(socket.0)] = true;
        }
        assert_eq!(reached, [true; 5]);
    }
}

pub(crate) fn the_kernel_steers_as_the_gateway_computes<I: BackEnd>() {
    steers::<I>("127.0.0.1:0", "127.0.0.1:0");
}

pub(crate) fn a_wait_ends_by_its_timeout_or_by_the_waker<I: BackEnd>() {
    let waker = Waker::new().unwrap();
    let (mut io, mut outbox) = (I::create(&[bind(ANY_PORT).into()], &waker), Outbox::default());
    for _ in 0..3 {
        let before = io.now();
        io.turn(&mut outbox, Some(Duration::from_millis(20))).unwrap();
        assert!(io.now() - before >= Duration::from_millis(20));

        let (start, waker) = (Instant::now(), waker.clone());
        let thread = std::thread::spawn(move || waker.wake());
        io.turn(&mut outbox, Some(WAIT_LIMIT)).unwrap();
        assert!(start.elapsed() < WAIT_LIMIT);
        thread.join().unwrap();
    }
}

pub(crate) fn short_waits_end_without_input<I: BackEnd>() {
    let waker = Waker::new().unwrap();
    let (mut io, mut outbox) = (I::create(&[bind(ANY_PORT).into()], &waker), Outbox::default());
    for micros in [2000, 300, 1, 5000, 12_000] {
        // A wait that is cut short leaves its timer running.
        waker.wake();
        io.turn(&mut outbox, Some(Duration::from_millis(3))).unwrap();
        let (end, mut turns) = (io.now() + Duration::from_micros(micros), 0);
        while let Some(wait) = end.checked_sub(io.now()) {
            io.turn(&mut outbox, Some(wait)).unwrap();
            turns += 1;
        }
        assert!(turns <= 5, "it took {turns} turns to wait {micros} µs");
    }
}

pub(crate) fn a_busy_turn_is_followed_by_a_wait_for_a_batch<I: BackEnd>() {
    // With this wait, 70 datagrams a second count as load.
    const WAIT: Duration = Duration::from_millis(100);
    let (socket, client) = (bind(ANY_PORT), client(ANY_PORT));
    let mut driver = Driver::<I>::new([socket.clone()]);
    driver.io.wait_for_batches(WAIT);
    let (start, mut sent, mut received) = (Instant::now(), 0, 0);
    loop {
        assert!(start.elapsed() < WAIT_LIMIT, "no turn has waited");
        sent += (0..20).map(|_| client.send_to(b"x", socket.local_addr()).unwrap()).sum::<usize>();
        let before = Instant::now();
        driver.io.turn(&mut driver.outbox, None).unwrap();
        received += driver.io.datagrams().count();
        if before.elapsed() >= WAIT {
            break;
        }
    }
    driver.until(|driver| received + driver.datagrams.len() == sent);
}

pub(crate) fn dropping_the_back_end_frees_its_address<I: BackEnd>() {
    let socket = bind("127.0.0.77:0".parse().unwrap());
    let address = socket.local_addr();
    Driver::<I>::new([socket]).turn();
    assert_eq!(bind(address).local_addr(), address);
}
