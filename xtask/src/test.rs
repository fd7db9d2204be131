//! Runs the tests side by side with cargo-nextest, as `.config/nextest.toml` schedules them.
//!
//! The user builds the test programs, so the build directory stays the user's. Then nextest itself
//! runs as root, since it could not pass an interrupt on to tests that `sudo` had started.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Result;
use clap::{Args, ValueEnum};

use crate::{
    build, guest, package, released, setup,
    shell::{builder, cargo, is_root, run, target_dir, workspace},
    trixie,
};

/// The files with tests that start a routing daemon.
const DAEMON_TARGETS: [&str; 10] =
    ["agreement", "bfd", "bfd_restart", "bgp", "claims", "fuzz", "graceful", "guest", "igp", "lab"];

#[derive(Clone, Copy, ValueEnum)]
enum Daemons {
    /// FRR 8.4 and BIRD 2.0
    Bookworm,
    /// FRR 10 and BIRD 3
    Trixie,
}

#[derive(Args)]
pub struct Selection {
    /// Only the tests whose names contain one of these
    filters: Vec<String>,
    /// Only this file of tests/tests, such as `failover`; may be repeated
    #[arg(long = "test", value_name = "NAME")]
    targets: Vec<String>,
    /// Only this package; may be repeated
    #[arg(short, long = "package", value_name = "NAME")]
    packages: Vec<String>,
    /// Only unit tests
    #[arg(long)]
    lib: bool,
    /// Only the examples in doc comments
    #[arg(long, conflicts_with_all = ["targets", "lib", "options"])]
    doc: bool,
    /// Only with this Debian release's FRR and BIRD, and not with both
    #[arg(long, value_enum, value_name = "RELEASE")]
    daemons: Option<Daemons>,
    /// For `cargo nextest run`, such as `--no-capture` or `--stress-count 20`
    #[arg(last = true)]
    options: Vec<String>,
}

impl Selection {
    fn names(&self, target: &str) -> bool {
        self.targets.iter().any(|name| name == target)
    }

    fn has_every_target(&self) -> bool {
        self.targets.is_empty() && !self.lib
    }

    fn includes(&self, target: &str) -> bool {
        self.names(target) || self.has_every_target()
    }

    fn for_cargo(&self) -> impl Iterator<Item = String> {
        let targets = self.targets.iter().map(|name| format!("--test={name}"));
        let packages = self.packages.iter().map(|name| format!("--package={name}"));
        targets.chain(packages).chain(self.lib.then(|| "--lib".to_owned()))
    }
}

pub fn run_selected(selection: &Selection) -> Result<()> {
    let binary: PathBuf = build(setup::TEST_TOOLS)?;
    if selection.doc {
        return run_doc_tests(selection);
    }
    let nextest: PathBuf = setup::ensure_nextest()?;
    if ["guest", "drivers", "package"].iter().any(|target| selection.includes(target)) {
        guest::ensure()?;
    }
    let has_daemons: bool = DAEMON_TARGETS.iter().any(|target| selection.includes(target));
    if has_daemons {
        trixie::ensure()?;
    }
    if selection.includes("package") {
        setup::ensure_promtool()?;
        package::build(&binary)?;
    }
    if selection.names("upgrade") {
        released::ensure()?;
    }
    // nextest runs no doc tests. They go first, so that its summary comes last.
    let doc_outcome: Result<()> =
        if selection.has_every_target() { run_doc_tests(selection) } else { Ok(()) };
    run_programs(&nextest, selection, has_daemons).and(doc_outcome)
}

fn run_doc_tests(selection: &Selection) -> Result<()> {
    run(cargo("test")
        .args(["--doc", "--no-fail-fast"])
        .args(selection.for_cargo())
        .arg("--")
        .args(&selection.filters))
}

fn run_programs(nextest: &Path, selection: &Selection, has_daemons: bool) -> Result<()> {
    let store: PathBuf = target_dir().join("nextest");
    let [binaries, metadata]: [PathBuf; 2] =
        ["binaries.json", "cargo.json"].map(|name| store.join(name));
    // nextest would make the profiles' directories as root.
    ["default", "trixie"].iter().try_for_each(|profile| fs::create_dir_all(store.join(profile)))?;
    run(cargo("metadata")
        .args(["--format-version=1", "--filter-platform=host-tuple"])
        .stdout(fs::File::create(&metadata)?))?;
    run(builder(nextest)
        .args(["nextest", "list", "--locked", "--list-type=binaries-only", "--message-format=json"])
        .arg("--cargo-metadata")
        .arg(&metadata)
        .args(selection.for_cargo())
        .stdout(fs::File::create(&binaries)?))?;

    let run_with = |options: &[&str]| -> Result<()> {
        let mut command: Command =
            Command::new(if is_root() { nextest } else { Path::new("sudo") });
        if !is_root() {
            command.arg("--preserve-env").arg(nextest);
        }
        if let Some(seed) = std::env::var_os("LFA_FUZZ_SEED") {
            command.env("PROPTEST_RNG_SEED", seed);
        }
        command.current_dir(workspace()).args(["nextest", "run"]).args(options);
        command.arg("--binaries-metadata").arg(&binaries).arg("--cargo-metadata").arg(&metadata);
        run(command.args(&selection.filters).args(&selection.options))
    };
    let again: [&str; 2] = ["--profile=trixie", "--no-tests=pass"];
    match selection.daemons {
        Some(Daemons::Trixie) => run_with(&again[..1]),
        None if has_daemons => run_with(&[]).and(run_with(&again)),
        _ => run_with(&[]),
    }
}
