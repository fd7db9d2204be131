//! FRR's daemons and BIRD, each router's in a directory of its own.

use std::{
    env,
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Child, Command},
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{
    eventually,
    lfa::{Files, binary, spawn_mortal},
    namespace::{Namespace, succeed},
};

/// FRR 10 keeps sockets, state and settings in fixed places, and takes its name from the system's. `$0` is the
/// router's directory.
const ISOLATE: &str = r#"cd "$0"; mount -t tmpfs none /run; mount -t tmpfs none /var/lib
    mkdir /run/frr /var/lib/frr; for place in /run /var/lib /etc; do mount --bind . $place/frr; done
    echo "$1" > /proc/sys/kernel/hostname; shift; exec "$@""#;

/// The Debian release whose daemons run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    /// FRR 8.4 and BIRD 2.0, as installed.
    Bookworm,
    /// FRR 10 and BIRD 3, as `cargo xtask test` unpacks them.
    Trixie,
}

impl Default for Release {
    fn default() -> Self {
        let is_trixie: bool = env::var("NEXTEST_PROFILE").is_ok_and(|name| name == "trixie");
        if is_trixie { Self::Trixie } else { Self::Bookworm }
    }
}

impl Release {
    /// A value for `PATH` that has its daemons first.
    pub fn path(self) -> String {
        let first: String = match self {
            Self::Bookworm => "/usr/lib/frr".to_owned(),
            Self::Trixie => binary().with_file_name("../trixie/bin").display().to_string(),
        };
        format!("{first}:{}", env::var("PATH").unwrap())
    }
}

#[derive(Default)]
pub struct Services {
    pub release: Release,
    /// For each BIRD that is started from now on.
    pub bird_options: &'static [&'static str],
    files: Files,
    /// Each is `timeout`, which passes the test's end on to a daemon that is no longer root.
    wrappers: Vec<Child>,
}

impl Services {
    pub fn home(&self, router: &Namespace) -> String {
        self.files.path(&router.name)
    }

    /// `ospfd-5` is an instance of ospfd.
    pub fn start(&mut self, router: &Namespace, daemon: &str, config: &str) {
        // Without it, FRR 10's zebra takes a tenth of a core to look for it.
        if daemon == "zebra"
            && self.release == Release::Trixie
            && !Path::new(&self.home(router)).exists()
        {
            self.start(router, "mgmtd", "");
        }
        let home: String = self.home(router);
        let [file, pid] = ["conf", "pid"].map(|extension| format!("{home}/{daemon}.{extension}"));
        fs::set_permissions(self.files.path(""), Permissions::from_mode(0o711)).unwrap();
        fs::create_dir_all(&home).unwrap();
        fs::write(&file, config).unwrap();
        let mut command: Command = router.command("timeout");
        command.env("PATH", self.release.path()).args(["--kill-after=2", "1d"]);
        let socket: String =
            format!("{home}/{daemon}.{}", if daemon == "bird" { "ctl" } else { "vty" });
        if daemon == "bird" {
            command.args(["bird", "-f", "-c", &file, "-s", &socket, "-P", &pid]);
            command.args(self.bird_options);
        } else {
            succeed(Command::new("chown").args(["frr:", &home]));
            let named = config.lines().find_map(|line| line.strip_prefix("hostname "));
            command.args(["unshare", "--uts", "sh", "-ec", ISOLATE, &home, named.unwrap_or("frr")]);
            let (program, instance) = daemon.split_once('-').unwrap_or((daemon, ""));
            command.args([program, "-i", &pid, "--vty_socket", &home, "-P", "0"]);
            command.args((!instance.is_empty()).then(|| format!("--instance={instance}")));
            command.args(["-f", &file].into_iter().filter(|_| daemon != "mgmtd"));
        }
        fs::remove_file(&socket).ok();
        let log: File = File::create(format!("{home}/{daemon}.log")).unwrap();
        command.stdout(log.try_clone().unwrap()).stderr(log);
        self.wrappers.push(spawn_mortal(&mut command, Signal::TERM));
        eventually(&format!("{daemon} has its socket"), || Path::new(&socket).exists());
    }

    pub fn signal(&self, router: &Namespace, daemon: &str, signal: Signal) {
        let pid: String = self.files.read(&format!("{}/{daemon}.pid", router.name));
        kill_process(Pid::from_raw(pid.trim().parse().unwrap()).unwrap(), signal).unwrap();
    }

    pub fn birdc(&self, router: &Namespace, command: &str) -> String {
        succeed(Command::new("birdc").args([
            "-s",
            &format!("{}/bird.ctl", self.home(router)),
            command,
        ]))
    }

    pub fn vtysh(&self, router: &Namespace, commands: &[&str]) -> String {
        let lines = commands.iter().flat_map(|line| ["-c", line]);
        let mut command: Command = Command::new("vtysh");
        succeed(
            command
                .env("PATH", self.release.path())
                .args(["--vty_socket", &self.home(router)])
                .args(lines),
        )
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        for wrapper in &self.wrappers {
            kill_process(Pid::from_child(wrapper), Signal::TERM).ok();
        }
        for wrapper in &mut self.wrappers {
            wrapper.wait().ok();
        }
    }
}
