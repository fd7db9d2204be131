//! Builds the eBPF programs from source, for the binary to embed.

mod toolchain;

use std::{
    collections::BTreeSet,
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget, SectionKind, SymbolIndex};

/// aya tells the functions that a program calls apart by their offsets alone. Of two at one offset
/// in different sections, it would call the same for both.
fn check_calls(path: &Path) -> Result<()> {
    let bytes: Vec<u8> = fs::read(path)?;
    let file: object::File<'_> = object::File::parse(&*bytes)?;
    let code = || file.sections().filter(|section| section.kind() == SectionKind::Text);
    let home = |symbol: SymbolIndex| {
        let index = file.symbol_by_index(symbol).ok()?.section_index()?;
        code().find(|section| section.index() == index)?.name().ok()
    };
    let homes: BTreeSet<&str> = (code().flat_map(|section| section.relocations()))
        .filter_map(|(_, relocation)| match relocation.target() {
            RelocationTarget::Symbol(symbol) => home(symbol),
            _ => None,
        })
        .collect();
    ensure!(
        homes.len() <= 1,
        "{} calls functions in {homes:?}; make each #[cold], and avoid memcpy and memset",
        path.display()
    );
    Ok(())
}

fn main() -> Result<()> {
    let workspace: PathBuf = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("..");
    for input in ["lfa-ebpf", "lfa-common", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    let out_dir: PathBuf = env::var("OUT_DIR")?.into();
    let target_dir: PathBuf =
        env::var_os(toolchain::SHARED_DIR).map_or_else(|| out_dir.join("ebpf"), PathBuf::from);
    for (program, variable) in [
        ("dispatcher", "LFA_DISPATCHER_OBJECT"),
        ("forward", "LFA_XDP_OBJECT"),
        ("locate", "LFA_LOCATE_OBJECT"),
        ("peek", "LFA_PEEK_OBJECT"),
        ("drops", "LFA_DROPS_OBJECT"),
    ] {
        let object: PathBuf = out_dir.join(program);
        fs::copy(toolchain::build(&workspace, program, &target_dir)?, &object)?;
        check_calls(&object)?;
        println!("cargo::rustc-env={variable}={}", object.display());
    }
    Ok(())
}
