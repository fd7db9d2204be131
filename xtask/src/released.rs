//! The latest release, built from git history, for the tests of an upgrade.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::{
    shell::{cargo, output, run, script, target_dir, workspace},
    toolchain::SHARED_DIR,
};

const COMMIT: &str = include_str!("../../tests/released/commit").trim_ascii();

/// Cargo files both versions of a workspace's crate under one name, so the release is built in a
/// copy of the build directory. Its sources are dated now (`tar -m`), which has cargo compile them
/// and reuse only the dependencies.
const PREPARE: &str = "tar -xmf source.tar
    mkdir -p target/release
    cp -a --reflink=auto ../../ebpf target/
    cp -a --reflink=auto ../../release/.fingerprint ../../release/build ../../release/deps target/release/";

/// Leaves `lfa` in the build directory's `released`. The present version must be built already.
pub fn ensure() -> Result<()> {
    let directory: PathBuf = target_dir().join("released");
    if fs::read_to_string(directory.join("commit")).is_ok_and(|built| built == COMMIT) {
        return Ok(());
    }
    let work: PathBuf = directory.join("work");
    fs::remove_dir_all(&directory).ok();
    fs::create_dir_all(&work)?;
    archive(&work.join("source.tar"))?;
    eprintln!("Building the release, commit {COMMIT:.7}.");
    script(&work, PREPARE)?;
    run(cargo("build")
        .current_dir(&work)
        .args(["--release", "--package", "lfa-user", "--target-dir", "target"])
        // The tests time nothing, and optimising would take longer than they do.
        .args(["--config", "profile.release.package.lfa-user.opt-level=0"])
        .env(SHARED_DIR, work.join("target/ebpf")))?;
    fs::rename(work.join("target/release/lfa"), directory.join("lfa"))?;
    fs::remove_dir_all(work)?;
    Ok(fs::write(directory.join("commit"), COMMIT)?)
}

fn archive(path: &Path) -> Result<()> {
    let mut git: Command = Command::new("git");
    git.current_dir(workspace()).args(["archive", COMMIT, "--output"]).arg(path);
    output(&mut git).map(drop).with_context(|| {
        format!(
            "the tests of an upgrade build the release from commit {COMMIT:.7}, which git cannot find here; \
             use a full clone, or run `git fetch --unshallow`"
        )
    })
}
