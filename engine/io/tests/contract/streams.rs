use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tpgate_io::StreamCommand::{
    self, Accept, Close, Connect, Pause, QueryUnsent, Reset, Resume, Shutdown,
};
use tpgate_io::{Attachment, Reads, SocketId, Steering, UdpOptions, bind_group, listen_group};

use crate::driver::{ANY_PORT, BackEnd, Driver, pattern};

const LARGE: usize = 24 << 20;

fn connect<I: BackEnd>(driver: &mut Driver<I>, stream: u32, reads: Reads) -> TcpStream {
    let listener = TcpListener::bind(ANY_PORT).unwrap();
    driver.command(stream, Connect(listener.local_addr().unwrap(), reads));
    assert_eq!(driver.event(stream), "Connected");
    listener.accept().unwrap().0
}

fn connected<I: BackEnd>(reads: Reads) -> (Driver<I>, TcpStream) {
    let mut driver = Driver::new(None::<Attachment>);
    let server = connect(&mut driver, 0, reads);
    (driver, server)
}

pub(crate) fn a_large_write_reaches_a_slow_reader<I: BackEnd>() {
    let (mut driver, mut server) = connected::<I>(Reads::Paced);
    driver.command(0, StreamCommand::Write(pattern(LARGE)));
    driver.turn();
    driver.command(0, QueryUnsent);
    let unsent = driver.event(0);
    assert!(unsent.starts_with("Unsent") && unsent != "Unsent(0)", "{unsent}");
    let reader = thread::spawn(move || {
        let mut received = Vec::new();
        server.read_to_end(&mut received).unwrap();
        received
    });
    assert_eq!(driver.event(0), "Written");
    driver.command(0, Shutdown);
    assert_eq!(driver.event(0), "Eof");
    assert!(reader.join().unwrap() == pattern(LARGE));
    driver.command(0, QueryUnsent);
    assert_eq!(driver.event(0), "Unsent(0)");
}

pub(crate) fn a_paused_stream_stops_reading_and_loses_nothing<I: BackEnd>() {
    for reads in [Reads::Paced, Reads::Continuous] {
        let (mut driver, mut server) = connected::<I>(reads);
        let writer = thread::spawn(move || server.write_all(&pattern(LARGE)).unwrap());
        driver.until(|driver| !driver.streams[&0].data.is_empty());
        driver.command(0, Pause);
        (0..3).for_each(|_| driver.turn());
        let paused_at = driver.streams[&0].data.len();
        (0..10).for_each(|_| driver.turn());
        assert_eq!(driver.streams[&0].data.len(), paused_at);
        assert!(paused_at < if reads == Reads::Paced { 200_000 } else { LARGE });
        driver.command(0, Resume);
        assert_eq!(driver.event(0), "Eof");
        assert!(driver.streams[&0].data == pattern(LARGE));
        writer.join().unwrap();
    }
}

pub(crate) fn a_refused_connection_fails_and_frees_its_number<I: BackEnd>() {
    let deaf = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    deaf.bind(&ANY_PORT.into()).unwrap();
    let mut driver = Driver::<I>::new(None::<Attachment>);
    driver.command(3, Connect(deaf.local_addr().unwrap().as_socket().unwrap(), Reads::Paced));
    assert_eq!(driver.event(3), format!("ConnectFailed({})", libc::ECONNREFUSED));
    driver.command(3, Close);
    assert_eq!(driver.event(3), "Closed");
    connect(&mut driver, 3, Reads::Paced);
}

pub(crate) fn closing_cancels_what_is_outstanding<I: BackEnd>() {
    let (mut driver, mut server) = connected::<I>(Reads::Continuous);
    driver.command(0, StreamCommand::Write(pattern(LARGE)));
    driver.turn();
    driver.command(0, Close);
    assert_eq!(driver.event(0), "Closed");
    assert!(server.read_to_end(&mut Vec::new()).unwrap() < LARGE);

    driver.command(0, Connect(server.local_addr().unwrap(), Reads::Paced));
    driver.command(0, Close);
    assert_eq!(driver.event(0), "Closed");
}

pub(crate) fn data_before_a_reset_is_delivered<I: BackEnd>() {
    let (mut driver, mut server) = connected::<I>(Reads::Paced);
    server.write_all(b"last words").unwrap();
    SockRef::from(&server).set_linger(Some(Duration::ZERO)).unwrap();
    drop(server);
    assert_eq!(driver.event(0), format!("ReadFailed({})", libc::ECONNRESET));
    assert_eq!(driver.streams[&0].data, b"last words");
    driver.command(0, StreamCommand::Write(vec![1]));
    assert_eq!(driver.event(0), format!("WriteFailed({})", libc::EPIPE));
}

pub(crate) fn a_reset_is_seen_as_one<I: BackEnd>() {
    let (mut driver, mut server) = connected::<I>(Reads::Paced);
    driver.command(0, Reset);
    assert_eq!(driver.event(0), "Closed");
    assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

pub(crate) fn many_streams_are_all_served<I: BackEnd>() {
    const STREAMS: u32 = 200;
    let mut driver = Driver::<I>::new(None::<Attachment>);
    let servers: Vec<_> =
        (0..STREAMS).map(|stream| connect(&mut driver, stream, Reads::Paced)).collect();
    servers.into_iter().for_each(|mut server| server.write_all(&pattern(20_000)).unwrap());
    for stream in 0..STREAMS {
        assert_eq!(driver.event(stream), "Eof");
        assert_eq!(driver.streams[&stream].data, pattern(20_000));
    }
}

pub(crate) fn a_busy_stream_leaves_buffers_to_another<I: BackEnd>() {
    let (mut driver, mut busy) = connected::<I>(Reads::Continuous);
    let (mut quiet, large) = (connect(&mut driver, 1, Reads::Paced), pattern(1 << 20));
    busy.set_nonblocking(true).unwrap();
    for turn in 0..100 {
        while busy.write(&large).is_ok() {}
        if turn == 80 {
            quiet.write_all(b"quiet").unwrap();
        }
        driver.turn();
        driver.streams.remove(&0);
    }
    assert_eq!(driver.streams[&1].data, b"quiet");
}

pub(crate) fn connections_are_accepted<I: BackEnd>() {
    let socket =
        bind_group(ANY_PORT, Steering::by_kernel(1), &UdpOptions::default()).unwrap().remove(0);
    let acceptor = listen_group(ANY_PORT, 1).unwrap().remove(0);
    let address = acceptor.local_addr();
    let mut driver = Driver::<I>::new([Attachment::from(socket).accepting(acceptor)]);
    // The first comes after its accept, and the second before.
    driver.command(0, Accept(SocketId(0), Reads::Paced));
    driver.turn();
    for message in [b"one", b"two"] {
        TcpStream::connect(address).unwrap().write_all(message).unwrap();
    }
    assert!(driver.event(0).starts_with("Accepted(Path { peer: 127.0.0.1:"));
    assert_eq!(driver.event(0), "Eof");
    driver.command(1, Accept(SocketId(0), Reads::Paced));
    assert!(driver.event(1).ends_with("local: 127.0.0.1 })"));
    assert_eq!(driver.event(1), "Eof");
    assert_eq!([&driver.streams[&0].data, &driver.streams[&1].data], [b"one", b"two"]);
    driver.command(2, Accept(SocketId(0), Reads::Paced));
    driver.turn();
    driver.command(2, Close);
    assert_eq!(driver.event(2), "Closed");
    driver.command(2, Accept(SocketId(0), Reads::Paced));
    driver.turn();
    driver.command(2, tpgate_io::StreamCommand::StopAccepting);
    assert_eq!(driver.event(2), format!("ConnectFailed({})", libc::ECANCELED));
}

pub(crate) fn an_end_right_behind_data_is_seen_on_a_unix_socket<I: BackEnd>() {
    let mut driver = Driver::<I>::new(None::<Attachment>);
    let (ours, mut theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    ours.set_nonblocking(true).unwrap();
    driver.command(0, StreamCommand::Adopt(ours.into(), Reads::Continuous));
    assert_eq!(driver.event(0), "Connected");
    driver.turn();
    theirs.write_all(b"last").unwrap();
    drop(theirs);
    assert_eq!(driver.event(0), "Eof");
    assert_eq!(driver.streams[&0].data, b"last");
}
