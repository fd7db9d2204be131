//! Sets up, builds, tests and measures `lfa`. Builds with nothing but a Rust toolchain.

mod guest;
mod package;
mod released;
mod setup;
mod shell;
mod test;
#[path = "../../lfa-user/build/toolchain.rs"]
mod toolchain;
mod trixie;

use std::{path::PathBuf, process::Command};

use anyhow::Result;
use clap::Parser;

use self::shell::{as_root, cargo, run, workspace};

/// Each task first installs what it needs and lacks
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install the eBPF toolchain
    Setup,
    /// Build target/release/lfa
    Build,
    /// Build, then fail a link in the lab and print the result
    Demo,
    /// Run every test, or those selected
    Test(test::Selection),
    /// Check formatting and lints, warnings denied
    Lint,
    /// Run the benchmarks, or those named
    Bench {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        names: Vec<String>,
    },
    /// Run traffic through seeded faults, for 30 minutes unless told otherwise
    Soak {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Build a Debian package in target/debian
    Package,
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Setup => setup::ensure(&[]),
        Task::Build => build(&[]).map(drop),
        Task::Demo => run(as_root(build(&[])?).args(["lab", "--cuts", "9", "--compare-kernel"])),
        Task::Test(selection) => test::run_selected(&selection),
        Task::Lint => lint(),
        Task::Bench { names } => bench(&names),
        Task::Soak { arguments } => {
            build(setup::TEST_TOOLS)?;
            run(as_root(harness("soak")?).args(arguments))
        }
        Task::Package => package::build(&build(&[])?).map(|path| println!("{}", path.display())),
    }
}

/// Returns the binary's path.
fn build(tools: &[setup::Tool]) -> Result<PathBuf> {
    setup::ensure(tools)?;
    run(cargo("build").args(["--release", "--package", "lfa-user"]))?;
    Ok(shell::target_dir().join("release/lfa"))
}

fn lint() -> Result<()> {
    setup::ensure(&[])?;
    setup::ensure_linters()?;
    run(Command::new("cargo").current_dir(workspace()).args(["fmt", "--all", "--check"]))?;
    run(cargo("clippy").args([
        "--workspace",
        "--all-targets",
        "--all-features",
        "--",
        "--deny",
        "warnings",
    ]))?;
    // These test targets run only when asked for, so they are not among "all".
    run(cargo("clippy").args(["--test=reference", "--test=upgrade", "--", "--deny", "warnings"]))
}

fn bench(names: &[String]) -> Result<()> {
    build(setup::TEST_TOOLS)?;
    if names.is_empty() || names.iter().any(|name| name == "planner") {
        run(cargo("run").args(["--release", "--package", "lfa-plan", "--example", "planner"]))?;
    }
    let others: Vec<&String> = names.iter().filter(|name| *name != "planner").collect();
    if others.is_empty() && !names.is_empty() {
        return Ok(());
    }
    trixie::ensure()?;
    let baseline: PathBuf = toolchain::build(workspace(), "baseline", &shell::ebpf_dir())?;
    run(as_root(harness("bench")?).arg("--baseline").arg(baseline).args(others))
}

/// Builds one of the tests' own programs, and returns its path.
fn harness(name: &str) -> Result<PathBuf> {
    run(cargo("build").args(["--profile", "harness", "--package", "lfa-tests", "--bin", name]))?;
    Ok(shell::target_dir().join("harness").join(name))
}
