//! Under Debian's own kernel, which has MPLS, SRv6, VLANs, VRFs and multicast routing.

mod labels;
mod multicast;
mod srv6;

use std::{net::IpAddr, thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    frames::{Packet, tagged},
    guest::in_guest,
    lfa::{Files, Router, binary},
    namespace::Namespace,
    network::{Igp, Network},
    rig::{Rig, V4, V6},
};
use rustix::process::Signal;

#[track_caller]
fn assert_delivered(from: &Namespace, to: &Namespace, address: IpAddr) {
    let anywhere = if address.is_ipv4() { "0.0.0.0" } else { "::" }.parse().unwrap();
    let (sender, receiver) = (from.udp(anywhere, 0), to.udp(address, 5000));
    eventually(&format!("{address} gets a packet"), || {
        sender.send_to(b"probe", (address, 5000)).unwrap();
        receiver.recv(&mut [0; 8]).is_ok()
    });
}

/// Options with which a repair lasts while the daemons stand still.
const PATIENT: [&str; 3] = ["--hold-down=9m", "--stale-after=9m", "--microloop-delay=9m"];

/// Cuts link 1 while the IGP stands still, so that nothing but the repair can deliver to router 2.
fn assert_repair_delivers(network: &Network, router: &Router, routers: usize, addresses: &[&str]) {
    let deliver = || {
        for address in addresses {
            assert_delivered(&network.host, network.router(2), address.parse().unwrap());
        }
    };
    deliver();
    (1..=routers).for_each(|router| network.signal(router, network.daemons()[1], Signal::STOP));
    network.router(2).sh("ip link set l1 down");
    deliver();
    assert!(router.packets("backup") >= addresses.len() as u64);
}

#[test]
fn vlans_are_ports_and_packets_find_their_parents_failure() {
    in_guest(|| {
        let rig = Rig::new(&[10, 20]);
        for (namespace, parent, port, host, id) in [
            (&rig.router, "p0", 0, 1, 10),
            (&rig.router, "p2", 2, 1, 20),
            (&rig.peers[2], "eth0", 2, 2, 20),
        ] {
            namespace.sh(&format!(
                "ethtool -K {parent} txvlan off rxvlan off; ip address flush dev {parent} scope global
                 ip link add v{id} link {parent} up type vlan id {id}
                 ip address add 10.0.{port}.{host}/24 dev v{id}; ip address add fd00:{port}::{host}/64 dev v{id}"
            ));
        }
        let router = rig.start(&["--interface=v10", "--xdp-mode=native", "--restore-after=0s"]);
        assert_eq!(router.status()["detector"]["kind"], "packet");
        let exchange =
            |packet: &Packet| rig.exchange(&tagged(packet.arriving(0), 10), packet.marker());
        for packet in [V4, V6].map(Packet::to) {
            assert_eq!(exchange(&packet), (1, packet.leaving(1)));
        }
        let stray = Packet::to(V4);
        rig.wires[0].send(&tagged(stray.arriving(0), 99));

        // With the whole process stopped, only the packets themselves can move the traffic.
        router.signal(Signal::STOP);
        rig.cut(1);
        for packet in [V4, V6].map(Packet::to) {
            // The kernel takes the tag off before a packet socket of the peer sees the frame.
            assert_eq!(exchange(&packet), (2, packet.leaving(2)));
        }
        router.signal(Signal::CONT);
        let sink = rig.peers[2].sh("cat /sys/class/net/v20/statistics/rx_bytes");
        let large = Packet::to(V4).sized(1400);
        exchange(&large);
        eventually("it arrives in the peer's VLAN", || {
            let bytes = |text: &str| text.trim().parse::<u64>().unwrap();
            bytes(&rig.peers[2].sh("cat /sys/class/net/v20/statistics/rx_bytes"))
                >= bytes(&sink) + 1400
        });
        assert_eq!((router.packets("primary"), router.packets("backup")), (2, 3));
        assert!(rig.sent(stray.marker()).is_empty());

        // The VLAN fails without its parent, and then with it.
        for (namespace, interface) in [(&rig.router, "v20"), (&rig.peers[2], "eth0")] {
            router.wait_for("N2", true);
            let before = router.packets("no_live_path");
            router.signal(Signal::STOP);
            namespace.sh(&format!("ip link set {interface} down"));
            rig.wires[0].send(&tagged(large.arriving(0), 10));
            router.signal(Signal::CONT);
            router.wait_for("N2", false);
            assert_eq!(router.packets("no_live_path"), before + 1);
            namespace.sh(&format!("ip link set {interface} up"));
        }

        for kind in ["bond", "bridge"] {
            rig.router.sh(&format!(
                "ip link add boss type {kind}; ip link set p0 down; ip link set p0 master boss"
            ));
            router.wait_for_reason("all traffic on v10: it belongs to a bridge or a bond", true);
            rig.router.sh("ip link delete boss");
            router.wait_for_reason("all traffic on v10", false);
        }
    });
}

#[test]
fn claim_and_delivery_agree_for_traffic_from_a_bond_or_a_filtered_vlan() {
    const BOND: &str = "ip link add in type bond mode active-backup; ip link set p0 down; ip link set p0 master in";
    const VLAN: &str = "ip link add in link p0 type vlan id 10";
    in_guest(|| {
        for (script, mode, rp_filter) in
            [(BOND, "native", 0), (BOND, "generic", 0), (VLAN, "native", 1), (VLAN, "native", 0)]
        {
            eprintln!("{script}: {mode}, rp_filter {rp_filter}");
            let rig = Rig::new(&[10, 20]);
            rig.router.sh(&format!(
                "ip address flush dev p0 scope global; {script}; ip link set in up
                 ip address add 10.0.0.1/24 dev in; ip route add 198.18.0.0/24 via 10.0.0.2
                 ip nexthop add id 7 via 10.0.1.2 dev p1; ip route add 192.0.2.0/24 nhid 7"
            ));
            rig.router.sysctl(&[&format!("ipv4/conf/in/rp_filter={rp_filter}")]);
            let (files, mut command) = (Files::default(), rig.router.command(binary()));
            let pair = r#"backup = [{ gateway = "10.0.1.2", via = "10.0.2.2" }]"#;
            command.args(["run", "--config", &files.write("lfa.toml", pair)]);
            command.args(["--interface=in", "--xdp-mode", mode]);
            let router = Router::start(command, files);
            router.wait_for_route(V4, "p1>p2");
            assert_has(&router.status()["kernel_repair"]["reason"].to_string(), &["no tcx"]);

            let send = || {
                let packet = Packet { source: "198.18.0.1".parse().unwrap(), ..Packet::to(V4) };
                let frame = packet.arriving(0);
                rig.wires[0].send(&if script == VLAN { tagged(frame, 10) } else { frame });
                thread::sleep(Duration::from_millis(200));
                rig.sent(packet.marker()).pop().map(|(port, _)| port).filter(|&port| port != 0)
            };
            eventually("the primary delivers", || send() == Some(1));
            rig.cut(1);
            eventually("the cut is seen", || {
                router.status()["failovers"].to_string().contains("p1")
            });
            eventually("the repair delivers", || send() == Some(2));
        }
    });
}

#[test]
fn filters_under_default_qdiscs_and_flowtables_keep_traffic_in_the_kernel() {
    in_guest(|| {
        let rig = Rig::new(&[10, 20]);
        rig.router.sh("tc qdisc add dev p1 root fq_codel; tc qdisc add dev p2 root fq");
        let router = rig.start(&[]);
        assert_eq!(rig.route(&Packet::to(V4)), 1);
        assert_eq!(router.packets("primary"), 1);
        rig.router.sh("tc filter add dev p1 protocol ip u32 match ip dport 5000 0xffff action drop
             tc qdisc change dev p2 root fq maxrate 1mbit");
        router.wait_for_reason("`fq_codel` with a filter", true);
        router.wait_for_reason("`fq` with a rate", true);
        assert!(rig.is_blocked(&Packet::to(V4)));
        rig.router.sh(
            "nft 'add table inet fast; add flowtable inet fast flows { hook ingress priority 0; devices = { p0 }; }'",
        );
        router.wait_for_reason("IPv4 from p0: the nftables firewall has flowtable `flows`", true);
    });
}

/// The default VRF has no protocol at all, which is no fault.
#[test]
fn a_vrf_s_routes_get_their_backups_from_its_own_instance_of_frr_or_bird() {
    in_guest(|| {
        for igp in [Igp::Isis, Igp::FrrOspf, Igp::BirdOspf] {
            let mut network =
                Network::new(igp, &[(&[1, 2], 10, 0), (&[1, 3], 10, 0), (&[3, 2], 10, 0)]);
            network.move_into_vrf("red");
            network.start(|_, _| "");
            let router = network.protect(1, &PATIENT);
            for address in ["10.9.0.2", "fd09::2"] {
                eventually(&format!("{igp:?} protects {address}"), || {
                    let output =
                        router.command("routes").args(["--vrf=red", "--json", address]).output();
                    let routes =
                        serde_json::from_slice::<serde_json::Value>(&output.unwrap().stdout);
                    routes.is_ok_and(|it| it["routes"][0]["primaries"][0]["backup"]["link"] == "l2")
                });
            }
            let status = router.status();
            assert_eq!(
                (&status["prefixes"]["total"], &status["warnings"]),
                (&0.into(), &serde_json::json!([]))
            );
            let address = "10.9.0.2".parse().unwrap();
            assert_delivered(&network.host, network.router(2), address);
            network.daemons().iter().for_each(|daemon| network.signal(1, daemon, Signal::STOP));
            network.router(2).sh("ip link set l1 down");
            assert_delivered(&network.host, network.router(2), address);
            assert!(router.status()["vrfs"]["red"]["prefixes"]["repaired"].as_u64() > Some(0));
            network.daemons().iter().for_each(|daemon| network.signal(1, daemon, Signal::CONT));
        }
    });
}
