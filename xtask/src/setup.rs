//! Installs what a task needs and the machine lacks.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail};

use crate::{
    shell::{as_root, builder, cargo, find_program, is_installed, output, run, script, target_dir},
    toolchain::{Compiler, find_linker},
};

/// A program by name, or any file by its absolute path, and the Debian package that has it.
pub type Tool = (&'static str, &'static str);

pub const TEST_TOOLS: &[Tool] = &[
    ("ip", "iproute2"),
    ("ethtool", "ethtool"),
    ("nft", "nftables"),
    ("iptables-legacy", "iptables"),
    ("nsenter", "util-linux"),
    ("chromium", "chromium"),
    ("/usr/lib/frr/zebra", "frr"),
    ("bird", "bird2"),
    ("ping", "iputils-ping"),
    ("tshark", "tshark"),
    ("wg", "wireguard-tools"),
    ("modprobe", "kmod"),
    ("xz", "xz-utils"),
    ("man", "man-db"),
    ("ps", "procps"),
    ("/usr/lib/python3/dist-packages/networkx", "python3-networkx"),
    ("systemctl", "systemd"),
];

const NEXTEST_VERSION: &str = "0.9.143";
const LINKER_VERSION: &str = "0.13.0";
const LLVM: &str = "/usr/lib/llvm-22";
const LLVM_TOOLS: [Tool; 2] = [
    ("/usr/lib/llvm-22/include/llvm-c/Core.h", "llvm-22-dev"),
    ("/usr/lib/llvm-22/lib/libPolly.a", "libpolly-22-dev"),
];

/// The eBPF toolchain, and `tools`.
pub fn ensure(tools: &[Tool]) -> Result<()> {
    let needs_linker: bool = find_linker().is_none();
    let wanted = tools.iter().chain(LLVM_TOOLS.iter().filter(|_| needs_linker));
    let mut packages: Vec<&str> =
        wanted.filter(|(program, _)| !is_installed(program)).map(|(_, package)| *package).collect();
    if Compiler::find().is_none() && !add_rust_source() {
        packages.extend(["rustc-web", "libstd-rust-web-dev-bpf"]);
    }
    if !packages.is_empty() {
        install_packages(&packages)?;
    }
    if needs_linker {
        eprintln!("Installing bpf-linker {LINKER_VERSION} with cargo.");
        let path = env::var_os("PATH").unwrap_or_default();
        let directories: Vec<PathBuf> =
            std::iter::once(Path::new(LLVM).join("bin")).chain(env::split_paths(&path)).collect();
        run(cargo("install")
            .args([
                "bpf-linker",
                "--version",
                LINKER_VERSION,
                "--no-default-features",
                "--features",
                "llvm-22",
            ])
            .env("PATH", env::join_paths(directories)?))?;
    }
    Ok(())
}

pub fn is_bookworm() -> bool {
    std::fs::read_to_string("/etc/debian_version").is_ok_and(|version| version.starts_with("12"))
}

/// Where Debian has no prebuilt `core` for eBPF, rustup has its source.
fn add_rust_source() -> bool {
    if is_bookworm() || !is_installed("rustup") {
        return false;
    }
    eprintln!("Installing rust-src with rustup.");
    run(Command::new("rustup").args(["component", "add", "rust-src"])).is_ok()
}

pub fn ensure_linters() -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !Command::new("cargo").args([subcommand, "--version"]).output()?.status.success() {
            eprintln!("Installing {component} with rustup.");
            run(Command::new("rustup").args(["component", "add", component]))?;
        }
    }
    Ok(())
}

/// Returns the machine's own cargo-nextest if `.config/nextest.toml` accepts its version, and
/// otherwise one that is built into the build directory.
pub fn ensure_nextest() -> Result<PathBuf> {
    let root: PathBuf = target_dir().join("tools");
    let own: PathBuf = root.join("bin/cargo-nextest");
    let is_usable = |program: &PathBuf| {
        output(builder(program).args(["nextest", "show-config", "version"])).is_ok()
    };
    if let Some(found) =
        find_program("cargo-nextest").into_iter().chain([own.clone()]).find(is_usable)
    {
        return Ok(found);
    }
    eprintln!("Building cargo-nextest {NEXTEST_VERSION} into the build directory.");
    // It only starts processes, so optimising it would cost more time than it could save.
    run(cargo("install")
        .args(["cargo-nextest", "--version", NEXTEST_VERSION, "--debug", "--root"])
        .arg(root)
        .env("CARGO_PROFILE_DEV_DEBUG", "false"))?;
    Ok(own)
}

/// Debian starts a service when it is installed, unless a policy says no. It also enables it for
/// the next boot, which is undone for a routing daemon that was not enabled before.
const INSTALL: &str = r#"
set -e
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap 'rm -f $policy' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\nexit 101\n' > $policy
    chmod 755 $policy
fi
enabled() { systemctl --quiet is-enabled "$1" 2>/dev/null; }
off=$(for daemon in frr bird; do enabled $daemon || echo $daemon; done)
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends "$@"
for daemon in $off; do
    if enabled $daemon; then systemctl --quiet disable $daemon; fi
done
"#;

fn install_packages(packages: &[&str]) -> Result<()> {
    let names: String = packages.join(" ");
    if !is_installed("apt-get") {
        bail!(
            "install your distribution's counterparts of these Debian packages, and try again: {names}\n\
             In place of LLVM, a bpf-linker on PATH will do; in place of rustc-web, the rust-src component."
        );
    }
    eprintln!("Installing with apt: {names}");
    run(as_root("sh").args(["-c", INSTALL, "sh"]).args(packages))
        .with_context(|| format!("cannot install {names}"))
}

/// Unpacks Debian packages into `root` in a directory, and installs nothing. `names` is for a shell.
pub fn unpack(directory: &Path, names: &str) -> Result<()> {
    let steps: String = format!(
        "echo Unpacking {names} into the build directory.; apt-get download -qq {names}
         for package in *.deb; do dpkg -x \"$package\" root; done; rm *.deb"
    );
    let again = |_| {
        run(as_root("apt-get").args(["update", "-qq"])).and_then(|()| script(directory, &steps))
    };
    eprint!("{}", script(directory, &steps).or_else(again)?);
    Ok(())
}

/// The start of a script in which `$apt` has a state of its own in `apt`, and knows these suites at
/// the machine's own mirror.
pub fn private_apt(suites: &str) -> String {
    format!(
        r#"mkdir -p apt/lists/partial apt/archives/partial
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Codename: bookworm' | head -n 1)
printf "deb $mirror %s main\n" {suites} > apt/sources.list
apt="apt-get -qq -o Dir::Etc::SourceList=$PWD/apt/sources.list -o Dir::Etc::SourceParts=- -o Debug::NoLocking=1
     -o Dir::State::Lists=$PWD/apt/lists -o Dir::Cache=$PWD/apt -o APT::Sandbox::User=$(id -un)"
$apt update"#
    )
}

/// Its package would also set a server up to start at boot.
pub fn ensure_promtool() -> Result<()> {
    let directory: PathBuf = target_dir().join("tools");
    if !directory.join("promtool").exists() {
        std::fs::create_dir_all(&directory)?;
        unpack(&directory, "$(apt-cache pkgnames promtool | grep -x promtool || echo prometheus)")?;
        script(&directory, "mv root/usr/bin/promtool .; rm -r root")?;
    }
    Ok(())
}
