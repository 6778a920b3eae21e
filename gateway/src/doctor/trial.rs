//! Tries the addresses and paths that `run` would open. It sends no packet and creates no file.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::fs::{Access, access};
use socket2::{Domain, Socket, Type};
use tpgate_shard::{Carrier, OutboundSettings};

use super::finding::{Finding, Verdict, failure, ok, quoted, warning};
use crate::config::Config;

const BESIDE_A_GATEWAY: &str =
    "# use `tpgate ctl reload`, or stop that gateway before this one starts";

pub(super) fn findings(config: &Config) -> Vec<Finding> {
    let mut findings: Vec<_> =
        addresses(config).into_iter().map(|it| it.named("addresses")).collect();
    let flows = config.log.flows.as_deref().filter(|&path| path != Path::new("-"));
    findings.extend(flows.map(|path| flow_records(path).named("flow_records")));
    findings.extend(config.control.as_deref().map(|path| control(path).named("control_socket")));
    findings
}

fn addresses(config: &Config) -> Vec<Verdict> {
    let (mut wanted, mut verdicts) = (Vec::new(), Vec::new());
    for (listener, socket) in config.settings.listeners.iter().zip(&config.sockets) {
        let what = format!("the listener `{}`", listener.name);
        if matches!(listener.carrier, Carrier::Udp | Carrier::Xdp | Carrier::Ip) {
            wanted.push((what.clone(), listener.bind, Type::DGRAM, socket.udp.v6_only));
        }
        if let Some(OutboundSettings { peer, inner: Some((local, _)), .. }) = listener.outbound
            && local.is_unspecified()
            && let Err(error) = UdpSocket::bind((local, 0)).and_then(|it| it.connect(peer))
        {
            let reason = format!("{what} has no route to {peer}: {error}");
            verdicts.push(failure(reason, "# add a route, or set `inner_local`"));
        }
        wanted.extend(socket.accept.map(|accept| (what, accept, Type::STREAM, false)));
    }
    wanted.extend(config.admin.map(|it| ("the admin server".into(), it, Type::STREAM, false)));
    // The sockets stay open to the end, so that two parts of one file cannot share a port.
    let mut held = Vec::new();
    for (what, address, kind, v6_only) in wanted {
        match bind(address, kind, v6_only) {
            Ok(socket) => held.push(socket),
            Err(error) => verdicts.push(refusal(&what, address, kind, &error)),
        }
    }
    if verdicts.is_empty() {
        verdicts.push(ok("every address can be bound"));
    }
    verdicts
}

fn bind(address: SocketAddr, kind: Type, v6_only: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(v6_only)?;
    }
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    if kind == Type::STREAM {
        socket.listen(0)?;
    }
    Ok(socket)
}

fn refusal(what: &str, address: SocketAddr, kind: Type, error: &io::Error) -> Verdict {
    let (protocol, port) = (if kind == Type::STREAM { "tcp" } else { "udp" }, address.port());
    let reason = format!("{what} cannot be bound to {address}: {error}");
    match error.kind() {
        ErrorKind::AddrInUse if may_be_held_by_gateway(protocol, port) => {
            warning(format!("a running gateway seems to have {address}"), BESIDE_A_GATEWAY)
        }
        ErrorKind::AddrInUse => {
            failure(reason, format!("ss --{protocol} -lpn sport = :{port}  # shows who has it"))
        }
        ErrorKind::PermissionDenied => failure(reason, "# grant CAP_NET_BIND_SERVICE"),
        _ => failure(reason, "ip address  # shows the addresses that can be used"),
    }
}

/// Whether another tpgate process has a socket on this port, or has sockets that this user cannot see.
fn may_be_held_by_gateway(protocol: &str, port: u16) -> bool {
    let read = |suffix| fs::read_to_string(format!("/proc/net/{protocol}{suffix}"));
    let (table, port) = (["", "6"].map(read).into_iter().flatten(), format!(":{port:04X}"));
    let table: String = table.collect();
    let socket = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let inode = fields.get(9).filter(|_| fields[1].ends_with(&port))?;
        Some(format!("socket:[{inode}]").into())
    };
    let sockets: HashSet<std::path::PathBuf> = table.lines().filter_map(socket).collect();
    let own = std::process::id().to_string();
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let others = processes.filter(|it| {
        it.file_name()
            .to_str()
            .is_some_and(|pid| pid != own && pid.bytes().all(|digit| digit.is_ascii_digit()))
    });
    let mut gateways = (others.map(|process| process.path()))
        .filter(|it| fs::read(it.join("comm")).is_ok_and(|name| name.starts_with(b"tpgate\n")));
    gateways.any(|process| match fs::read_dir(process.join("fd")) {
        Ok(fds) => {
            fds.flatten().flat_map(|fd| fs::read_link(fd.path())).any(|it| sockets.contains(&it))
        }
        Err(error) => error.kind() == ErrorKind::PermissionDenied,
    })
}

fn flow_records(path: &Path) -> Verdict {
    let shown = path.display();
    match access(path, Access::READ_OK | Access::WRITE_OK).map_err(io::Error::from) {
        _ if path.is_dir() => failure(format!("{shown} is a folder"), "# name a file in `flows`"),
        Ok(()) => ok(format!("{shown} can be written")),
        Err(error) if error.kind() == ErrorKind::NotFound => creation(path),
        Err(error) => failure(
            format!("{shown} cannot be opened: {error}"),
            "# let the gateway's user read and write it",
        ),
    }
}

fn control(path: &Path) -> Verdict {
    let shown = path.display();
    match fs::symlink_metadata(path) {
        Ok(file) if !file.file_type().is_socket() => failure(
            format!("{shown} exists, and is no socket"),
            "# choose a free path in `control`",
        ),
        Ok(_) if UnixStream::connect(path).is_ok() => {
            warning(format!("a running gateway seems to have {shown}"), BESIDE_A_GATEWAY)
        }
        _ => creation(path),
    }
}

/// Whether this user could create the file.
fn creation(path: &Path) -> Verdict {
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    match access(folder.join("."), Access::WRITE_OK | Access::EXEC_OK) {
        Ok(()) => ok(format!("{} can be created", path.display())),
        Err(error) => failure(
            format!("{} cannot be created: {error}", path.display()),
            format!(
                "mkdir -p {}  # the gateway's user has to own it; the systemd unit makes its own",
                quoted(&folder.to_string_lossy())
            ),
        ),
    }
}
