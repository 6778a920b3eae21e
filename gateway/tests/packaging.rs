//! What the image, the manifests and the Debian package ship.

mod support;

use std::fs;
use std::process::Command;

use support::BINARY;

#[test]
fn the_shipped_configurations_are_valid() {
    for folder in ["docker", "docker/kubernetes", "packaging"] {
        let file = format!("{}/../{folder}/tpgate.toml", env!("CARGO_MANIFEST_DIR"));
        let output = Command::new(BINARY).args(["check", "--config", &file]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn manuals_cover_the_public_commands() {
    let folder = tempfile::tempdir().unwrap();
    assert!(Command::new(BINARY).arg("manuals").arg(folder.path()).status().unwrap().success());
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("man/tpgate-run.1").contains(r"\-\-config"));
    assert!(read("man/tpgate-ctl-route.1").contains("corrupted"));
    for name in [
        "man/tpgate.1",
        "completions/tpgate.bash",
        "completions/tpgate.fish",
        "completions/_tpgate",
    ] {
        assert!(read(name).contains("doctor") && !read(name).contains("manuals"), "{name}");
    }
}
