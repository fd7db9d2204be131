//! Running other programs.

use std::{
    env,
    ffi::OsStr,
    path::{Path, PathBuf},
    process::{Command, ExitStatus, Output},
};

use anyhow::{Context, Result, ensure};

use crate::toolchain::SHARED_DIR;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

pub fn target_dir() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

pub fn ebpf_dir() -> PathBuf {
    target_dir().join("ebpf")
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo: Command = Command::new("sudo");
    sudo.arg(program);
    sudo
}

pub fn cargo(subcommand: &str) -> Command {
    let mut cargo: Command = builder(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args([subcommand, "--locked"]);
    cargo
}

/// Cargo, or a program that runs it, in the environment that all builds share.
pub fn builder(program: impl AsRef<OsStr>) -> Command {
    let mut command: Command = Command::new(program);
    command.current_dir(workspace()).env(SHARED_DIR, ebpf_dir());
    // `cargo run` sets these for xtask itself. Passed on, they make build scripts run again.
    for (name, _) in env::vars_os() {
        if name.to_str().is_some_and(|name| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            command.env_remove(name);
        }
    }
    command
}

pub fn run(command: &mut Command) -> Result<()> {
    let status: ExitStatus = command
        .status()
        .with_context(|| format!("cannot run {}", command.get_program().display()))?;
    let words: Vec<&OsStr> =
        std::iter::once(command.get_program()).chain(command.get_args()).collect();
    ensure!(status.success(), "`{}` failed: {status}", words.join(" ".as_ref()).display());
    Ok(())
}

pub fn output(command: &mut Command) -> Result<String> {
    let output: Output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub fn script(directory: &Path, text: &str) -> Result<String> {
    let path: String = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    output(Command::new("sh").current_dir(directory).env("PATH", path).args(["-ec", text]))
}

pub fn is_installed(program: &str) -> bool {
    find_program(program).is_some()
}

/// Looks in root's directories too.
pub fn find_program(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|directory| directory.join(program))
        .find(|path| path.exists())
}
