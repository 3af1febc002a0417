//! The Debian package, unpacked outside the checkout.

use std::process::Command;

use crate::fixture::*;

#[test]
fn it_has_its_parts_and_its_binary_runs_the_demo() {
    let directory = tempfile::tempdir().unwrap();
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/debian/build");
    output_of(Command::new(build).arg(HRDB).arg(directory.path()));
    let package = std::fs::read_dir(&directory).unwrap().next().unwrap().unwrap().path();
    let depends = output_of(Command::new("dpkg-deb").arg("--field").arg(&package).arg("Depends"));
    assert!(depends.contains("libc6") && depends.contains("tzdata"), "{depends}");

    let root = directory.path().join("root");
    output_of(Command::new("dpkg-deb").arg("--extract").arg(&package).arg(&root));
    for part in [
        "lib/systemd/system/hrdb.service",
        "usr/share/man/man1/hrdb.1.gz",
        "usr/share/man/man1/hrdb-repair.1.gz",
        "usr/share/bash-completion/completions/hrdb",
        "usr/share/hrdb/alerts.yml",
    ] {
        assert!(root.join(part).is_file(), "{part}");
    }
    assert_eq!(
        hrdb::config::Config::load(&root.join("etc/hrdb/hrdb.toml")).unwrap().replicas.len(),
        3
    );
    let mut demo = Command::new(root.join("usr/bin/hrdb"));
    let shown = output_of(demo.args(["demo", "--exit"]).current_dir(&directory));
    assert!(shown.contains("outvoted") && shown.contains("repaired"), "{shown}");
}
