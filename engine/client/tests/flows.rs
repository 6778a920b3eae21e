//! Two connections on loopback, one of which accepts the other.

#![allow(clippy::unwrap_used)]

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use tpgate_client::transport::{Cause, Ending, cotp};
use tpgate_client::{Connection, ErrorKind, Options, Result, Scheme, Url};

const SCHEMES: [Scheme; 4] = [Scheme::Cattp, Scheme::Scps, Scheme::Cotp, Scheme::Efcp];
/// How long anything may take, on a loaded machine.
const LIMIT: Duration = Duration::from_secs(60);
const BRIEF: Duration = Duration::from_millis(300);

fn options() -> Options {
    let mut options = Options::default();
    (options.scps.records, options.cotp) = (true, cotp::Settings::connectionless());
    options
}

fn socket() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(LIMIT)).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

fn url(scheme: Scheme, address: SocketAddr) -> Url {
    format!("{scheme:?}://{address}").parse().unwrap()
}

/// Returns the caller and the called end. `path` gives the address by which the latter is reached.
fn pair_by(
    scheme: Scheme,
    caller: &Options,
    path: impl FnOnce(SocketAddr) -> SocketAddr,
) -> [Connection; 2] {
    let (socket, address) = socket();
    let mut called = caller.clone();
    called.loss = None;
    let called = thread::spawn(move || Connection::accept(socket, scheme, &called).unwrap());
    let caller = Connection::connect(&url(scheme, path(address)), caller).unwrap();
    // An EFCP flow begins with its first SDU.
    caller.send(b"hello").unwrap();
    let ends = [caller, called.join().unwrap()];
    ends.iter().for_each(|end| end.set_timeout(Some(LIMIT)));
    assert_eq!(ends[1].receive().unwrap().unwrap(), b"hello");
    ends
}

fn pair(scheme: Scheme, caller: &Options) -> [Connection; 2] {
    pair_by(scheme, caller, |address| address)
}

/// Starts a relay that delays each datagram in either direction, and returns its address.
fn delayed(server: SocketAddr, delay: Duration) -> SocketAddr {
    let ((inlet, address), (queue, queued)) = (socket(), mpsc::channel());
    let outlet = inlet.try_clone().unwrap();
    thread::spawn(move || {
        let (mut buffer, mut client) = ([0; 2048], None);
        while let Ok((len, from)) = inlet.recv_from(&mut buffer) {
            let client = *client.get_or_insert(from);
            let to = if from == client { server } else { client };
            queue.send((Instant::now() + delay, to, buffer[..len].to_vec())).unwrap();
        }
    });
    thread::spawn(move || {
        for (due, to, datagram) in queued {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            outlet.send_to(&datagram, to).unwrap();
        }
    });
    address
}

fn sdu(number: usize, len: usize) -> Vec<u8> {
    number.to_be_bytes().into_iter().cycle().take(len).collect()
}

fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

fn for_each_scheme(schemes: &[Scheme], test: impl Fn(Scheme) + Sync) {
    thread::scope(|scope| {
        for &scheme in schemes {
            let (thread, test) = (thread::Builder::new().name(format!("{scheme:?}")), &test);
            thread.spawn_scoped(scope, move || test(scheme)).unwrap();
        }
    });
}

#[test]
fn sdus_cross_a_slow_and_lossy_path_in_both_directions() {
    for_each_scheme(&SCHEMES, |scheme| {
        let (mut options, datagrams) = (options(), Arc::new(AtomicUsize::new(0)));
        let count = datagrams.clone();
        options.loss = Some(Arc::new(move || count.fetch_add(1, Relaxed).is_multiple_of(23)));
        let ends = pair_by(scheme, &options, |server| delayed(server, Duration::from_millis(25)));
        thread::scope(|scope| {
            for end in &ends {
                scope.spawn(|| {
                    (0..30).for_each(|number| end.send(&sdu(number, 3000)).unwrap());
                    end.flush().unwrap();
                });
                scope.spawn(|| {
                    (0..30).for_each(|n| assert!(end.receive().unwrap() == Some(sdu(n, 3000))));
                });
            }
        });
        assert!(datagrams.load(Relaxed) > 100);
    });
}

#[test]
fn a_reader_that_pauses_holds_up_the_sender_and_loses_nothing() {
    for_each_scheme(&SCHEMES, |scheme| {
        let [sender, reader] = pair(scheme, &options());
        sender.set_timeout(Some(Duration::from_secs(2)));
        let is_held_up =
            |number| kind(sender.send(&sdu(number, 20_000))) == Some(ErrorKind::TimedOut);
        // SCPS-TP's pipes hold 4 MiB at each end.
        let sent = (0..600).position(is_held_up).expect("the sender is held up");
        assert_eq!(kind(sender.flush()), Some(ErrorKind::TimedOut));
        (0..sent).for_each(|n| assert!(reader.receive().unwrap() == Some(sdu(n, 20_000))));
        sender.set_timeout(Some(LIMIT));
        sender.send(b"last").unwrap();
        assert_eq!(reader.receive().unwrap().unwrap(), b"last");
    });
}

#[test]
fn close_delivers_all_that_was_sent() {
    for_each_scheme(&SCHEMES, |scheme| {
        let [sender, reader] = pair(scheme, &options());
        let sender = thread::spawn(move || {
            (0..100).for_each(|number| sender.send(&sdu(number, 5000)).unwrap());
            sender.close().unwrap();
            assert_eq!(kind(sender.send(b"late")), Some(ErrorKind::Closed));
        });
        (0..100).for_each(|number| assert!(reader.receive().unwrap() == Some(sdu(number, 5000))));
        if scheme == Scheme::Efcp {
            // EFCP does not tell its peer of a close, so a window update may find the port closed.
            assert!(matches!(kind(reader.close()), None | Some(ErrorKind::Lost)));
        } else {
            assert_eq!(reader.receive().unwrap(), None);
            reader.close().unwrap();
        }
        sender.join().unwrap();
    });
}

#[test]
fn a_close_that_waits_for_quiet_gets_late_replies() {
    let [caller, called] = pair(Scheme::Cattp, &options());
    let closer = thread::spawn(move || {
        caller.close_when_quiet(Duration::from_secs(2), Cause::Normal).map(|()| caller)
    });
    // Together the pauses are longer than the quiet time.
    for number in 0..8 {
        thread::sleep(BRIEF);
        called.send(&[number]).unwrap();
    }
    let caller = closer.join().unwrap().unwrap();
    (0..8).for_each(|number| assert_eq!(caller.receive().unwrap().unwrap(), [number]));
    assert_eq!((caller.receive().unwrap(), called.receive().unwrap()), (None, None));
}

#[test]
fn dropping_resets_the_flow_after_the_sdus_that_arrived() {
    for_each_scheme(&SCHEMES[..3], |scheme| {
        let [caller, called] = pair(scheme, &options());
        caller.send(b"half").and_then(|()| caller.flush()).unwrap();
        drop(caller);
        assert!(matches!(kind(called.closed()), Some(ErrorKind::Ended(Ending::PeerReset(_)))));
        assert_eq!(called.receive().unwrap().unwrap(), b"half");
        assert_eq!(kind(called.receive()), kind(called.closed()));
        assert_eq!(kind(called.send(b"more")), kind(called.closed()));
    });
}

#[test]
fn a_flow_outlives_idle_callers_but_not_a_silent_peer() {
    for_each_scheme(&SCHEMES, |scheme| {
        let (mut options, is_cut) = (options(), Arc::new(AtomicBool::new(false)));
        let cut = is_cut.clone();
        options.loss = Some(Arc::new(move || cut.load(Relaxed)));
        options.give_up_after(Duration::from_secs(3));
        let [caller, called] = pair(scheme, &options);
        thread::sleep(Duration::from_secs(4));
        called.send(b"again").unwrap();
        assert_eq!(caller.receive().unwrap().unwrap(), b"again");
        is_cut.store(true, Relaxed);
        caller.send(b"lost").unwrap();
        assert_eq!(kind(caller.flush()), Some(ErrorKind::Lost));
    });
}

#[test]
fn a_timeout_or_an_invalid_sdu_leaves_the_flow_open() {
    let mut options = options();
    options.cattp.max_sdu = 10;
    let [caller, called] = pair(Scheme::Cattp, &options);
    assert_eq!(caller.opened().unwrap().max_sdu, 10);
    assert_eq!(caller.opened().unwrap().local_address, called.opened().unwrap().peer_address);
    caller.set_timeout(Some(BRIEF));
    assert_eq!(kind(caller.receive()), Some(ErrorKind::TimedOut));
    assert_eq!([&[][..], &[0; 11]].map(|it| kind(caller.send(it))), [Some(ErrorKind::Invalid); 2]);
    caller.send(&[0; 10]).unwrap();
    assert_eq!(called.receive().unwrap().unwrap(), [0; 10]);
}

#[test]
fn a_gap_is_reported_in_its_place() {
    let (mut options, drops_next) = (options(), Arc::new(AtomicBool::new(false)));
    let drops = drops_next.clone();
    options.loss = Some(Arc::new(move || drops.swap(false, Relaxed)));
    // Without flow control the SDUs are the only datagrams.
    (options.efcp.cubes[0].retransmission, options.efcp.cubes[0].window) = (false, None);
    let [caller, called] = pair(Scheme::Efcp, &options);
    drops_next.store(true, Relaxed);
    caller.send(b"lost").and_then(|()| caller.send(b"next")).unwrap();
    assert_eq!(kind(called.receive()), Some(ErrorKind::Gap));
    assert_eq!(called.receive().unwrap().unwrap(), b"next");
}

#[test]
fn an_abort_ends_a_handshake_and_the_calls_that_wait_for_it() {
    let (silent, address) = socket();
    let flow = Connection::start(&url(Scheme::Cattp, address), &options()).unwrap();
    silent.recv(&mut [0; 100]).unwrap();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| kind(flow.receive()));
        flow.abort(Cause::Fault);
        assert_eq!(waiting.join().unwrap(), Some(ErrorKind::Ended(Ending::Aborted)));
    });
    let is_rst = |pdu: [u8; 100]| pdu[0] & 0x10 != 0;
    let mut pdus =
        std::iter::repeat([0; 100]).map_while(|mut it| silent.recv(&mut it).ok().map(|_| it));
    assert!(pdus.any(is_rst));
}

#[test]
fn failures_to_open_have_their_kinds() {
    let (silent, address) = socket();
    let connect =
        |scheme, options: &Options| kind(Connection::connect(&url(scheme, address), options));
    let mut options = Options::default();
    options.cattp.handshake_timeout = BRIEF;
    assert_eq!(connect(Scheme::Cattp, &options), Some(ErrorKind::Unreachable));
    options.cotp.preferred_class = cotp::Class::Four;
    assert_eq!(connect(Scheme::Cotp, &options), Some(ErrorKind::Invalid));
    options.efcp.max_retries = 0;
    assert_eq!(connect(Scheme::Efcp, &options), Some(ErrorKind::Invalid));
    options.loss = Some(Arc::new(|| panic!("a faulty loss function")));
    assert_eq!(connect(Scheme::Scps, &options), Some(ErrorKind::Local));
    // The socket has CAT_TP's packets, none of which opens an SCPS-TP flow.
    silent.set_read_timeout(Some(BRIEF)).unwrap();
    assert_eq!(kind(Connection::accept(silent, Scheme::Scps, &options)), Some(ErrorKind::TimedOut));
}

#[test]
fn a_close_on_a_long_path_waits_to_send_its_reset() {
    let mut options = options();
    options.cattp.ack_delay = Duration::from_secs(5);
    let path = |address| delayed(address, Duration::from_millis(25));
    let [caller, called] = pair_by(Scheme::Cattp, &options, path);
    called.send(b"bye").unwrap();
    assert_eq!(caller.receive().unwrap().unwrap(), b"bye");
    caller.close().unwrap();
    assert_eq!(called.receive().unwrap(), None);
}
