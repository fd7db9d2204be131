//! Packets read carrier themselves. Most of these tests kill the controller first, and have the
//! kernel drop what it is given, so that nothing else can move the traffic.

use std::{thread, time::Duration};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    guest::in_guest,
    lfa::{Files, Router, binary},
    mesh::{Mesh, host},
    namespace::{Namespace, succeed},
    rig::{Rig, V4, V6},
    streams::{Receiver, Sender, group},
    takeover::kernel_only_drops,
    tshark::decode,
    tunnels::{self, labelled},
};

fn without_controller(rig: &Rig, options: &[&str]) -> Router {
    kernel_only_drops(rig);
    let mut router = rig.start(&[&["--bypass-firewall", "--lease=10m"], options].concat());
    assert_eq!(
        (router.status()["detector"]["kind"].as_str(), ports(rig)),
        (Some("packet"), [1, 1])
    );
    router.kill();
    router
}

fn ports(rig: &Rig) -> [usize; 2] {
    [V4, V6].map(|destination| rig.route(&Packet::to(destination)))
}

#[test]
fn the_first_packet_takes_the_backup_and_the_link_stays_failed_until_a_controller_raises_it() {
    for mode in ["--xdp-mode=native", "--xdp-mode=generic"] {
        let rig = Rig::new(&[10, 20]);
        let mut router = without_controller(&rig, &[mode]);
        rig.cut(1);
        assert_eq!(ports(&rig), [2, 2]);
        rig.restore(1);
        assert_eq!(ports(&rig), [2, 2]);
        router.replace(rig.run_command(&router.files, &["--bypass-firewall", mode]));
        assert_eq!(ports(&rig), [1, 1]);
    }
}

#[test]
fn a_backup_without_carrier_is_not_taken_and_the_kernel_gets_the_packet() {
    let rig = Rig::new(&[10, 20, 30]);
    rig.router.sh("ip route add default via 10.0.3.2");
    let mut router = rig.start(&[]);
    router.kill();
    rig.router.sh("ip route delete 192.0.2.0/24");
    rig.cut(2);
    rig.cut(1);
    assert_eq!(rig.route(&Packet::to(V4)), 3);
}

/// No packet passes in between, and each port ends up with carrier, under its old name and index.
#[test]
fn a_port_that_was_deleted_or_moved_is_never_taken_for_alive_or_for_its_successor() {
    let changes: [fn(&mut Rig, &Namespace); 4] = [
        |rig, _| drop(rig.router.sh("ip link set p1 down")),
        |rig, _| {
            // The new device is likely to get the old one's memory.
            rig.router.sh("ip link delete p1");
            rig.wires[1] = rig.plug(1, 11, 111);
        },
        |rig, other| {
            rig.router.sh(&format!("ip link set p1 netns {}", other.name));
            other.sh("ip link set p1 up");
        },
        |rig, other| {
            rig.router.sh(&format!("ip link set p1 netns {}", other.name));
            other.sh(&format!("ip link set p1 netns {}", rig.router.name));
            rig.router.sh("ip link set p1 up");
        },
    ];
    for change in changes {
        let (mut rig, other) = (Rig::new(&[10, 20]), Namespace::default());
        let _router = without_controller(&rig, &[]);
        change(&mut rig, &other);
        assert_eq!(ports(&rig), [2, 2]);
    }
}

#[test]
fn ports_that_swap_their_names_keep_their_own_carrier() {
    let rig = Rig::new(&[10, 20]);
    let _router = without_controller(&rig, &[]);
    rig.router.sh("ip link set p1 name aside; ip link set p2 name p1; ip link set aside name p2");
    assert_eq!(ports(&rig), [1, 1]);
    rig.cut(1);
    assert_eq!(ports(&rig), [2, 2]);
}

#[test]
fn tunnelled_repairs_and_labelled_transit_need_no_controller() {
    for (encapsulation, field, expected) in
        [("mpls", "mpls.label", "3003,777"), ("srv6", "ipv6.dst", "fc00:f::e")]
    {
        let packet = Packet::to(V4);
        let transit = (encapsulation == "mpls").then(|| labelled(&packet, 2, &[1004], 20));
        for frame in transit.into_iter().chain([packet.arriving(0)]) {
            let (rig, mut router) = tunnels::start(encapsulation);
            router.kill();
            rig.cut(1);
            let (port, sent) = rig.exchange(&frame, packet.marker());
            assert_eq!((port, decode(&[sent], "udp", &[field])), (2, vec![expected.to_owned()]));
        }
    }
}

#[test]
fn a_tree_switches_to_its_secondary_with_the_first_copy_after_a_cut() {
    let triangle =
        r#"link = [{ ends = ["S", "R"] }, { ends = ["S", "B"] }, { ends = ["B", "R"] }]"#;
    let mesh = Mesh::of(triangle, None);
    let mut routers = mesh.start(|_| vec!["--multicast".to_owned(), "--silence=1s".to_owned()]);
    let (from, to) = (mesh.find("S"), mesh.find("R"));
    let mut sender = Sender::new(&mesh.hosts[from], host(from, false), group(false));
    let receiver = Receiver::new(&mesh.hosts[to], Some(host(from, false)), sender.group);
    eventually("both trees deliver", || {
        sender.send(5);
        let tree = &routers[to].status()["multicast"]["trees"][0];
        tree["secondary"]["packets"].as_u64() > Some(0) && tree["active"] == "primary"
    });
    sender.assert_reaches(&[&receiver]);
    routers[to].kill();
    mesh.routers[from].sh("ip link set l1 down");
    let sent = sender.send(2);
    thread::sleep(Duration::from_millis(200));
    assert_eq!(receiver.drain(), sent);
}

#[test]
fn debian_s_kernel_has_packets_read_by_the_helper_and_under_lockdown_has_ports_polled() {
    in_guest(|| {
        let rig = Rig::new(&[10, 20]);
        let check = || succeed(rig.router.command(binary()).arg("check"));
        assert_has(&check(), &["packets read carrier by bpf_probe_read_kernel"]);
        let mut router = without_controller(&rig, &[]);
        rig.cut(1);
        assert_eq!(ports(&rig), [2, 2]);
        rig.restore(1);

        let security = Files::default();
        rig.router.sh(&format!(
            "mount -t securityfs none {0}; echo confidentiality > {0}/lockdown",
            security.path("")
        ));
        let why = "the kernel does not let XDP programs read its memory";
        assert_has(&check(), &["ports are polled", why]);
        // XDP cannot see a veth's offloads there either, so the kernel must forward.
        rig.router.sh("nft flush ruleset");
        router.replace(rig.run_command(&router.files, &["--poll=1ms"]));
        assert_eq!(router.modes(), "p0 none, p1 none, p2 none");
        assert_eq!(router.status()["detector"]["kind"], "poll");
        assert_has(&succeed(&mut router.command("status")), &["polls every 1000 µs", why]);
        assert_eq!(ports(&rig), [1, 1]);
        rig.cut(1);
        router.wait_for("N1", false);
        assert_eq!(ports(&rig), [2, 2]);
    });
}
