//! Bonds, and VLANs on cards with their default offloads.

use lfa_tests::{
    bfd, eventually,
    frames::Packet,
    guest::{Kernel, set_cable, set_link, take_nic},
    namespace::{Namespace, succeed},
    rig::{Rig, V4},
    services::Services,
};
use rustix::process::Signal;

use crate::{VIRTIO, cards::carrier_losses};

pub const MODELS: [&str; 5] = ["igb", "igb", "igb", VIRTIO, VIRTIO];

/// Makes a bond of two interfaces. LACP needs to know their speed, which virtio's must be told.
fn bond(namespace: &Namespace, name: &str, options: &str, members: [&str; 2]) {
    namespace.sh(&format!(
        "ip link add {name} up type bond {options}
         for member in {}; do
             if ethtool -i $member | grep -q virtio_net; then ethtool -s $member speed 1000 duplex full; fi
             ip link set $member master {name}
         done",
        members.join(" ")
    ));
}

/// The host is on an active-backup bond. N1 and N2 are on VLANs of one card, and N3 on a VLAN of an
/// 802.3ad bond.
fn rig(switch: &Namespace) -> Rig {
    Rig::of_any_kind(&[10, 12, 14], |rig, port| {
        let (peer, cables): (&Namespace, &[usize]) =
            [(&rig.peers[0], &[0, 1][..]), (switch, &[2]), (switch, &[]), (switch, &[3, 4])][port];
        for &cable in cables {
            take_nic(cable, false, &rig.router, &format!("card{cable}"));
            take_nic(cable, true, peer, &format!("card{cable}"));
        }
        if port == 0 {
            bond(&rig.router, "p0", "mode active-backup miimon 100", ["card0", "card1"]);
            return bond(peer, "eth0", "mode active-backup miimon 100", ["card0", "card1"]);
        }
        let parent = if port == 3 { "lag" } else { "card2" };
        for (namespace, name) in [
            (&rig.router, format!("p{port}")),
            (switch, format!("eth0 netns {}", rig.peers[port].name)),
        ] {
            if port == 3 {
                bond(
                    namespace,
                    parent,
                    "mode 802.3ad lacp_rate fast miimon 100",
                    ["card3", "card4"],
                );
            }
            namespace.sh(&format!("ip link set {parent} up; ip link add link {parent} name {name} type vlan id {port}0"));
        }
    })
}

pub fn and_vlans_on_cards_forward_with_bfd(kernel: Kernel) {
    let (switch, mut services) = (Namespace::default(), Services::default());
    let rig = rig(&switch);
    eventually("LACP has settled", || {
        rig.router.sh("ping -c 1 -W 1 fd00:3::2 > /dev/null && echo up || true") == "up\n"
            && rig
                .router
                .sh("ip -d link | grep -c 'partner_oper_port_state_str <[^>]*distributing' || true")
                == "2\n"
    });
    for port in [1, 3] {
        let peers = [&*format!("10.0.{port}.1")];
        bfd::start_daemon(&mut services, (&rig.peers[port], "eth0"), "bird", &peers, [1000, 1000]);
    }
    let options = ["--bfd", "--bfd-interval=1s", "--bfd-multiplier=9", "--restore-after=0s"];
    let mut router = rig.start(&options);
    assert_eq!(router.modes(), "p0 native, p1 native, p2 native, p3 native");
    // N2 is the nearer alternate, and shares N1's card.
    router.wait_for_route(V4, "S-N1>S-N3");
    ["N1", "N3"]
        .iter()
        .for_each(|neighbor| bfd::wait_for_sessions(&router, neighbor, "lfa", 1, 5000));
    assert!(router.packets("bfd") > 0);
    for ingress in [0, 2, 3] {
        rig.wait_for_path(ingress, 1, Some((&router, "primary")));
    }
    assert_eq!(router.status()["failovers"], serde_json::json!([]));
    assert!(!router.files.read("log").contains("rxvlan"));

    let before = carrier_losses(&rig.router);
    router.replace(rig.run_command(&router.files, &options));
    assert_eq!(carrier_losses(&rig.router), before);

    // Each bond goes on by its other member.
    for cable in [0, 3] {
        set_cable(cable, false);
    }
    eventually("both are down", || {
        rig.router.sh("ip -br link | grep -c NO-CARRIER || true") == "2\n"
    });
    rig.wait_for_path(0, 1, Some((&router, "primary")));
    rig.wait_for_path(3, 1, Some((&router, "primary")));
    assert_eq!(router.adjacency("N3")["failures"], 0);

    // Only BFD can tell of this. Linux 6.1 leaves the way from a native port to a bond to the kernel.
    set_link(2, true, false);
    eventually("BFD has N1 down", || router.adjacency("N1")["reason"].to_string().contains("BFD"));
    rig.wait_for_path(0, 3, (kernel == Kernel::Linux6_12).then_some((&router, "backup")));
    set_cable(4, false);
    eventually("the bond has failed", || router.adjacency("N3")["reason"] == "lost carrier");

    succeed(&mut router.command("detach"));
    assert!(!rig.router.sh("ip link").contains("xdp"));
}

pub fn fail_with_their_last_member_before_their_monitor_looks() {
    let rig = Rig::of_any_kind(&[10, 20], |rig, port| {
        if port != 1 {
            return rig.veth(port, &format!("p{port}"), "eth0");
        }
        ["m0", "m1"].iter().for_each(|member| rig.veth(port, member, member));
        bond(&rig.router, "p1", "mode balance-xor miimon 100", ["m0", "m1"]);
        bond(&rig.peers[1], "eth0", "mode balance-xor miimon 100", ["m0", "m1"]);
        rig.peers[1].sh("ethtool -K m0 gro on tx off; ethtool -K m1 gro on tx off");
    });
    let router = rig.start(&[]);
    rig.wait_for_path(0, 1, Some((&router, "primary")));
    rig.router.sh("ip link set p1 type bond miimon 600000; sleep 1");
    rig.peers[1].sh("ip link set m0 down");
    eventually("the member is down", || {
        rig.router.sh("ip -br link show m0").contains("NO-CARRIER")
    });
    rig.try_route(0, V4);
    assert_eq!((router.packets("backup"), &router.adjacency("N1")["up"]), (0, &true.into()));
    router.signal(Signal::STOP);
    rig.peers[1].sh("ip link set m1 down");
    assert_eq!(rig.route(&Packet::to(V4)), 2);
    router.signal(Signal::CONT);
    router.wait_for("N1", false);
    assert!(rig.router.sh("ip link show p1").contains("LOWER_UP"));
}
