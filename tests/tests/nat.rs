//! TCP connections with source NAT, which a change of uplink would reset. N1 is the primary, and N2 its
//! backup. Each holds the server's address, and resets a connection that it does not know.

use std::{
    io::{self, Read, Write},
    net::{IpAddr, TcpListener, TcpStream},
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use lfa_tests::{
    assert_has, eventually,
    frames::Packet,
    kernel_path::{cut, cut_unnoticed, own_port, own_ports, rig},
    lfa::{Router, json},
    namespace::{Namespace, succeed},
    rig::{Rig, V4, V6},
};
use rustix::process::Signal;

const DEFAULTS: &str = "ip route add default via 10.0.1.2; ip route add default via fd00:1::2";
const MASQUERADE: &str = "nft 'table inet t { chain out { type nat hook postrouting priority 100; oifname { p1, p2 } masquerade; }; }'";
/// It may set any bit of a mark, so packets cannot be steered one by one.
const ANY_MARK: &str = "nft 'table inet m { chain c { type filter hook prerouting priority 0; meta mark set ct mark; }; }'";
const STRICT_FILTER: &str = "nft 'table inet f { chain c { type filter hook prerouting priority 0; meta l4proto { tcp, udp } fib saddr . iif oif missing drop; }; }'";

/// Each neighbour answers every byte with the number of its port.
fn start(script: &str, options: &[&str]) -> (Rig, Router) {
    let rig = rig(&format!("{DEFAULTS}; {script}"));
    for port in [1, 2] {
        let listener = rig.peers[port].enter(|| TcpListener::bind("[::]:5000").unwrap());
        let serve = move |mut stream: TcpStream| {
            while stream.read_exact(&mut [0]).is_ok() && stream.write_all(&[port as u8]).is_ok() {}
        };
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|it| drop(thread::spawn(move || serve(it))))
        });
    }
    let router = rig.start_with_backups(options);
    (rig, router)
}

/// One in each family.
struct Connections([TcpStream; 2]);

impl Connections {
    fn open(from: &Namespace) -> Self {
        let mut both = Self([V4, V6].map(|to| {
            let address = (to.parse::<IpAddr>().unwrap(), 5000).into();
            let stream = from
                .enter(|| TcpStream::connect_timeout(&address, Duration::from_secs(30)))
                .unwrap();
            stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            stream
        }));
        both.servers();
        both
    }

    /// Sends while the way may be down, and gives a reset the time to come.
    fn ask(&mut self) {
        self.0.iter_mut().for_each(|stream| stream.write_all(&[0]).unwrap());
        thread::sleep(Duration::from_millis(100));
    }

    fn answers(&mut self) -> [Result<u8, io::ErrorKind>; 2] {
        self.0.each_mut().map(|stream| {
            let mut port = [0];
            stream.read_exact(&mut port).map(|()| port[0]).map_err(|error| error.kind())
        })
    }

    fn servers(&mut self) -> [u8; 2] {
        self.ask();
        self.answers().map(Result::unwrap)
    }
}

fn udp_ports(rig: &Rig, port: u16) -> [usize; 2] {
    [V4, V6].map(|to| {
        let packet = Packet { ports: (port, 5000), ..Packet::to(to) };
        rig.exchange(&packet.arriving(0), packet.marker()).0
    })
}

#[test]
fn established_connections_wait_out_a_short_failure_and_new_ones_stay_on_the_backup() {
    let (rig, router) = start(MASQUERADE, &["--nat-wait=5m", "--restore-after=100ms"]);
    let (mut old, mut own) = (Connections::open(&rig.peers[0]), Connections::open(&rig.router));
    cut_unnoticed(&rig, &router);
    old.ask();
    let mut new = Connections::open(&rig.peers[0]);
    assert_eq!((new.servers(), udp_ports(&rig, 4000)), ([2; 2], [2; 2]));
    router.signal(Signal::CONT);
    eventually("the repair has routes", || own_ports(&rig) == [Some(2); 2]);
    own.ask();
    rig.restore(1);
    router.wait_for("10.0.1.2", true);
    router.wait_for("fd00:1::2", true);
    assert_eq!([old.answers(), own.answers()], [[Ok(1); 2]; 2]);
    eventually("new flows are back", || udp_ports(&rig, fastrand::u16(1024..)) == [1; 2]);
    assert_eq!((new.servers(), Connections::open(&rig.peers[0]).servers()), ([2; 2], [1; 2]));
}

fn reload_firewall(rig: &Rig) {
    rig.router.sh(&MASQUERADE.replace("nft '", "nft 'flush ruleset; "));
}

fn drain(rig: &Rig, router: &Router) {
    succeed(router.command("drain").arg("p1"));
    eventually("the drain has routes", || own_ports(rig) == [Some(2); 2]);
}

#[test]
fn a_drain_and_its_undo_reset_no_connection_of_a_host_s_or_of_the_router_s() {
    let (rig, router) = start(MASQUERADE, &["--nat-wait=0s"]);
    let open = || [&rig.peers[0], &rig.router].map(Connections::open);
    let [mut old, mut old_own] = open();
    drain(&rig, &router);
    let [mut new, mut new_own] = open();
    let mut servers = || [&mut old, &mut old_own, &mut new, &mut new_own].map(Connections::servers);
    assert_eq!((servers(), udp_ports(&rig, 4000)), ([[1; 2], [1; 2], [2; 2], [1; 2]], [2; 2]));
    succeed(router.command("drain").args(["p1", "--undo"]));
    eventually("the routes are gone", || own_ports(&rig) == [Some(1); 2]);
    assert_eq!(servers(), [[1; 2], [1; 2], [2; 2], [1; 2]]);
}

#[test]
fn without_marks_or_under_a_strict_filter_a_primary_that_works_keeps_its_traffic() {
    for (script, reason) in [(ANY_MARK, "without marks"), (STRICT_FILTER, "strict reverse-path")] {
        let (rig, router) = start(&format!("{MASQUERADE}; {script}"), &["--restore-after=10m"]);
        let is_on_primary = || {
            assert_eq!(
                (Connections::open(&rig.peers[0]).servers(), udp_ports(&rig, 4000)),
                ([1; 2], [1; 2])
            );
            assert_eq!(router.status()["prefixes"]["repaired"], 0);
        };
        let drained = json(router.command("drain").arg("p1"));
        assert_eq!(drained["moved"], 0);
        assert_has(&drained["remaining"].to_string(), &[reason]);
        is_on_primary();
        succeed(router.command("drain").args(["p1", "--undo"]));

        cut(&rig, &router);
        eventually("the repair has routes", || own_ports(&rig) == [Some(2); 2]);
        assert_eq!(udp_ports(&rig, 4001), [2; 2]);
        rig.restore(1);
        eventually("the routes are gone", || own_ports(&rig) == [Some(1); 2]);
        is_on_primary();
    }
}

#[test]
fn a_busy_connection_that_was_opened_in_a_drain_survives_restarts_and_reloads_of_the_firewall() {
    let (rig, mut router) = start(MASQUERADE, &[]);
    drain(&rig, &router);
    let mut new = Connections::open(&rig.peers[0]);
    thread::scope(|scope| {
        let (is_busy, until_done) = mpsc::channel::<()>();
        scope.spawn(move || {
            while until_done.recv_timeout(Duration::from_millis(2))
                == Err(RecvTimeoutError::Timeout)
            {
                new.0.iter_mut().for_each(|stream| stream.write_all(&[0]).unwrap());
                assert_eq!(new.answers(), [Ok(2); 2]);
            }
        });
        for _ in 0..2 {
            router.replace(rig.backups_command(&router.files, &[]));
            router.wait_until_ready();
            reload_firewall(&rig);
            eventually("the chains are back", || rig.router.sh("nft list tables").contains("lfa"));
        }
        drop(is_busy);
    });
}

#[test]
fn a_primary_that_returns_behind_a_stopped_controller_keeps_the_connections_that_waited() {
    for script in ["true", STRICT_FILTER] {
        let (rig, router) = start(&format!("{MASQUERADE}; {script}"), &["--nat-wait=0s"]);
        let mut old = Connections::open(&rig.peers[0]);
        cut(&rig, &router);
        eventually("the repair has routes", || own_ports(&rig) == [Some(2); 2]);
        router.signal(Signal::STOP);
        rig.restore(1);
        eventually("the routes are gone", || own_ports(&rig) == [Some(1); 2]);
        assert_eq!(old.servers(), [1; 2]);
        assert_eq!(
            Connections::open(&rig.peers[0]).servers(),
            [if script == "true" { 2 } else { 1 }; 2]
        );
    }
}

#[test]
fn a_drained_primary_takes_the_traffic_of_a_backup_that_fails_behind_a_stopped_controller() {
    let (rig, router) = start(MASQUERADE, &[]);
    drain(&rig, &router);
    router.signal(Signal::STOP);
    rig.cut(2);
    assert_eq!(udp_ports(&rig, 4000), [1; 2]);
    eventually("the routes are gone", || own_ports(&rig) == [Some(1); 2]);
}

#[test]
fn a_drain_resets_no_connection_while_a_reload_of_the_firewall_has_removed_lfa_s_chains() {
    let (rig, router) = start(MASQUERADE, &[]);
    let mut old = Connections::open(&rig.peers[0]);
    drain(&rig, &router);
    router.signal(Signal::STOP);
    reload_firewall(&rig);
    assert_eq!(old.servers(), [1; 2]);
}

#[test]
fn a_drain_resets_no_connection_while_the_nat_chain_is_empty() {
    let tracking = "nft 'table inet t { chain in { type filter hook input priority 0; ct state invalid drop; }; }'";
    let (rig, router) = start(&format!("{MASQUERADE}; {tracking}"), &[]);
    let mut old = Connections::open(&rig.peers[0]);
    succeed(router.command("drain").arg("p1"));
    rig.router.sh("nft flush chain inet t out");
    // A reload waits for a survey.
    succeed(&mut router.command("reload"));
    for _ in 0..5 {
        assert_eq!(old.servers(), [1; 2]);
    }
}

/// The other upstream would filter these packets, whose sources are the primary's address.
#[test]
fn a_drain_moves_neither_a_port_forward_s_replies_nor_udp_with_a_fixed_source() {
    let (rig, router) = start(
        "nft 'table ip t { chain out { type nat hook postrouting priority 100; oifname p1 snat to 10.0.1.1; oifname p2 snat to 10.0.2.1; }
         chain in { type nat hook prerouting priority -100; iifname p1 udp dport 7000 dnat to 10.0.0.2; }; }'",
        &[],
    );
    let exit =
        |packet: &Packet, port: usize| rig.exchange(&packet.arriving(port), packet.marker()).0;
    let request =
        Packet { source: V4.parse().unwrap(), ports: (5000, 7000), ..Packet::to("10.0.1.1") };
    let from = |port: u16| Packet { ports: (port, 5000), ..Packet::to(V4) };
    let _server = rig.peers[0].udp("10.0.0.2".parse().unwrap(), 7000);
    assert_eq!([exit(&request, 1), exit(&from(7000), 0), exit(&from(4000), 0)], [0, 1, 1]);
    succeed(router.command("drain").arg("p1"));
    eventually("the drain has routes", || own_port(&rig, V4) == Some(2));
    assert_eq!([7000, 4000, 4001].map(|port| exit(&from(port), 0)), [1, 1, 2]);
}

#[test]
fn after_the_wait_a_connection_is_moved_so_that_its_program_can_open_another() {
    for script in [MASQUERADE.to_owned(), format!("{MASQUERADE}; {ANY_MARK}")] {
        let (rig, router) = start(&script, &["--nat-wait=300ms"]);
        let mut old = Connections::open(&rig.peers[0]);
        cut(&rig, &router);
        old.ask();
        assert_eq!(old.answers(), [Err(io::ErrorKind::ConnectionReset); 2]);
        assert_eq!(Connections::open(&rig.peers[0]).servers(), [2; 2]);
    }
}

#[test]
fn without_marks_a_short_failure_resets_no_connection_and_udp_still_moves() {
    let legacy =
        "for tool in iptables ip6tables; do $tool-legacy -t nat -A POSTROUTING -j MASQUERADE; done";
    let (rig, router) = start(&format!("{legacy}; {ANY_MARK}"), &["--nat-wait=5m"]);
    let mut old = Connections::open(&rig.peers[0]);
    cut(&rig, &router);
    eventually("the repair has routes", || own_ports(&rig) == [Some(2); 2]);
    old.ask();
    assert_eq!(udp_ports(&rig, 4000), [2; 2]);
    rig.restore(1);
    assert_eq!(old.answers(), [Ok(1); 2]);
}

#[test]
fn a_saved_ruleset_with_lfa_s_chains_for_nat_loads_again() {
    let (rig, router) = start(MASQUERADE, &[]);
    let saved = rig.router.sh("nft list ruleset");
    assert!(saved.contains("ct reply ip daddr 10.0.2.0/24"), "{saved}");
    rig.router.sh(&format!(
        "nft 'flush ruleset; include \"{}\"'",
        router.files.write("saved.nft", saved)
    ));
}

#[test]
fn a_drain_moves_no_labelled_ipv6_flow_between_the_legs_of_another_route() {
    let legs = "ip route add 2001:db8:e::/48 nexthop via fd00:2::2 nexthop via fd00:3::2";
    let (rig, router) = start(&format!("{MASQUERADE}; {legs}"), &[]);
    let ports = || -> Vec<usize> {
        let port = |flow: u8| {
            let packet = Packet::to(&format!("2001:db8:e::{flow}"));
            let mut frame = packet.arriving(0);
            frame[15..18].copy_from_slice(&[1, 2, flow]);
            rig.exchange(&frame, packet.marker()).0
        };
        (1..30).map(port).collect()
    };
    let before = ports();
    succeed(router.command("drain").arg("p1"));
    eventually("the drain has rules", || rig.router.sh("ip -6 rule").contains("from fd00:1::1"));
    assert!(before.contains(&2) && before.contains(&3));
    assert_eq!(ports(), before);
}
