//! Routing daemons in the routers' namespaces, each router's with a directory of its own.

use std::{
    env,
    ffi::OsString,
    fs::{self, File, Permissions},
    io,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{self, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use rustix::{
    fs::{Mode, mkdir, stat},
    mount::{MountFlags, MountPropagationFlags, mount, mount_bind, mount_change},
    process::{Pid, Signal, kill_process},
    system::sethostname,
    thread::{UnshareFlags, unshare_unsafe},
};

use super::{child, interrupt, network::Network, scratch::Scratch};
use crate::{
    igp::{Daemon, Kind},
    topology::RouterId,
};

pub struct Daemons<'a> {
    network: &'a Network<'a>,
    kind: Kind,
    directory: Scratch,
    /// Each is `timeout`, which stays root and so learns of the lab's end. FRR gives up its
    /// privileges, and that signal with them.
    wrappers: Vec<Child>,
}

/// For BIRD's kernel protocol. After a scan of the kernel's table, BIRD 3.1 leaves some new routes out
/// of it until the next, which would count against whichever run came later.
pub const BIRD_SCAN: &str = "scan time 86400;";

/// Where packages put daemons. They are seldom on PATH.
const USUAL: [&str; 5] =
    ["/usr/lib/frr", "/usr/libexec/frr", "/usr/sbin", "/usr/bin", "/usr/local/sbin"];

/// The first on PATH, or else in a usual place.
fn program(kind: Kind, name: &str) -> Result<PathBuf> {
    let path: OsString = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&path).chain(USUAL.map(PathBuf::from));
    let package: &str = if kind == Kind::Frr { "frr" } else { "bird3 or bird2" };
    let found = directories.map(|directory| directory.join(name)).find(|path| path.is_file());
    let found: PathBuf = found.with_context(|| {
        format!(
            "{name} is not on PATH or in a usual place; on Debian it is in the package {package}"
        )
    })?;
    Ok(path::absolute(found)?)
}

/// FRR 10 keeps sockets, state and settings in fixed places, and takes its name from the system's. This gives
/// a process its own name, and its working directory in those places.
fn isolate(hostname: &str) -> io::Result<()> {
    // SAFETY: the table of descriptors is not among what is unshared.
    unsafe { unshare_unsafe(UnshareFlags::NEWNS | UnshareFlags::NEWUTS)? };
    mount_change(c"/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
    for (parent, place) in [(c"/run", c"/run/frr"), (c"/var/lib", c"/var/lib/frr")] {
        if stat(place).is_err() {
            mount(c"none", parent, c"tmpfs", MountFlags::empty(), None)?;
            mkdir(place, Mode::RWXU)?;
        }
        mount_bind(c".", place)?;
    }
    if stat(c"/etc/frr").is_ok() {
        mount_bind(c".", c"/etc/frr")?;
    }
    Ok(sethostname(hostname.as_bytes())?)
}

impl<'a> Daemons<'a> {
    pub fn new(network: &'a Network<'a>, kind: Kind) -> Result<Self> {
        let directory: Scratch = Scratch::new()?;
        // FRR's own user must get through to its directory, and nobody can list the way there.
        fs::set_permissions(directory.path(), Permissions::from_mode(0o711))?;
        Ok(Self { network, kind, directory, wrappers: Vec::new() })
    }

    fn home(&self, router: RouterId) -> PathBuf {
        self.directory.path().join(router.0.to_string())
    }

    pub fn daemon(&self, router: RouterId) -> Daemon {
        let home: PathBuf = self.home(router);
        Daemon {
            vrf: None,
            kind: self.kind,
            socket: Some(if self.kind == Kind::Frr { home } else { home.join("bird.ctl") }),
        }
    }

    /// BIRD, or else FRR's `daemon` with those that it needs.
    pub fn start(&mut self, router: RouterId, daemon: &str, config: &str) -> Result<()> {
        let home: PathBuf = self.home(router);
        fs::create_dir(&home)?;
        if self.kind == Kind::Bird {
            fs::write(home.join("bird.conf"), config)?;
            return self.spawn(
                router,
                "bird",
                &["-f", "-c", "bird.conf", "-s", "bird.ctl", "-P", "bird.pid"],
            );
        }
        program(self.kind, daemon)?;
        fs::write(home.join("zebra.conf"), "")?;
        fs::write(home.join(format!("{daemon}.conf")), config)?;
        ensure!(
            Command::new("chown").args(["-R", "frr:"]).arg(&home).status()?.success(),
            "FRR's user `frr` does not exist"
        );
        // Since FRR 9, zebra keeps looking for it.
        let has_mgmtd: bool = program(self.kind, "zebra")?.with_file_name("mgmtd").exists();
        for name in has_mgmtd.then_some("mgmtd").into_iter().chain(["zebra", daemon]) {
            let file = |name: &str| home.join(name).to_string_lossy().into_owned();
            let [conf, pid, api, sockets]: [String; 4] =
                [&format!("{name}.conf"), &format!("{name}.pid"), "zserv.api", ""].map(file);
            let mut arguments: Vec<&str> =
                vec!["-i", &pid, "--vty_socket", &sockets, "-P", "0", "--log", "stdout"];
            arguments.extend(["-f", &conf, "-z", &api].into_iter().filter(|_| name != "mgmtd"));
            self.spawn(router, name, &arguments)?;
            let started: bool = interrupt::wait_until(Duration::from_secs(30), || {
                Ok(home.join(format!("{name}.vty")).exists())
            })?;
            ensure!(started, "{name} did not start:\n{}", self.log(router));
        }
        Ok(())
    }

    fn spawn(&mut self, router: RouterId, name: &str, arguments: &[&str]) -> Result<()> {
        let log: File =
            File::options().create(true).append(true).open(self.home(router).join("log"))?;
        let mut command: Command = Command::new("timeout");
        command
            .args(["--kill-after=3", "1d"])
            .arg(program(self.kind, name)?)
            .args(arguments)
            .current_dir(self.home(router));
        if self.kind == Kind::Frr {
            let hostname: String = format!("r{}", router.0);
            // SAFETY: the closure only makes system calls, which is safe between fork and exec.
            unsafe { command.pre_exec(move || isolate(&hostname)) };
        }
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        self.wrappers.push(child::spawn(self.network.router(router), &mut command, Signal::TERM)?);
        Ok(())
    }

    pub fn log(&self, router: RouterId) -> String {
        fs::read_to_string(self.home(router).join("log")).unwrap_or_default()
    }

    /// The process that puts a router's routes in the kernel.
    fn pid(&self, router: RouterId) -> Result<Pid> {
        let file: PathBuf =
            self.home(router).join(if self.kind == Kind::Frr { "zebra.pid" } else { "bird.pid" });
        let pid: Option<Pid> =
            fs::read_to_string(&file)?.trim().parse().ok().and_then(Pid::from_raw);
        pid.with_context(|| format!("{} holds no process id", file.display()))
    }

    pub fn signal(&self, router: RouterId, signal: Signal) -> Result<()> {
        Ok(kill_process(self.pid(router)?, signal)?)
    }

    /// Watches that process for a moment, and says whether it slept all the while.
    pub fn is_idle(&self, router: RouterId) -> Result<bool> {
        let path: String = format!("/proc/{}/stat", self.pid(router)?.as_raw_nonzero());
        // Its user and system time, after the name.
        let ticks = || -> Result<u64> {
            let text: String = fs::read_to_string(&path)?;
            let fields = text.rsplit(')').next().unwrap_or_default().split_whitespace();
            Ok(fields.skip(11).take(2).filter_map(|field| field.parse::<u64>().ok()).sum())
        };
        let before: u64 = ticks()?;
        thread::sleep(Duration::from_millis(500));
        Ok(ticks()? <= before + 1)
    }

    pub fn reconfigure_bird(&self, router: RouterId, config: &str) -> Result<()> {
        fs::write(self.home(router).join("bird.conf"), config)?;
        self.signal(router, Signal::HUP)
    }
}

impl Drop for Daemons<'_> {
    fn drop(&mut self) {
        for wrapper in &self.wrappers {
            kill_process(Pid::from_child(wrapper), Signal::TERM).ok();
        }
        for wrapper in &mut self.wrappers {
            wrapper.wait().ok();
        }
    }
}
