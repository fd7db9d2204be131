//! The Debian package.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::shell::{output, run, target_dir, workspace};

const FILES: [(&str, &str); 6] = [
    ("packaging/lfa.service", "lib/systemd/system/lfa.service"),
    ("packaging/lfa.toml", "etc/lfa/lfa.toml"),
    ("packaging/alerts.yml", "usr/share/doc/lfa/examples/alerts.yml"),
    ("examples/demo.toml", "usr/share/doc/lfa/examples/demo.toml"),
    ("README.md", "usr/share/doc/lfa/README.md"),
    ("LICENSE-MIT", "usr/share/doc/lfa/copyright"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/lfa"),
    ("zsh", "usr/share/zsh/vendor-completions/_lfa"),
    ("fish", "usr/share/fish/vendor_completions.d/lfa.fish"),
];

/// Installing starts nothing. An upgrade restarts a running service, which loses no packet.
const SCRIPTS: [(&str, &str); 3] = [
    (
        "postinst",
        "systemctl daemon-reload\n[ \"$1\" != configure ] || systemctl try-restart lfa.service || true",
    ),
    (
        "prerm",
        "[ \"$1\" != remove ] || { systemctl disable --now lfa.service; lfa detach; } || true",
    ),
    ("postrm", "systemctl daemon-reload"),
];

fn put(path: PathBuf, content: impl AsRef<[u8]>, mode: u32) -> Result<()> {
    fs::create_dir_all(path.parent().context("a file has a directory")?)?;
    fs::write(&path, content)?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(mode))?)
}

/// Returns the package's path.
pub fn build(binary: &Path) -> Result<PathBuf> {
    let (root, version): (PathBuf, &str) =
        (target_dir().join("debian/root"), env!("CARGO_PKG_VERSION"));
    fs::remove_dir_all(target_dir().join("debian")).ok();
    put(root.join("usr/bin/lfa"), fs::read(binary)?, 0o755)?;
    for (from, to) in FILES {
        put(root.join(to), fs::read(workspace().join(from))?, 0o644)?;
    }
    for page in fs::read_dir(workspace().join("docs"))?.flatten() {
        put(
            root.join("usr/share/doc/lfa/docs").join(page.file_name()),
            fs::read(page.path())?,
            0o644,
        )?;
    }
    for (shell, to) in COMPLETIONS {
        put(
            root.join(to),
            output(Command::new(binary).args(["generate", "completions", shell]))?,
            0o644,
        )?;
    }
    let manuals: PathBuf = root.join("usr/share/man/man1");
    run(Command::new(binary).args(["generate", "manuals"]).arg(&manuals))?;
    run(Command::new("gzip").arg("-9nr").arg(manuals))?;
    for (name, script) in SCRIPTS {
        put(
            root.join("DEBIAN").join(name),
            format!("#!/bin/sh\nset -e\n[ -d /run/systemd/system ] || exit 0\n{script}\n"),
            0o755,
        )?;
    }
    let architecture: String =
        output(Command::new("dpkg").arg("--print-architecture"))?.trim().to_owned();
    let libc: String =
        output(Command::new("getconf").arg("GNU_LIBC_VERSION"))?.replace("glibc", "");
    let control: String = format!(
        "Package: lfa\nVersion: {version}\nArchitecture: {architecture}\nMaintainer: The lfa project\nSection: net\nPriority: optional\n\
         Depends: libc6 (>= {}), libgcc-s1\nSuggests: frr | bird3 | bird2\nDescription: IP fast reroute for Linux\n \
         Computes a loop-free backup for every route in advance, forwards in XDP,\n and moves to the backups within microseconds of a failure.\n",
        libc.trim()
    );
    put(root.join("DEBIAN/control"), control, 0o644)?;
    put(root.join("DEBIAN/conffiles"), "/etc/lfa/lfa.toml\n", 0o644)?;
    run(Command::new("chmod").args(["-R", "go=rX"]).arg(&root))?;
    let package: PathBuf = target_dir().join(format!("debian/lfa_{version}_{architecture}.deb"));
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
            .arg(&root)
            .arg(&package),
    )?;
    fs::remove_dir_all(root)?;
    Ok(package)
}
