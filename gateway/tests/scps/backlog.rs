//! How much a pair and its kernels hold between a fast writer and a slow link or reader.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use crate::pair::{connect, pair};
use crate::support::echo::backend;

/// The bytes that are written and not read, once 1.2 MB have been read at up to 400 kB/s.
fn backlog(mut writer: TcpStream, mut reader: TcpStream) -> usize {
    // The applications' own buffers are not the gateways' to limit.
    SockRef::from(&writer).set_send_buffer_size(64 << 10).unwrap();
    SockRef::from(&reader).set_recv_buffer_size(64 << 10).unwrap();
    let written = AtomicUsize::new(0);
    thread::scope(|scope| {
        let closer = writer.try_clone().unwrap();
        scope.spawn(|| {
            while writer.write_all(&[0; 4096]).is_ok() {
                written.fetch_add(4096, Relaxed);
            }
        });
        for _ in 0..300 {
            reader.read_exact(&mut [0; 4000]).unwrap();
            thread::sleep(Duration::from_millis(10));
        }
        let backlog = written.load(Relaxed).saturating_sub(300 * 4000);
        closer.shutdown(std::net::Shutdown::Both).unwrap();
        backlog
    })
}

/// The backlogs of a download and of an upload.
fn backlogs(keys: &str) -> [usize; 2] {
    let (sender, accepted) = channel();
    let (near, _far) = pair("scps", keys, backend(move |stream| sender.send(stream).unwrap()));
    let [download, upload] = [(); 2].map(|()| (connect(&near), accepted.recv().unwrap()));
    let download = thread::spawn(|| backlog(download.1, download.0));
    [backlog(upload.0, upload.1), download.join().unwrap()]
}

/// A rate is known only after half a second, and now and then the kernel has grown a buffer by then.
/// So one of three runs has to be below the limit.
fn assert_backlog_is_below(limit: usize, keys: &str) {
    let mut runs = (0..3).map(|_| backlogs(keys)).inspect(|run| println!("{run:?}"));
    assert!(runs.any(|run| run.iter().all(|&bytes| bytes < limit)));
}

#[test]
#[ignore = "needs Linux 5.15"]
fn little_waits_for_a_slow_link() {
    assert_backlog_is_below(1_000_000, "preset = 'leo'\nrate = '2 Mbit/s'");
}

#[test]
#[ignore = "needs Linux 5.15"]
fn little_waits_in_the_kernels_for_a_slow_reader() {
    assert_backlog_is_below(2_000_000, "receive_pipe = '128 KiB'\nsend_pipe = '128 KiB'");
}
