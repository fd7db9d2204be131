//! The session, against a stand-in for the daemon that sends what no daemon would.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    lfa::{Files, Router, binary, fail, lfa},
    rig::{Rig, V4},
};

const END_OF_RIB: [u8; 4] = [0; 4];

fn send(stream: &mut TcpStream, kind: u8, body: &[u8]) {
    stream.write_all(&[&[0xff; 16][..], &[0, 19 + body.len() as u8, kind], body].concat()).unwrap();
}

/// The path of 192.0.2.0/24 by a port's neighbour, preferred the less the higher that is.
fn path(port: u8, origin: u8) -> Vec<u8> {
    let attributes = [
        0x40,
        1,
        1,
        origin,
        0x40,
        2,
        4,
        2,
        1,
        0,
        port,
        0x40,
        3,
        4,
        10,
        0,
        port,
        2,
        0x40,
        5,
        4,
        0,
        0,
        0,
        100 - port,
    ];
    [&[0, 0, 0, attributes.len() as u8][..], &attributes, &[0, 0, 0, port, 24, 192, 0, 2]].concat()
}

fn accept(listener: &TcpListener, ports: &[u8]) -> TcpStream {
    accept_with(listener, &[], ports)
}

/// The OPEN has one more capability.
fn accept_with(listener: &TcpListener, capability: &[u8], ports: &[u8]) -> TcpStream {
    let (mut stream, from) = listener.accept().unwrap();
    assert_eq!(from.ip().to_string(), "127.0.0.2");
    let more = capability.len() as u8;
    let open = [4, 0xfb, 0xf4, 0, 0, 10, 9, 0, 1, 8 + more, 2, 6 + more, 69, 4, 0, 1, 1, 2];
    send(&mut stream, 1, &[&open, capability].concat());
    send(&mut stream, 4, &[]);
    ports.iter().for_each(|&port| send(&mut stream, 2, &path(port, 0)));
    send(&mut stream, 2, &END_OF_RIB);
    stream
}

/// The type and body of each message that `lfa` sends until it closes the connection.
fn heard(mut stream: TcpStream) -> Vec<(u8, Vec<u8>)> {
    let (mut all, mut header) = (Vec::new(), [0; 19]);
    while stream.read_exact(&mut header).is_ok() {
        let mut body = vec![0; usize::from(header[17]) - 19];
        stream.read_exact(&mut body).unwrap();
        all.push((header[18], body));
    }
    all
}

#[test]
fn whatever_the_session_does_forwarding_goes_on_and_stale_backups_end() {
    let rig = Rig::new(&[10, 20, 30]);
    rig.router.sh("ip route add 192.0.2.0/24 via 10.0.1.2 proto bgp");
    let listener = rig.router.enter(|| TcpListener::bind("127.0.0.1:1179").unwrap());
    let mut command = rig.router.command(binary());
    command.args([
        "run",
        "--bgp=127.0.0.1:1179",
        "--bgp-max-paths=3",
        "--stale-after=8s",
        "--igp-socket=absent",
    ]);
    let mut router = Router::spawn(command, Files::default());
    let mut stream = accept(&listener, &[3, 1, 2]);
    router.wait_until_ready();
    router.wait_for_route(V4, "p1>p2");
    let wait_for_warning =
        |part: &str| eventually(part, || router.status()["warnings"].to_string().contains(part));

    send(&mut stream, 2, &path(2, 9));
    router.wait_for_route(V4, "p1>p3");
    wait_for_warning("its ORIGIN is missing or unknown");
    assert_eq!(router.status()["bgp"]["malformed"], 1);

    send(&mut stream, 2, &[0, 0, 0, 0, 0, 0, 0, 1, 33]);
    let messages = heard(stream);
    assert_eq!(messages.iter().map(|(kind, _)| *kind).collect::<Vec<_>>(), [1, 4, 2, 3]);
    assert_eq!(messages[2].1, END_OF_RIB);
    assert_eq!([&messages[0].1[1..3], &messages[3].1], [[0xfb, 0xf4], [3, 10]]);
    wait_for_warning("BGP's paths are stale");
    assert_eq!(router.status()["bgp"]["stale"], true);
    assert_eq!(router.route(V4)["primaries"][0]["backup"]["link"], "p3");
    router.wait_for_route(V4, "p1>-");
    assert_eq!(rig.route(&Packet::to(V4)), 1);

    let mut stream = accept(&listener, &[1, 2, 3]);
    router.wait_for_route(V4, "p1>p2");
    assert_eq!(router.status()["bgp"]["stale"], false);
    send(&mut stream, 2, &path(4, 0));
    assert_eq!(heard(stream).pop(), Some((3, vec![6, 1])));
    wait_for_warning("more than 3 paths");
    rig.cut(1);
    assert_eq!(rig.route(&Packet::to(V4)), 2);
}

#[test]
fn a_restarting_daemon_s_paths_stay_until_it_has_sent_new_ones_and_a_notification_ends_that() {
    let rig = Rig::new(&[10, 20, 30]);
    rig.router.sh("ip route add 192.0.2.0/24 via 10.0.1.2 proto bgp");
    let listener = rig.router.enter(|| TcpListener::bind("127.0.0.1:1179").unwrap());
    let mut command = rig.router.command(binary());
    command.args(["run", "--bgp=127.0.0.1:1179", "--stale-after=100ms", "--igp-socket=absent"]);
    let mut router = Router::spawn(command, Files::default());
    // It has restarted, takes up to an hour to come back, and forwards IPv4 meanwhile.
    let graceful = [64, 6, 0x8e, 0x10, 0, 1, 1, 0x80];
    let stream = accept_with(&listener, &graceful, &[1, 2]);
    router.wait_until_ready();
    router.wait_for_route(V4, "p1>p2");
    drop(stream);
    let mut stream = accept_with(&listener, &graceful, &[]);
    eventually("the session is back", || router.status()["bgp"]["state"] == "loading");
    assert_eq!(router.route(V4)["primaries"][0]["backup"]["link"], "p2");
    [1, 3].into_iter().for_each(|port| send(&mut stream, 2, &path(port, 0)));
    router.wait_for_route(V4, "p1>p3");
    send(&mut stream, 3, &[6, 2]);
    router.wait_for_route(V4, "p1>-");
}

#[test]
fn wrong_options_and_subnets_are_refused_with_their_place() {
    let files = Files::default();
    for (config, parts) in [
        ("bgp = \"router\"", ["lfa.toml:1", "an address of this machine"]),
        ("bgp = \"10.9.0.1\"\nbgp_source = \"::1\"", ["--bgp-source", "one family"]),
        (
            "[[backup]]\ngateway = \"10.7.0.1/24\"\nvia = \"10.0.2.2\"",
            ["lfa.toml:2", "10.7.0.0/24"],
        ),
        (
            "[[backup]]\ngateway = \"10.7.0.1\"\nvia = \"10.0.2.0/24\"",
            ["lfa.toml:3", "not a subnet"],
        ),
        (
            "[[backup]]\ngateway = \"fe80::/64\"\nvia = \"fd00:2::2\"",
            ["lfa.toml:2", "fe80::/64%eth0"],
        ),
    ] {
        let mut command = lfa(&[
            "run",
            "--state",
            &files.path("state"),
            "--config",
            &files.write("lfa.toml", config),
        ]);
        assert_has(&fail(&mut command, 2), &parts);
    }
}
