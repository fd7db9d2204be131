//! Network namespaces, made and configured with iproute2.

use std::{
    ffi::OsStr,
    fs::File,
    net::{IpAddr, UdpSocket},
    os::fd::AsFd,
    process::{self, Command, Output},
    sync::atomic::{AtomicU32, Ordering},
    thread,
};

use aya::{
    maps::{Array, Map, MapData},
    programs::{SchedClassifier, TcAttachType, loaded_programs},
};
use rustix::thread::move_into_link_name_space;

pub struct Namespace {
    pub name: String,
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output: Output =
        command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(
        output.status.success(),
        "{command:?} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

impl Default for Namespace {
    fn default() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name: String =
            format!("lfa-test-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        succeed(Command::new("ip").args(["netns", "add", &name]));
        let namespace: Self = Self { name };
        succeed(Command::new("ip").args(["-netns", &namespace.name, "link", "set", "lo", "up"]));
        // The first four are inherited from the machine.
        namespace.sysctl(&[
            "ipv4/ip_forward=0",
            "ipv4/conf/all/rp_filter=0",
            "ipv4/conf/default/rp_filter=0",
            "ipv6/conf/all/forwarding=0",
            "ipv6/conf/default/accept_dad=0",
            "ipv6/conf/default/keep_addr_on_down=1",
            "ipv4/icmp_ratelimit=0",
            "ipv6/icmp/ratelimit=0",
        ]);
        namespace
    }
}

impl Namespace {
    pub fn path(&self) -> String {
        format!("/run/netns/{}", self.name)
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command: Command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        succeed(self.command("sh").args(["-ec", script]))
    }

    /// Each setting is `path=value`, under `/proc/sys/net`.
    pub fn sysctl(&self, settings: &[&str]) {
        self.enter(|| {
            for (path, value) in settings.iter().map(|setting| setting.split_once('=').unwrap()) {
                std::fs::write(format!("/proc/sys/net/{path}"), value).unwrap();
            }
        });
    }

    /// The id of the XDP program on an interface.
    pub fn xdp_program(&self, interface: &str) -> Option<u32> {
        let link: serde_json::Value =
            serde_json::from_str(&self.sh(&format!("ip -json link show {interface}"))).unwrap();
        link[0]["xdp"]["prog"]["id"].as_u64().map(|id| id as u32)
    }

    /// The table by which that program jumps to the forwarder. It is emptied unless someone holds it.
    pub fn jump_table(&self, interface: &str) -> Option<MapData> {
        let id: u32 = self.xdp_program(interface)?;
        let dispatcher = loaded_programs().flatten().find(|info| info.id() == id)?;
        MapData::from_id(dispatcher.map_ids().ok()??[0]).ok()
    }

    /// The id of the program in that table.
    pub fn forwarder(&self, interface: &str) -> Option<u32> {
        Array::try_from(Map::Array(self.jump_table(interface)?)).ok()?.get(&0, 0).ok()
    }

    /// How many programs an interface has on tcx ingress.
    pub fn tcx_programs(&self, interface: &str) -> usize {
        self.enter(|| SchedClassifier::query_tcx(interface, TcAttachType::Ingress).unwrap().1.len())
    }

    /// A socket that does not block.
    pub fn udp(&self, address: IpAddr, port: u16) -> UdpSocket {
        let socket: UdpSocket = self.enter(|| UdpSocket::bind((address, port)).unwrap());
        socket.set_nonblocking(true).unwrap();
        socket
    }

    /// Does `work` inside. Its sockets stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            move_into_link_name_space(File::open(self.path()).unwrap().as_fd(), None).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        Command::new("ip").args(["netns", "delete", &self.name]).status().ok();
    }
}
