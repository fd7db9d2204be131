//! Senders on the same machine that leave checksums and segmentation to hardware that is not there.

use std::{
    fs::File,
    io::{Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    os::fd::AsRawFd,
    time::Duration,
};

use etherparse::checksum::Sum16BitWords;
use lfa_tests::{
    eventually,
    frames::{Packet, mac_text},
    kernel_path::cut_unnoticed,
    lfa::{Router, binary, json},
    namespace::{Namespace, succeed},
    rig::{Rig, V4, V6},
    tunnels::{self, encapsulated, labelled},
    wire::Wire,
};

/// The options of each way in which XDP can meet a veth.
const MODES: [&[&str]; 4] = [
    &["--xdp-mode=native"],
    &["--xdp-mode=generic"],
    &["--xdp-mode=native", "--detector=poll"],
    &["--detector=poll"],
];

fn use_default_offloads(peer: &Namespace) {
    peer.sh("ethtool -K eth0 tx on");
    assert!(segments(peer));
}

fn segments(peer: &Namespace) -> bool {
    peer.sh("ethtool -k eth0").contains("tx-tcp-segmentation: on")
}

/// From the host to N1.
fn transfer(rig: &Rig, destination: &str) {
    let data: Vec<u8> = (0..300_000_u32).map(|at| (at % 251) as u8).collect();
    let listener = rig.peers[1].enter(|| TcpListener::bind("[::]:0").unwrap());
    let address = (destination.parse::<IpAddr>().unwrap(), listener.local_addr().unwrap().port());
    let patience = Duration::from_secs(20);
    let mut client =
        rig.peers[0].enter(|| TcpStream::connect_timeout(&address.into(), patience).unwrap());
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || client.write_all(data).unwrap());
        let mut server = listener.accept().unwrap().0;
        server.set_read_timeout(Some(patience)).unwrap();
        server.read_to_end(&mut received).unwrap();
    });
    assert!(received == data, "{destination}");
}

#[test]
fn tcp_arrives_whole_from_a_veth_with_default_offloads_bare_and_in_vxlan() {
    let rig = Rig::new(&[10, 20]);
    rig.peers.iter().for_each(use_default_offloads);
    rig.peers[1].sh(&format!("ip address add {V4}/32 dev lo; ip address add {V6}/128 dev lo"));
    let tunnels = [
        (["10.0.0.2", V4], "noudpcsum"),
        (["10.0.0.2", V4], "udpcsum"),
        (["fd00::2", V6], "udp6zerocsumtx udp6zerocsumrx"),
        (["fd00::2", V6], ""),
    ];
    for (id, (ends, checksum)) in (1..).zip(tunnels) {
        for side in [0, 1] {
            rig.peers[side].sh(&format!(
                "ip link add v{id} up type vxlan id {id} local {} remote {} dstport 478{id} {checksum}
                 ip address add 172.16.{id}.{}/24 dev v{id}",
                ends[side],
                ends[1 - side],
                side + 1
            ));
        }
    }
    for options in MODES {
        let router = rig.start(options);
        for destination in [V4, V6, "172.16.1.2", "172.16.2.2", "172.16.3.2", "172.16.4.2"] {
            let before = router.packets("checksum_offloaded");
            transfer(&rig, destination);
            assert!(router.packets("checksum_offloaded") > before, "{destination} {options:?}");
        }
        // What is finished stays on the fast path.
        rig.wait_for_path(0, 1, Some((&router, "primary")));
        succeed(&mut router.command("detach"));
    }
}

/// A frame that ends with this packet, as a sender would leave it to hardware: after a
/// `struct virtio_net_hdr`, and with the sum of the pseudo-header for its UDP checksum.
fn unfinished(packet: &Packet, mut frame: Vec<u8>) -> Vec<u8> {
    let start = frame.len() - packet.payload.len() - 8;
    let pseudo_header = Sum16BitWords::new().add_slice(&frame[start..]).ones_complement();
    frame[start + 6..][..2].copy_from_slice(&pseudo_header.to_ne_bytes());
    [&[1, 0, 0, 0, 0, 0][..], &(start as u16).to_ne_bytes(), &6_u16.to_ne_bytes(), &frame].concat()
}

/// The port by which the packet leaves, which it must do with a finished checksum.
#[track_caller]
fn exit(rig: &Rig, packet: &Packet) -> usize {
    let mut sent = Vec::new();
    eventually("the router sends something", || {
        sent = rig.sent(packet.marker());
        !sent.is_empty()
    });
    // The neighbour's own ICMP error may have come back through the router by now.
    let ((port, frame), whole) = (sent.last().unwrap(), packet.arriving(0));
    let datagram = &whole[whole.len() - packet.payload.len() - 8..];
    assert!(frame.ends_with(datagram), "{:02x?}", &frame[..frame.len().min(150)]);
    *port
}

/// The packet inside an IPv6 packet to D, after these headers.
fn wrapped(packet: &Packet, next_header: u8, headers: &[u8]) -> Vec<u8> {
    let (mut frame, inner) = (Packet::to(V6).arriving(0), packet.arriving(0));
    let payload = [headers, &inner[14..]].concat();
    frame[18..20].copy_from_slice(&(payload.len() as u16).to_be_bytes());
    frame[20] = next_header;
    [&frame[..54], &payload].concat()
}

#[test]
fn an_unfinished_checksum_is_finished_inside_any_encapsulation() {
    let rig = Rig::new(&[10, 20]);
    use_default_offloads(&rig.peers[0]);
    // The kernel finishes a checksum for a port that cannot, so a tap shows whether it knew.
    rig.router.sh("ethtool -K p1 tx off");
    let wire = Wire::open_offloading(&rig.peers[0], "eth0");
    for options in MODES {
        let router = rig.start(options);
        let gre = (47, &[0, 0, 0x08, 0][..]);
        let destination_options = (60, &[4, 0, 1, 4, 0, 0, 0, 0][..]);
        for (next_header, headers) in [(4, &[][..]), gre, destination_options] {
            let packet = Packet::to(V4);
            wire.send(&unfinished(&packet, wrapped(&packet, next_header, headers)));
            assert_eq!(exit(&rig, &packet), 1, "{next_header} {options:?}");
        }
        succeed(&mut router.command("detach"));
    }
}

#[test]
fn a_checksum_is_finished_on_its_way_into_through_and_out_of_the_router_s_own_tunnels() {
    for encapsulation in ["mpls", "srv6"] {
        let (rig, router) = tunnels::start(encapsulation);
        rig.router.sh("ethtool -K p1 tx off; ethtool -K p2 tx off");
        for peer in &rig.peers {
            peer.sh("ethtool -K eth0 tx on");
        }
        eventually("only the edge gives up native mode", || {
            router.modes() == "p0 generic, p1 native, p2 native"
        });
        let wires = [0, 1].map(|port| Wire::open_offloading(&rig.peers[port], "eth0"));
        let tunnelled = |packet: &Packet, labels: &[u32], sids: &[&str]| match encapsulation {
            "mpls" => labelled(packet, 1, labels, 20),
            _ => encapsulated(packet, 1, sids),
        };
        for (destination, length) in [(V4, 61), (V6, 200), (V4, 1399)] {
            let [passing, ending] = [0, 1].map(|_| Packet::to(destination).sized(length));
            let before = router.packets("primary");
            wires[1].send(&unfinished(
                &passing,
                tunnelled(&passing, &[900, 3003], &["fc00:5::e", "fc00:d::2"]),
            ));
            assert_eq!((exit(&rig, &passing), router.packets("primary")), (2, before + 1));
            wires[1].send(&unfinished(&ending, tunnelled(&ending, &[1005], &["fc00:5::2"])));
            assert_eq!(exit(&rig, &ending), 1);
        }
        rig.cut(1);
        router.wait_for("N1", false);
        let entering = Packet::to(V4);
        wires[0].send(&unfinished(&entering, entering.arriving(0)));
        assert_eq!(exit(&rig, &entering), 2);
    }
}

/// A tap device whose frames start with a `struct virtio_net_hdr`, as a virtual machine's do.
fn open_tap(namespace: &Namespace, name: &str) -> File {
    let file = namespace.enter(|| File::options().write(true).open("/dev/net/tun").unwrap());
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as u16;
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the request has the size and the layout of a `struct ifreq`.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    file
}

#[test]
fn a_virtual_machine_s_unfinished_checksums_are_finished_and_its_finished_ones_stay_in_xdp() {
    let rig = Rig::new(&[10, 20]);
    let mut tap = open_tap(&rig.router, "vm");
    rig.router.sh(&format!(
        "ip link set vm address {} up; ip address add 10.7.0.1/24 dev vm; ethtool -K p1 tx off",
        mac_text(0, false)
    ));
    let router = rig.start(&["--interface=vm"]);
    for [first, second] in [V4, V6].map(|destination| [0, 1].map(|_| Packet::to(destination))) {
        tap.write_all(&unfinished(&first, first.arriving(0))).unwrap();
        assert_eq!(exit(&rig, &first), 1);
        tap.write_all(&[&[0; 10], &second.arriving(0)[..]].concat()).unwrap();
        assert_eq!(exit(&rig, &second), 1);
    }
    assert_eq!([router.packets("checksum_offloaded"), router.packets("primary")], [2, 2]);
}

/// The modes that `check` foresees for a router's config file, as [`Router::modes`] gives them.
fn foreseen_modes(rig: &Rig, router: &Router) -> String {
    let text =
        format!("state = '{}'\n{}", router.files.path("state"), router.files.read("lfa.toml"));
    let config = router.files.write("check.toml", text);
    let report = json(rig.router.command(binary()).args(["check", "--config", &config]));
    let mut modes: Vec<String> = (report["findings"].as_array().unwrap().iter())
        .filter_map(|it| Some(format!("{} {}", it["subject"].as_str()?, it["mode"].as_str()?)))
        .collect();
    modes.sort();
    modes.join(", ")
}

#[test]
fn no_neighbour_loses_its_segmentation_and_check_says_which_mode_each_port_gets() {
    let rig = Rig::new(&[10, 20, 30]);
    rig.route_by_objects();
    rig.peers[..2].iter().for_each(use_default_offloads);
    let router = rig.start_with_backups(&["--restore-after=0s"]);
    let wait_for_modes = |modes: &str| {
        eventually(modes, || router.modes() == modes);
        assert_eq!(foreseen_modes(&rig, &router), modes);
    };
    wait_for_modes("p1 generic, p2 native, p3 native");
    assert!(segments(&rig.peers[0]) && segments(&rig.peers[1]));
    transfer(&rig, V4);

    // The ports follow their peers, both ways.
    rig.peers[1].sh("ethtool -K eth0 tx off");
    rig.peers[2].sh("ethtool -K eth0 tx on");
    rig.peers[3].sh("ethtool -K eth0 tx on");
    wait_for_modes("p1 native, p2 generic");
    assert!(segments(&rig.peers[2]) && segments(&rig.peers[3]));

    // The port that has no XDP is repaired on the kernel's path.
    eventually("both are protected", || router.status()["prefixes"]["protected"] == 2);
    cut_unnoticed(&rig, &router);
    assert_eq!([V4, V6].map(|to| rig.route(&Packet::to(to))), [2, 2]);
}
