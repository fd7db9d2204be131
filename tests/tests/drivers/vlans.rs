//! The priority bits of VLAN tags.

use lfa_tests::{
    eventually,
    frames::{Packet, tagged},
    rig::{Rig, V4, V6},
};

/// The host is on VLAN 10, and N1 on VLAN 20.
pub fn leave_with_the_priority_that_the_kernel_gives() {
    let rig = Rig::new(&[10, 20]);
    for (namespace, parent, port, host, id) in [
        (&rig.router, "p0", 0, 1, 10),
        (&rig.router, "p1", 1, 1, 20),
        (&rig.peers[1], "eth0", 1, 2, 20),
    ] {
        namespace.sh(&format!(
            "ip address flush dev {parent} scope global; ip link add v{id} link {parent} up type vlan id {id}
             ip address add 10.0.{port}.{host}/24 dev v{id}; ip address add fd00:{port}::{host}/64 dev v{id}"
        ));
    }
    // A packet socket is not shown a tag, so the neighbour counts the frames by their priority.
    let counted = |bits: u8| format!("vlan pcp {bits} udp dport 5000 counter; ");
    rig.peers[1].sh(&format!(
        "nft 'table netdev t {{ chain c {{ type filter hook ingress device eth0 priority 0; {} }}; }}'",
        (0..8).map(counted).collect::<String>()
    ));
    let counts = || -> Vec<String> {
        let rules = rig.peers[1].sh("nft list chain netdev t c");
        rules.lines().filter(|line| line.contains("counter")).map(str::to_owned).collect()
    };
    // The priority bits with which a packet leaves that has come with the bits 3.
    let bits = |destination: &str| {
        let (packet, before) = (Packet::to(destination), counts());
        let mut frame = tagged(packet.arriving(0), 10);
        frame[14] |= 3 << 5;
        assert_eq!(rig.exchange(&frame, packet.marker()).0, 1);
        counts().iter().zip(before).position(|(new, old)| *new != old).unwrap()
    };
    rig.router.sh("ip link set v20 type vlan egress-qos-map 0:5 2:5 4:5 6:5 9:1");
    let router = rig.start(&["--interface=v10"]);
    assert_eq!(([V4, V6].map(bits), router.packets("primary")), ([5, 5], 2));

    // IPv4 takes its priority from its type of service, and IPv6 keeps that of its tag.
    rig.router.sh("ip link set v10 type vlan ingress-qos-map 3:9");
    eventually("the map is known", || {
        router.status()["kernel_path"].to_string().contains("IPv6 to v20")
    });
    assert_eq!([V4, V6].map(bits), [5, 1]);
}
