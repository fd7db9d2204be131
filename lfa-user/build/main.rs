//! Builds the eBPF programs from source, for the binary to embed.

mod toolchain;

use std::{
    env,
    path::{Path, PathBuf},
};

use anyhow::Result;

fn main() -> Result<()> {
    let workspace: PathBuf = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("..");
    for input in ["lfa-ebpf", "lfa-common", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    let target_dir: PathBuf = Path::new(&env::var("OUT_DIR")?).join("ebpf");
    for (program, variable) in [("forward", "LFA_XDP_OBJECT"), ("carrier", "LFA_CARRIER_OBJECT")] {
        let object: PathBuf = toolchain::build(&workspace, program, &target_dir)?;
        println!("cargo::rustc-env={variable}={}", object.display());
    }
    Ok(())
}
