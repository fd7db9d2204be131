//! Finds a toolchain that can compile Rust to eBPF, and builds an object with it.
//! `xtask` includes this file too.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
    process::{Command, ExitStatus, Output, Stdio},
};

use anyhow::{Context, Result, ensure};

/// The variable by which `xtask` has all profiles share one build of the programs.
pub const SHARED_DIR: &str = "LFA_EBPF_TARGET_DIR";
const DEBIAN_RUSTC: &str = "/usr/bin/rustc";
const TARGET: &str =
    if cfg!(target_endian = "little") { "bpfel-unknown-none" } else { "bpfeb-unknown-none" };

/// A compiler with a `core` library for the BPF target.
pub struct Compiler {
    rustc: OsString,
    /// `core` is compiled from `rust-src`, as it is not there prebuilt.
    build_core: bool,
}

impl Compiler {
    /// The user's own compiler if it will do, else Debian's.
    pub fn find() -> Option<Self> {
        let own: OsString = env::var_os("RUSTC").unwrap_or_else(|| "rustc".into());
        [own, DEBIAN_RUSTC.into()].into_iter().find_map(|rustc| {
            let output: Output = Command::new(&rustc).args(["--print", "sysroot"]).output().ok()?;
            let sysroot: String = String::from_utf8(output.stdout).ok()?;
            let library: PathBuf = Path::new(sysroot.trim()).join("lib/rustlib");
            let prebuilt: bool = library.join(TARGET).join("lib").is_dir();
            let source: bool = library.join("src/rust/library/Cargo.lock").is_file();
            (prebuilt || source).then_some(Self { rustc, build_core: !prebuilt })
        })
    }
}

pub fn find_linker() -> Option<PathBuf> {
    let home: Option<PathBuf> = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")));
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(home.map(|home| home.join("bin")))
        .map(|directory| directory.join("bpf-linker"))
        .find(|path| path.is_file())
}

/// Builds one of `lfa-ebpf`'s programs under `target_dir`, and returns the object's path.
pub fn build(workspace: &Path, program: &str, target_dir: &Path) -> Result<PathBuf> {
    let compiler: Compiler = Compiler::find().context(
        "no Rust compiler for eBPF: run `cargo xtask setup` in a checkout, or `rustup component add \
         rust-src`, or install Debian's rustc-web and libstd-rust-web-dev-bpf",
    )?;
    let linker: PathBuf = find_linker().context(
        "bpf-linker is not on PATH: run `cargo xtask setup` in a checkout, or `cargo install bpf-linker`",
    )?;
    let mut cargo: Command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo
        .current_dir(workspace)
        .args(["build", "--locked", "--package", "lfa-ebpf", "--profile", "ebpf"])
        .args(["--bin", program, "--target", TARGET, "--target-dir"])
        .arg(target_dir)
        .args(compiler.build_core.then_some("-Zbuild-std=core"))
        .env("RUSTC", &compiler.rustc)
        // aya-ebpf uses unstable features on this target.
        .env("RUSTC_BOOTSTRAP", "1")
        // Also shuts out the flags meant for the host.
        .env(
            "CARGO_ENCODED_RUSTFLAGS",
            format!("-Clinker={}\x1f-Ctarget-cpu=v3\x1f-Clink-arg=--btf", linker.display()),
        )
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .stdout(Stdio::null());
    let status: ExitStatus = cargo.status().context("cannot run cargo")?;
    ensure!(status.success(), "the eBPF program `{program}` did not build");
    Ok(target_dir.join(TARGET).join("ebpf").join(program))
}
