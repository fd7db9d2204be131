//! A topology file as namespaces, with `lfa` on the routers and a host on each.
//!
//! Link `n` is the interface `l{n}` at each of its ends, in 10.1.n.0/24 and fd01:n::/64. Router `n`
//! has the host number `n` there, and the addresses 10.9.0.n and fd09::n. Its host is 10.8.n.2 and
//! fd08:n::2, on its port `host`. Both count from one, in the order of the file.

use std::{net::IpAddr, process::Command};

use serde_json::{Value, json};

use crate::{
    eventually,
    lfa::{self, Files, Router, binary},
    namespace::{Namespace, succeed},
};

pub struct Mesh {
    pub names: Vec<String>,
    /// The routers on each, by their place in `names`.
    pub links: Vec<Vec<usize>>,
    pub routers: Vec<Namespace>,
    pub hosts: Vec<Namespace>,
    pub switch: Namespace,
    pub files: Files,
    /// With addresses and the hosts' prefixes.
    pub topology: String,
}

fn addresses(link: usize, router: usize) -> [String; 2] {
    let (link, router): (usize, usize) = (link + 1, router + 1);
    [format!("10.1.{link}.{router}/24"), format!("fd01:{link}::{router}/64")]
}

/// The address of the host on a router.
pub fn host(router: usize, ipv6: bool) -> IpAddr {
    let number: usize = router + 1;
    if ipv6 { format!("fd08:{number}::2") } else { format!("10.8.{number}.2") }.parse().unwrap()
}

impl Mesh {
    pub fn of(text: &str, sids: Option<&str>) -> Self {
        Self::new(&Files::default().write("net.toml", text), sids)
    }

    pub fn new(path: &str, sids: Option<&str>) -> Self {
        let mut file: Value = lfa::json(&mut lfa::lfa(&["convert", path]));
        let (mut names, mut links): (Vec<String>, Vec<Vec<usize>>) = Default::default();
        for kind in ["link", "lan"] {
            for link in file.get_mut(kind).and_then(Value::as_array_mut).into_iter().flatten() {
                let ends: Vec<String> = match link["metrics"].as_object() {
                    Some(metrics) => metrics.keys().cloned().collect(),
                    None => serde_json::from_value(link["ends"].clone()).unwrap(),
                };
                let place = |name: &String| {
                    names.extend((!names.contains(name)).then(|| name.clone()));
                    let router: usize = names.iter().position(|other| other == name).unwrap();
                    link["addresses"][name] = json!(addresses(links.len(), router));
                    router
                };
                links.push(ends.iter().map(place).collect());
            }
        }
        let prefixes = (1..).zip(&names).flat_map(|(n, name)| {
            [
                format!("10.8.{n}.0/24"),
                format!("fd08:{n}::/64"),
                format!("10.9.0.{n}/32"),
                format!("fd09::{n}/128"),
            ]
            .map(|prefix| json!({ "prefix": prefix, "from": { name: 0 } }))
        });
        file["prefix"] = prefixes.collect();
        let files: Files = Files::default();
        let topology: String = files.write("net.toml", toml::to_string(&file).unwrap());
        if let Some(kind) = sids {
            succeed(&mut lfa::lfa(&["convert", &topology, "--assign-sids", kind, "-o", &topology]));
        }
        let namespaces = || names.iter().map(|_| Namespace::default()).collect();
        let (routers, hosts) = (namespaces(), namespaces());
        let mesh: Self =
            Self { names, links, routers, hosts, switch: Namespace::default(), files, topology };
        (0..mesh.names.len()).for_each(|router| mesh.wire_host(router));
        (0..mesh.links.len()).for_each(|link| mesh.wire(link));
        mesh
    }

    fn wire_host(&self, router: usize) {
        let n: usize = router + 1;
        self.routers[router].sysctl(&["ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1"]);
        self.routers[router].sh(&format!(
            "ip -batch - <<E\nlink add host up type veth peer name eth0 netns {}
             address add 10.8.{n}.1/24 dev host\naddress add fd08:{n}::1/64 dev host
             address add 10.9.0.{n}/32 dev lo\naddress add fd09::{n}/128 dev lo\nE",
            self.hosts[router].name
        ));
        self.hosts[router].sh(&format!(
            "ip link set eth0 up; ethtool -K eth0 gro on tx off; ip -batch - <<E
             address add 10.8.{n}.2/24 dev eth0\naddress add fd08:{n}::2/64 dev eth0
             route add default via 10.8.{n}.1\nroute add default via fd08:{n}::1\nE"
        ));
    }

    fn wire(&self, link: usize) {
        let n: usize = link + 1;
        if let [a, b] = self.links[link][..] {
            self.routers[a].sh(&format!(
                "ip link add l{n} index {} type veth peer name l{n} index {} netns {}",
                100 + n,
                300 + n,
                self.routers[b].name
            ));
        } else {
            self.switch.sh(&format!("ip link add name lan{n} up type bridge mcast_snooping 0"));
            for &end in &self.links[link] {
                self.switch.sh(&format!(
                    "ip link add l{n}r{end} master lan{n} up type veth peer name l{n} index {} netns {}; ethtool -K l{n}r{end} gro on tx off",
                    100 + n, self.routers[end].name
                ));
            }
        }
        for &end in &self.links[link] {
            let [v4, v6]: [String; 2] = addresses(link, end);
            self.routers[end].sh(&format!(
                "ip address add {v4} dev l{n}; ip address add {v6} dev l{n}; ip link set l{n} up; ethtool -K l{n} gro on tx off"
            ));
        }
    }

    /// A host on a LAN outside the topology, where each of these routers has its port `lan`. Router
    /// `n` is 10.7.0.n and fd07::n there, and its cable is the switch's `lan{n}`.
    pub fn share_lan(&self, names: &[&str]) -> Namespace {
        let host: Namespace = Namespace::default();
        self.switch.sh("ip link add name shared up type bridge mcast_snooping 0");
        let routers =
            names.iter().map(|name| self.find(name)).map(|at| (&self.routers[at], "lan", at + 1));
        for (namespace, port, n) in routers.chain([(&host, "eth0", 99)]) {
            self.switch.sh(&format!(
                "ip link add lan{n} index {} master shared up type veth peer name {port} netns {}; ethtool -K lan{n} gro on tx off",
                500 + n, namespace.name
            ));
            namespace.sh(&format!(
                "ip link set {port} address 02:00:00:00:07:{n:02}
                 ip address add 10.7.0.{n}/24 dev {port}; ip address add fd07::{n}/64 dev {port}; ip link set {port} up"
            ));
        }
        host
    }

    /// Gives a router `mcast0`, for `--local-device`.
    pub fn add_local_device(&self, router: usize) {
        self.routers[router].sh(&format!(
            "ip link add mcast0 up type veth peer name mcast0-lfa; ip link set mcast0-lfa up
             ip address add 10.9.0.{}/32 dev mcast0",
            router + 1
        ));
    }

    pub fn find(&self, name: &str) -> usize {
        self.names.iter().position(|other| other == name).unwrap()
    }

    pub fn link(&self, a: &str, b: &str) -> usize {
        let ends: [usize; 2] = [self.find(a), self.find(b)];
        self.links.iter().position(|link| ends.iter().all(|end| link.contains(end))).unwrap()
    }

    /// A router's address on a link.
    pub fn address(&self, link: usize, router: &str, ipv6: bool) -> String {
        addresses(link, self.find(router))[usize::from(ipv6)].split('/').next().unwrap().to_owned()
    }

    /// `lfa run` on one router, without `--state`.
    pub fn run_command(&self, router: usize) -> Command {
        let mut command: Command = self.routers[router].command(binary());
        command.args(["run", &self.topology, "--root", &self.names[router]]);
        command.args(["--interface=host", "--restore-after=0s"]);
        command
    }

    /// `more` gives a router's further options.
    pub fn start(&self, more: impl Fn(&str) -> Vec<String>) -> Vec<Router> {
        let spawn = |router: usize| {
            let mut command: Command = self.run_command(router);
            command.args(more(&self.names[router]));
            Router::spawn(command, Files::default())
        };
        let mut routers: Vec<Router> = (0..self.names.len()).map(spawn).collect();
        routers.iter_mut().for_each(Router::wait_until_ready);
        routers
    }

    pub fn set_link(&self, link: usize, up: bool) {
        let state: &str = if up { "up" } else { "down" };
        self.routers[self.links[link][0]].sh(&format!("ip link set l{} {state}", link + 1));
    }

    /// Waits until each host has had a datagram from every other, in both families.
    #[track_caller]
    pub fn assert_connected(&self, when: &str) {
        for ipv6 in [false, true] {
            let open =
                |(router, namespace): (usize, &Namespace)| namespace.udp(host(router, ipv6), 5000);
            let sockets: Vec<_> = self.hosts.iter().enumerate().map(open).collect();
            let all = || 0..sockets.len();
            let mut missing: Vec<(usize, usize)> =
                all().flat_map(|a| all().map(move |b| (a, b))).filter(|(a, b)| a != b).collect();
            eventually(&format!("every pair exchanges packets {when}"), || {
                for &(from, to) in &missing {
                    sockets[from].send_to(&[from as u8], (host(to, ipv6), 5000)).unwrap();
                }
                for to in all() {
                    let mut from: [u8; 1] = [0];
                    while sockets[to].recv(&mut from).is_ok() {
                        missing.retain(|&pair| pair != (from[0].into(), to));
                    }
                }
                missing.is_empty()
            });
        }
    }

    /// Fails each link in turn. No router plans again, so only the repairs keep hosts in touch.
    pub fn assert_survives_each_failure(&self, repair: &str) {
        let routers: Vec<Router> = self.start(|_| vec![format!("--repair={repair}")]);
        self.assert_connected("at first");
        for (link, ends) in self.links.iter().enumerate() {
            let [a, b]: [usize; 2] = ends[..].try_into().unwrap();
            for up in [false, true] {
                self.set_link(link, up);
                routers[a].wait_for(&self.names[b], up);
                routers[b].wait_for(&self.names[a], up);
                self.assert_connected(&format!(
                    "with {}-{} up = {up}",
                    self.names[a], self.names[b]
                ));
            }
        }
        assert!(routers.iter().map(|router| router.packets("backup")).sum::<u64>() > 0);
    }
}
