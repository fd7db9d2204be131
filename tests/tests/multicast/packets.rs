//! Packets that XDP cannot send as they are, and that a Linux router delivers.

use lfa_tests::{
    eventually,
    mesh::{Mesh, host},
    streams::Receiver,
};
use rustix::process::Signal;

use crate::{start, stream};

const PAIR: &str = r#"link = [{ ends = ["S", "R"] }]"#;

#[test]
fn a_stream_passes_a_narrow_port_in_fragments_of_the_router_s_or_of_its_sender_s() {
    let mesh = Mesh::of(PAIR, None);
    mesh.routers[0].sh("ip link set l1 mtu 1300");
    let _routers = start(&mesh, &[]);
    for ipv6 in [false, true] {
        let (mut sender, receiver) = stream(&mesh, "S", "R", ipv6);
        if !ipv6 {
            sender.set_option(libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT.to_ne_bytes());
        }
        // The second size leaves its host in fragments already.
        for size in [1400, 4000] {
            sender.size = size;
            sender.assert_reaches(&[&receiver]);
        }
    }
}

#[test]
fn packets_with_ip_options_are_forwarded_with_finished_checksums() {
    let mesh = Mesh::of(PAIR, None);
    let _routers = start(&mesh, &[]);
    for (ipv6, name, padding) in [
        (false, libc::IP_OPTIONS, &[1, 1, 1, 0][..]),
        (true, libc::IPV6_HOPOPTS, &[0, 0, 1, 4, 0, 0, 0, 0]),
    ] {
        let (mut sender, receiver) = stream(&mesh, "S", "R", ipv6);
        sender.set_option(name, padding);
        for offload in ["off", "on"] {
            mesh.hosts[0].sh(&format!("ethtool -K eth0 tx {offload}"));
            sender.assert_reaches(&[&receiver]);
        }
    }
}

#[test]
fn a_program_on_the_router_gets_the_stream_of_a_port_where_it_has_joined() {
    let mesh = Mesh::of(PAIR, None);
    let routers = start(&mesh, &[]);
    for ipv6 in [false, true] {
        let (mut sender, receiver) = stream(&mesh, "S", "R", ipv6);
        sender.assert_reaches(&[&receiver]);
        let program = Receiver::on(&mesh.routers[0], "host", Some(host(0, ipv6)), sender.group);
        sender.assert_reaches(&[&receiver, &program]);
        drop(program);
        let before = routers[0].packets("multicast");
        eventually("the stream is back in XDP", || {
            sender.send(5);
            routers[0].packets("multicast") > before
        });
    }
}

#[test]
fn in_generic_mode_a_receiver_s_port_that_is_set_down_costs_the_other_ports_nothing() {
    let mesh = Mesh::of(r#"link = [{ ends = ["S", "A"] }, { ends = ["A", "R"] }]"#, None);
    let (routers, middle) = (start(&mesh, &["--xdp-mode=generic"]), mesh.find("A"));
    let ((mut sender, far), (_, near)) =
        (stream(&mesh, "S", "R", false), stream(&mesh, "S", "A", false));
    sender.assert_reaches(&[&near, &far]);
    let relayed = routers[middle].packets("relayed");
    routers[middle].signal(Signal::STOP);
    mesh.routers[middle].sh("ip link set host down");
    let (sent, mut received) = (sender.send(5), Vec::new());
    routers[middle].signal(Signal::CONT);
    eventually("the far receiver has every packet", || {
        received.extend(far.drain());
        received == sent
    });
    assert_eq!(routers[middle].packets("relayed"), relayed + 5);
}
