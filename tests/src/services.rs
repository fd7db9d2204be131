//! FRR's daemons and BIRD, each router's in a directory of its own.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Child, Command},
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{
    eventually,
    lfa::{Files, spawn_mortal},
    namespace::{Namespace, succeed},
};

#[derive(Default)]
pub struct Services {
    files: Files,
    /// Each is `timeout`, which passes the test's end on to a daemon that is no longer root.
    wrappers: Vec<Child>,
}

impl Services {
    pub fn home(&self, router: &Namespace) -> String {
        self.files.path(&router.name)
    }

    pub fn start(&mut self, router: &Namespace, daemon: &str, config: &str) {
        let home: String = self.home(router);
        let [file, pid] = ["conf", "pid"].map(|extension| format!("{home}/{daemon}.{extension}"));
        fs::set_permissions(self.files.path(""), Permissions::from_mode(0o711)).unwrap();
        fs::create_dir_all(&home).unwrap();
        fs::write(&file, config).unwrap();
        let mut command: Command = router.command("timeout");
        command.args(["--kill-after=2", "1d"]);
        let socket: String =
            format!("{home}/{daemon}.{}", if daemon == "bird" { "ctl" } else { "vty" });
        if daemon == "bird" {
            command.args(["bird", "-f", "-c", &file, "-s", &socket, "-P", &pid]);
        } else {
            succeed(Command::new("chown").args(["-R", "frr:", &home]));
            command.arg(format!("/usr/lib/frr/{daemon}")).args(["-f", &file, "-i", &pid]);
            command.args(["-z", &format!("{home}/zserv.api"), "--vty_socket", &home, "-P", "0"]);
            command.args((daemon == "bfdd").then(|| format!("--bfdctl={home}/bfdd.sock")));
            command.args((daemon == "ldpd").then(|| format!("--ctl_socket={home}")));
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

    pub fn vtysh(&self, router: &Namespace, commands: &[&str]) -> String {
        let lines = commands.iter().flat_map(|line| ["-c", line]);
        succeed(Command::new("vtysh").args(["--vty_socket", &self.home(router)]).args(lines))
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
