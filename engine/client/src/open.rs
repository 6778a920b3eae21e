//! Opening a flow on a thread of its own, whichever its protocol.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;

use mio::{Poll, Token, Waker};
use tpgate_text::{Scheme, Url};
use tpgate_transport::cotp::Class;
use tpgate_transport::{Instant, Ports, Protocol, Stranger, cattp, cotp, efcp, scps};

use crate::carrier::{Carrier, Datagrams};
use crate::driver::{Driver, packets};
use crate::error::{Error, ErrorKind, Result};
use crate::options::Options;
use crate::peer::Peer;
use crate::shared::Shared;
use crate::worker::Worker;

/// Ports below this one are reserved for known services.
const FIRST_FREE_PORT: u16 = 1024;
const WAKER: Token = Token(1);

enum Open {
    /// The addresses to try, and the transport port.
    Active(Vec<SocketAddr>, u16),
    Passive(UdpSocket),
}

pub(crate) fn connect(url: &Url, options: &Options) -> Result<Arc<Shared>> {
    let mut options = options.clone();
    if !url.tsap.is_empty() {
        options.cotp.called_tsap.clone_from(&url.tsap);
    }
    let is_class_4 = url.scheme == Scheme::Cotp && options.cotp.preferred_class == Class::Four;
    if !url.has_port() && !is_class_4 {
        let remedy = "the port is missing: write cotp://HOST:PORT[/TSAP]";
        return Err(Error::new(ErrorKind::Invalid, remedy));
    }
    check(url.scheme, &options, is_class_4)?;
    let mut addresses = url.resolve().map_err(|error| Error::new(ErrorKind::Unreachable, error))?;
    // Without a handshake only one address can be tried, and IPv4 is the likelier.
    if url.scheme == Scheme::Efcp {
        addresses.sort_by_key(SocketAddr::is_ipv6);
    }
    spawn(Open::Active(addresses, url.transport_port), url.scheme, options)
}

pub(crate) fn accept(socket: UdpSocket, scheme: Scheme, options: &Options) -> Result<Arc<Shared>> {
    check(scheme, options, true)?;
    spawn(Open::Passive(socket), scheme, options.clone())
}

fn check(scheme: Scheme, options: &Options, is_on_datagrams: bool) -> Result<()> {
    let checked = match scheme {
        Scheme::Cotp if is_on_datagrams && options.cotp.classes != [Class::Four] => {
            let remedy = "class 4 on UDP or IP needs `cotp::Settings::connectionless`";
            return Err(Error::new(ErrorKind::Invalid, remedy));
        }
        Scheme::Scps => options.scps.check(),
        Scheme::Cotp => options.cotp.check(),
        Scheme::Efcp => options.efcp.check(),
        _ => Ok(()),
    };
    checked.map_err(|error| Error::new(ErrorKind::Invalid, error))
}

fn spawn(open: Open, scheme: Scheme, options: Options) -> Result<Arc<Shared>> {
    let poll = Poll::new()?;
    let waker = Waker::new(poll.registry(), WAKER)?;
    let shared = Arc::new(Shared { state: Default::default(), changed: Default::default(), waker });
    let mut opener = Opener { scheme, options, shared: shared.clone(), poll };
    thread::Builder::new().name("tpgate-client".into()).spawn(move || {
        // A policy or a loss function may panic, and the callers would then wait for ever.
        let outcome = catch_unwind(AssertUnwindSafe(|| opener.run(open)))
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Local, "the flow's thread panicked")));
        opener.shared.lock().outcome = Some(outcome);
        opener.shared.changed.notify_all();
    })?;
    Ok(shared)
}

struct Opener {
    scheme: Scheme,
    options: Options,
    shared: Arc<Shared>,
    poll: Poll,
}

impl Opener {
    fn run(&mut self, open: Open) -> Result<()> {
        match self.scheme {
            Scheme::Cattp => self.run_as::<cattp::Connection>(open, self.options.cattp.clone()),
            Scheme::Scps => self.run_as::<scps::Connection>(open, self.options.scps.clone()),
            Scheme::Cotp => self.run_as::<cotp::Connection>(open, self.options.cotp.clone()),
            Scheme::Efcp => self.run_as::<efcp::Connection>(open, self.options.efcp.clone()),
            _ => Err(Error::new(ErrorKind::Invalid, "the client does not speak that protocol")),
        }
    }

    fn run_as<P: Protocol>(&mut self, open: Open, settings: P::Settings) -> Result<()> {
        let settings = Arc::new(settings);
        let (addresses, port) = match open {
            Open::Active(addresses, port) => (addresses, port),
            Open::Passive(socket) => return self.accept::<P>(settings, socket)?.run(),
        };
        let mut failure = Error::new(ErrorKind::Unreachable, "the host has no address");
        for address in addresses {
            let peer = Peer { scheme: self.scheme, address };
            let worker = self.dial::<P>(settings.clone(), peer, port);
            let outcome = worker.map_err(|error| peer.unreachable(error)).and_then(Worker::run);
            let has_opened = self.shared.lock().opened.is_some();
            match outcome {
                // "localhost" may be ::1 first, with the peer on 127.0.0.1.
                Err(error) if error.kind() == ErrorKind::Unreachable && !has_opened => {
                    failure = error
                }
                outcome => return outcome,
            }
        }
        Err(failure)
    }

    fn dial<P: Protocol>(
        &mut self,
        settings: Arc<P::Settings>,
        peer: Peer,
        port: u16,
    ) -> io::Result<Worker<'_, P>> {
        let carrier = Carrier::dial(peer, &self.options, self.poll.registry())?;
        let ports = Ports { local: fastrand::u16(FIRST_FREE_PORT..), peer: port };
        let addresses = [carrier.local_address().ip(), peer.address.ip()];
        let driver = Driver::connect(settings, ports, addresses, getrandom::u64()?, Instant::ZERO);
        Ok(Worker::new(driver, carrier, peer, &self.options, &self.shared, &mut self.poll))
    }

    fn accept<P: Protocol>(
        &mut self,
        settings: Arc<P::Settings>,
        socket: UdpSocket,
    ) -> Result<Worker<'_, P>> {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        let (driver, address) = loop {
            let (len, address) = match socket.recv_from(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Err(Error::new(ErrorKind::TimedOut, "no peer opened a flow in time"));
                }
                received => received?,
            };
            if let Some((_, Ok(packet))) = packets::<P>(&settings, &buffer[..len]).next()
                && P::stranger(&packet) == Stranger::Opens
            {
                let entropy = getrandom::u64().map_err(io::Error::from)?;
                break (Driver::accept(settings.clone(), &packet, entropy, Instant::ZERO), address);
            }
        };
        let datagrams = Datagrams::connect(socket, address, &self.options, self.poll.registry())?;
        let carrier = Carrier::Datagrams(datagrams);
        let peer = Peer { scheme: self.scheme, address };
        Ok(Worker::new(driver, carrier, peer, &self.options, &self.shared, &mut self.poll))
    }
}
