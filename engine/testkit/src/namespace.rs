//! Network namespaces of a test's own. They end with its processes.

use std::process::{Child, Command, Stdio};
use std::{env, fs, thread};

use super::wait_for;

#[track_caller]
pub fn run(script: &str) -> String {
    let output =
        Command::new("sh").args(["-ec", script]).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{script}");
    String::from_utf8(output.stdout).unwrap()
}

/// Runs the calling test again, in a new namespace, and there calls `test`.
pub fn in_namespace(test: impl FnOnce()) {
    const INSIDE: &str = "TPGATE_TEST_NAMESPACE";
    if env::var_os(INSIDE).is_some() {
        run("ip link set lo up");
        return test();
    }
    let name = thread::current().name().unwrap().to_owned();
    let mut again = Command::new("unshare");
    again.arg("--net").arg(env::current_exe().unwrap()).args(["--ignored", "--exact", &name]);
    let output = again.env(INSIDE, "1").output().unwrap();
    let report =
        String::from_utf8_lossy(&output.stdout).replace("test result:", "inside the namespace:");
    assert!(
        output.status.success() && report.contains(" 1 passed"),
        "{report}{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// A further namespace, held by a process that waits for its input to end.
pub struct Host(Child);

impl Host {
    #[allow(clippy::new_without_default, reason = "it starts a process")]
    pub fn new() -> Self {
        let host = Self(
            Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap(),
        );
        let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        wait_for("the namespace", || (namespace(&host.id()) != namespace("self")).then_some(()));
        host
    }

    pub fn id(&self) -> String {
        self.0.id().to_string()
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.id(), program]);
        command
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        run(&format!("nsenter --net --target {} sh -ec '{script}'", self.id()))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}
