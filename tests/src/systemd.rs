//! A real systemd, as the first process of a container in the [guest](crate::guest).
//!
//! The container's files are the guest's, under a layer in memory, with no unit enabled and no
//! package on record.

use std::{
    fs,
    process::{Child, Command},
};

use rustix::process::Signal;

use crate::{
    eventually, guest,
    lfa::{Files, spawn_mortal},
    namespace::{Namespace, succeed},
};

const BOOT: &str = r#"
mkdir upper work root
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work none root
cd root
for place in proc:proc sysfs:sys cgroup2:sys/fs/cgroup devtmpfs:dev tmpfs:run tmpfs:tmp tmpfs:var/tmp \
    tmpfs:etc/systemd/system tmpfs:lib/systemd/system-generators tmpfs:var/lib/dpkg; do
    mount -t "${place%:*}" none "${place#*:}"
done
rm -rf lib/systemd/system/*.wants etc/dpkg/dpkg.cfg.d
mkdir var/lib/dpkg/info var/lib/dpkg/updates etc/systemd/system/service.d
touch var/lib/dpkg/status
printf '[Service]\nStandardOutput=append:/run/log.txt\n' > etc/systemd/system/service.d/log.conf
printf '[Unit]\nDescription=Nothing\n' > etc/systemd/system/default.target
pivot_root . mnt
umount -l /mnt
exec env container=test /lib/systemd/systemd
"#;

pub struct Systemd {
    /// `unshare`, which takes the container with it.
    parent: Child,
    pid: String,
    _layer: Files,
}

impl Systemd {
    pub fn boot(network: &Namespace) -> Self {
        assert!(guest::is_guest(), "systemd would rearrange this machine's control groups");
        let (layer, mut command): (Files, Command) = (Files::default(), Command::new("nsenter"));
        command.current_dir(layer.path("")).arg(format!("--net={}", network.path()));
        command.args(["unshare", "--pid", "--mount", "--kill-child", "sh", "-ec", BOOT]);
        let parent: Child = spawn_mortal(&mut command, Signal::KILL);
        let mut systemd: Self = Self { parent, pid: String::new(), _layer: layer };
        eventually("systemd takes orders", || {
            assert!(systemd.parent.try_wait().unwrap().is_none(), "systemd has ended");
            let children: String = format!("/proc/{0}/task/{0}/children", systemd.parent.id());
            systemd.pid = fs::read_to_string(children).unwrap().trim().to_owned();
            fs::exists(systemd.path("/run/systemd/private")).unwrap()
        });
        systemd
    }

    fn path(&self, inside: &str) -> String {
        format!("/proc/{}/root{inside}", self.pid)
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::write(self.path(path), text).unwrap();
    }

    /// What all its services have printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("/run/log.txt")).unwrap_or_default()
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        succeed(Command::new("nsenter").args(["--all", "--target", &self.pid, "sh", "-ec", script]))
    }
}

impl Drop for Systemd {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The services' log:\n{}", self.log());
        }
        self.parent.kill().and_then(|()| self.parent.wait()).ok();
    }
}
