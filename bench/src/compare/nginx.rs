//! nginx as a contender: its stream module, and its HTTP proxy.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};

use super::baseline::SOCKET_BUFFER;
use super::lab::{Lab, find_program};

const INSTALL: &str = "on Debian or Ubuntu, run `apt install nginx-light libnginx-mod-stream`";

#[derive(Debug)]
pub(super) struct Nginx {
    program: PathBuf,
    /// The stream module, unless it is built in.
    module: Option<PathBuf>,
    pub(super) version: String,
}

impl Nginx {
    pub(super) fn find() -> anyhow::Result<Self> {
        let program =
            find_program("nginx").with_context(|| format!("nginx is not installed: {INSTALL}"))?;
        let output = Command::new(&program).arg("-V").output().context("cannot run nginx")?;
        Self::describe(program, &String::from_utf8_lossy(&output.stderr))
    }

    /// `build` is the output of `nginx -V`.
    fn describe(program: PathBuf, build: &str) -> anyhow::Result<Self> {
        let value = |prefix| build.split_whitespace().find_map(|word| word.strip_prefix(prefix));
        let is_built_in = build.split_whitespace().any(|word| word == "--with-stream");
        let module = (!is_built_in).then(|| {
            Path::new(value("--prefix=").unwrap_or("/usr/local/nginx"))
                .join(value("--modules-path=").unwrap_or("modules"))
                .join("ngx_stream_module.so")
        });
        ensure!(
            module.as_deref().is_none_or(Path::is_file),
            "nginx's stream module is not installed: {INSTALL}"
        );
        Ok(Self { program, module, version: value("nginx/").unwrap_or("unknown").to_owned() })
    }

    /// One worker that logs no access, and keeps each client's session for the whole run.
    pub(super) fn udp_proxy(
        &self,
        lab: &Lab,
        listen: SocketAddr,
        upstream: SocketAddr,
    ) -> anyhow::Result<Command> {
        let load_module =
            self.module.as_ref().map(|module| format!("load_module \"{}\";", module.display()));
        let proxy = format!(
            "stream {{
                server {{
                    listen {listen} udp rcvbuf={SOCKET_BUFFER} sndbuf={SOCKET_BUFFER};
                    proxy_pass {upstream};
                    proxy_timeout 2h;
                }}
            }}"
        );
        self.command(lab, &load_module.unwrap_or_default(), &proxy)
    }

    /// One worker that logs no access, and never closes a connection to a client or to the upstream.
    pub(super) fn http_proxy(
        &self,
        lab: &Lab,
        listen: SocketAddr,
        upstream: SocketAddr,
        connections: usize,
    ) -> anyhow::Result<Command> {
        // Without these paths only root could run it.
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = paths.map(|name| format!("{name}_temp_path {name};")).concat();
        let proxy = format!(
            "http {{
                {paths}
                access_log off;
                server_tokens off;
                keepalive_requests 1000000000;
                upstream echo {{
                    server {upstream};
                    keepalive {connections};
                    keepalive_requests 1000000000;
                }}
                server {{
                    listen {listen} backlog=4096;
                    location / {{
                        proxy_pass http://echo;
                        proxy_http_version 1.1;
                        proxy_set_header Connection '';
                    }}
                }}
            }}"
        );
        self.command(lab, "", &proxy)
    }

    fn command(&self, lab: &Lab, modules: &str, proxy: &str) -> anyhow::Result<Command> {
        let config = format!(
            "{modules}
            daemon off;
            pid nginx.pid;
            error_log stderr warn;
            worker_processes 1;
            worker_rlimit_nofile 4096;
            events {{ worker_connections 4096; multi_accept on; }}
            {proxy}"
        );
        let mut command = Command::new(&self.program);
        command.arg("-p").arg(lab.folder()).arg("-c").arg(lab.write_file("nginx.conf", &config)?);
        Ok(command)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_built_in_module_needs_no_file() {
        let build = "nginx version: nginx/1.27.0\nconfigure arguments: --with-stream --with-mail";
        let nginx = Nginx::describe("nginx".into(), build).unwrap();
        assert_eq!((nginx.module, nginx.version.as_str()), (None, "1.27.0"));
    }

    #[test]
    fn a_missing_module_names_its_package() {
        let build = "configure arguments: --modules-path=/nowhere --with-stream=dynamic";
        let error = Nginx::describe("nginx".into(), build).unwrap_err();
        assert!(error.to_string().contains("libnginx-mod-stream"), "{error}");
    }
}
