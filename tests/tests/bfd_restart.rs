//! BFD through a restart: no neighbour sees a failure, and no failure is forgotten.

use std::{
    collections::BTreeSet,
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use lfa_tests::{
    bfd::{TIMING, silence, start_daemon, wait_for_sessions},
    eventually,
    frames::Packet,
    guest::in_guest,
    lfa::{Files, Router, binary, fail, spawn_mortal},
    mesh::Mesh,
    namespace::succeed,
    rig::{Rig, V4, V6},
    services::Services,
    tshark::decode,
    wire::Wire,
};
use rustix::process::Signal;

/// Three detection times.
const DOWNTIME: Duration = Duration::from_secs(3);
const ROUTER: [&str; 2] = ["10.0.1.1", "fd00:1::1"];
const N1: [&str; 2] = ["10.0.1.2", "fd00:1::2"];

fn restart(rig: &Rig, router: &mut Router, options: &[&str]) {
    router.replace(rig.run_command(&router.files, options));
}

/// Both families' sessions with N1 stayed up, with the same ports and discriminators at both ends.
#[track_caller]
fn assert_undisturbed(frames: &[Vec<u8>]) {
    let fields = ["bfd.sta", "udp.srcport", "bfd.my_discriminator", "bfd.your_discriminator"];
    let lines: BTreeSet<_> = decode(frames, "bfd", &fields).into_iter().collect();
    assert!(lines.len() == 4 && lines.iter().all(|line| line.starts_with("0x03 ")), "{lines:?}");
}

/// `transmit` is the neighbour's interval in ms.
fn assert_sees_no_restart(daemon: &str, mode: &str, transmit: u32) {
    let (rig, mut services) = (Rig::new(&[10, 20]), Services::default());
    start_daemon(&mut services, (&rig.peers[1], "eth0"), daemon, &ROUTER, [200, transmit]);
    rig.router.sh("ethtool -K p1 tx off");
    let options = [&TIMING[..], &[mode]].concat();
    let mut router = rig.start(&options);
    let detection = 5 * u64::from(transmit);
    wait_for_sessions(&router, "N1", "lfa", 2, detection);
    let tap = Wire::open(&rig.peers[1], "eth0", true);

    router.signal(Signal::STOP);
    thread::sleep(DOWNTIME);
    router.signal(Signal::CONT);
    assert!(router.packets("bfd_answered") > 0);

    router.kill();
    let mut doomed = rig.run_command(&router.files, &options);
    fail(doomed.args(["--interface=p9", "--state", &router.files.path("state")]), 2);
    thread::sleep(DOWNTIME);
    // N2 does not answer ARP, which keeps the successor from taking over for three seconds.
    rig.peers[2].sh("ip link set eth0 arp off");
    rig.router.sh("ip neighbor flush dev p2");
    let program = rig.router.forwarder("p1");
    let mut slow = rig.run_command(&router.files, &options);
    router.process = spawn_mortal(
        slow.args(["--state", &router.files.path("state")]).stderr(Stdio::null()),
        Signal::KILL,
    );
    eventually("it takes over", || rig.router.forwarder("p1") != program);
    rig.peers[2].sh("ip link set eth0 arp on");
    router.wait_until_ready();
    assert_eq!(router.adjacency("N1")["failures"], 0);

    // Other timers take a poll sequence, in either direction.
    let slower = ["--bfd", "--bfd-interval=1500ms", "--bfd-multiplier=5", mode];
    for (options, detection) in [(&slower[..], 7500), (&options, detection)] {
        restart(&rig, &mut router, options);
        wait_for_sessions(&router, "N1", "lfa", 2, detection);
        thread::sleep(DOWNTIME / 2);
        assert_eq!(router.adjacency("N1")["failures"], 0);
    }
    assert_undisturbed(&tap.drain());
}

#[test]
fn bfdd_sees_no_failure_in_a_stall_a_crash_a_failed_start_or_a_slow_one() {
    assert_sees_no_restart("bfdd", "--xdp-mode=native", 200);
}

#[test]
fn a_bird_that_sends_more_slowly_than_it_detects_sees_no_failure_in_a_restart() {
    assert_sees_no_restart("bird", "--xdp-mode=generic", 1200);
}

/// Two routers, A and B, with their sessions up.
fn pair() -> (Mesh, [Router; 2]) {
    let mesh = Mesh::of(r#"link = [{ ends = ["A", "B"] }]"#, None);
    let routers = mesh.start(|_| TIMING[..3].iter().map(|&option| option.to_owned()).collect());
    let routers: [Router; 2] = routers.try_into().ok().unwrap();
    wait_for_sessions(&routers[0], "B", "lfa", 2, 1000);
    wait_for_sessions(&routers[1], "A", "lfa", 2, 1000);
    (mesh, routers)
}

fn with_bfd(mesh: &Mesh, router: usize) -> Command {
    let mut command = mesh.run_command(router);
    command.args(&TIMING[..3]);
    command
}

#[test]
fn two_routers_restart_in_turn_or_together_and_neither_sees_a_failure() {
    let (mesh, [mut a, mut b]) = pair();
    let received = || -> u64 {
        mesh.routers[0].sh("cat /sys/class/net/l1/statistics/rx_packets").trim().parse().unwrap()
    };
    b.kill();
    thread::sleep(DOWNTIME);
    b.replace(with_bfd(&mesh, 1));
    assert_eq!(a.adjacency("B")["failures"], 0);

    a.kill();
    b.kill();
    let before = received();
    thread::sleep(DOWNTIME);
    assert!(received() < before + 100, "the two programs answer each other without end");
    a.replace(with_bfd(&mesh, 0));
    thread::sleep(DOWNTIME);
    b.replace(with_bfd(&mesh, 1));
    for (router, neighbor) in [(&a, "B"), (&b, "A")] {
        wait_for_sessions(router, neighbor, "lfa", 2, 1000);
        assert_eq!(router.adjacency(neighbor)["failures"], 0);
    }
}

#[test]
fn sessions_that_no_successor_continues_end_without_a_failure() {
    let (mesh, [mut a, mut b]) = pair();
    let assert_no_failure = |a: &Router| {
        eventually("the sessions are over", || {
            a.adjacency("B")["bfd"].as_array().unwrap().iter().all(|session| session["up"] == false)
        });
        let adjacency = a.adjacency("B");
        assert_eq!((&adjacency["up"], &adjacency["failures"]), (&true.into(), &0.into()));
    };
    let resume = |a: &Router, b: &mut Router| {
        b.replace(with_bfd(&mesh, 1));
        wait_for_sessions(a, "B", "lfa", 2, 1000);
        wait_for_sessions(b, "A", "lfa", 2, 1000);
    };
    b.replace(mesh.run_command(1));
    assert_no_failure(&a);

    resume(&a, &mut b);
    b.kill();
    succeed(mesh.routers[1].command(binary()).args(["detach", "--state", &b.files.path("state")]));
    assert_no_failure(&a);

    // B's farewell comes when A has no controller to read it.
    resume(&a, &mut b);
    a.kill();
    succeed(&mut b.command("detach"));
    a.replace(with_bfd(&mesh, 0));
    assert_no_failure(&a);
}

#[test]
fn a_neighbor_sees_a_failure_when_the_lease_ends_and_the_successor_sees_none() {
    let (mesh, [a, mut b]) = pair();
    let mut brief = with_bfd(&mesh, 1);
    brief.arg("--lease=2s");
    b.replace(brief);
    b.kill();
    a.wait_for("B", false);
    b.replace(with_bfd(&mesh, 1));
    a.wait_for("B", true);
    wait_for_sessions(&b, "A", "lfa", 2, 1000);
    assert_eq!(b.adjacency("A")["failures"], 0);
}

/// The ports that traffic leaves by, in XDP or by the kernel, while `work` is done.
fn ports_used(rig: &Rig, work: impl FnOnce()) -> BTreeSet<usize> {
    let (packet, done) = (Packet::to(V4), AtomicBool::new(false));
    let socket = rig.router.udp("0.0.0.0".parse().unwrap(), 0);
    thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..30_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                rig.wires[0].send(&packet.arriving(0));
                socket.send_to(&packet.payload, (V4, 5000)).unwrap();
                thread::sleep(Duration::from_millis(1));
            }
        });
        work();
        thread::sleep(DOWNTIME / 2);
        done.store(true, Ordering::Relaxed);
    });
    // The host gets the neighbours' ICMP errors.
    rig.sent(packet.marker()).into_iter().map(|(port, _)| port).filter(|&port| port != 0).collect()
}

fn assert_keeps_failures(owner: &str) {
    let (rig, mut services) = (Rig::new(&[10, 20]), Services::default());
    start_daemon(&mut services, (&rig.peers[1], "eth0"), "bird", &ROUTER, [200; 2]);
    if owner == "daemon" {
        start_daemon(&mut services, (&rig.router, "p1"), "bird", &N1, [200; 2]);
    }
    let mut router = rig.start(&TIMING);
    let ports = || [V4, V6].map(|destination| rig.route(&Packet::to(destination)));
    let wait_for_failure = |router: &Router| {
        router.wait_for("N1", false);
        eventually("the kernel's route is repaired", || {
            rig.router.sh(&format!("ip route get {V4}")).contains("dev p2")
        });
    };
    wait_for_sessions(&router, "N1", owner, 2, 1000);
    silence(&rig.peers[1], Some("output"));
    wait_for_failure(&router);
    for signal in [Signal::KILL, Signal::USR2] {
        let used = ports_used(&rig, || {
            router.signal(signal);
            router.process.wait().unwrap();
            restart(&rig, &mut router, &TIMING);
        });
        assert_eq!((used, &router.adjacency("N1")["up"]), ([2].into(), &false.into()));
    }
    silence(&rig.peers[1], None);
    wait_for_sessions(&router, "N1", owner, 2, 1000);
    router.wait_for("N1", true);
    assert_eq!(ports(), [1, 1]);

    // It dies when no controller runs.
    router.kill();
    silence(&rig.peers[1], Some("output"));
    restart(&rig, &mut router, &TIMING);
    wait_for_failure(&router);
    assert_eq!(ports(), [2, 2]);

    restart(&rig, &mut router, &[]);
    router.wait_for("N1", true);
    assert_eq!(ports(), [1, 1]);
}

#[test]
fn a_neighbor_that_an_own_session_has_down_gets_no_packet_until_it_is_back_or_bfd_is_off() {
    assert_keeps_failures("lfa");
}

#[test]
fn a_neighbor_that_a_watched_session_has_down_gets_no_packet_until_it_is_back_or_bfd_is_off() {
    assert_keeps_failures("daemon");
}

#[test]
fn beside_a_daemon_a_configured_backup_stays_in_use_through_a_restart() {
    let (rig, mut services) = (Rig::new(&[10, 20]), Services::default());
    start_daemon(&mut services, (&rig.peers[1], "eth0"), "bird", &ROUTER[..1], [200; 2]);
    start_daemon(&mut services, (&rig.router, "p1"), "bfdd", &N1[..1], [200; 2]);
    rig.router.sh("ip route add default via 10.0.1.2");
    let files = Files::default();
    let config = files.write(
        "lfa.toml",
        "interface = ['p0']\nrestore_after = '0s'\n[[backup]]\ngateway = '10.0.1.2'\nvia = '10.0.2.2'",
    );
    let command = || {
        let mut command = rig.router.command(binary());
        command.args(["run", "--config", &config]);
        command
    };
    let mut router = Router::start(command(), files);
    wait_for_sessions(&router, N1[0], "daemon", 1, 1000);
    silence(&rig.peers[1], Some("output"));
    router.wait_for(N1[0], false);
    router.replace(command());
    assert_eq!(rig.route(&Packet::to(V4)), 2);
    silence(&rig.peers[1], None);
    router.wait_for(N1[0], true);
    assert_eq!(rig.route(&Packet::to(V4)), 1);
}

#[test]
fn xdp_answers_in_a_vlan_on_debian_s_kernel() {
    in_guest(|| {
        let (rig, mut services) = (Rig::new(&[10]), Services::default());
        for (namespace, parent, host) in [(&rig.router, "p1", 1), (&rig.peers[1], "eth0", 2)] {
            namespace.sh(&format!(
                "ethtool -K {parent} txvlan off rxvlan off tx off; ip address flush dev {parent} scope global
                 ip link add v20 link {parent} up type vlan id 20
                 ip address add 10.0.1.{host}/24 dev v20; ip address add fd00:1::{host}/64 dev v20"
            ));
        }
        start_daemon(&mut services, (&rig.peers[1], "v20"), "bird", &ROUTER, [2000; 2]);
        let options = [
            "--bfd",
            "--bfd-interval=2s",
            "--bfd-multiplier=5",
            "--xdp-mode=native",
            "--lease=10m",
        ];
        let mut router = rig.start(&options);
        wait_for_sessions(&router, "N1", "lfa", 2, 10_000);
        let tap = Wire::open(&rig.peers[1], "v20", true);
        router.kill();
        thread::sleep(Duration::from_secs(15));
        // The state is in the second byte of the control packet, which ends the frame.
        let frames = tap.drain();
        let control = frames.iter().filter_map(|frame| frame.last_chunk::<32>());
        let states: Vec<u8> =
            control.filter(|udp| udp[2..6] == [14, 200, 0, 32]).map(|udp| udp[9] >> 6).collect();
        assert!(states.len() > 20 && states.iter().all(|&state| state == 3), "{states:?}");
    });
}
