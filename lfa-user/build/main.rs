//! Builds the eBPF programs from source, for the binary to embed.

mod toolchain;

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::Result;

fn main() -> Result<()> {
    let workspace: PathBuf = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("..");
    for input in ["lfa-ebpf", "lfa-common", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    let out_dir: PathBuf = env::var("OUT_DIR")?.into();
    let target_dir: PathBuf =
        env::var_os(toolchain::SHARED_DIR).map_or_else(|| out_dir.join("ebpf"), PathBuf::from);
    for (program, variable) in [("forward", "LFA_XDP_OBJECT"), ("locate", "LFA_LOCATE_OBJECT")] {
        let object: PathBuf = out_dir.join(program);
        fs::copy(toolchain::build(&workspace, program, &target_dir)?, &object)?;
        println!("cargo::rustc-env={variable}={}", object.display());
    }
    Ok(())
}
