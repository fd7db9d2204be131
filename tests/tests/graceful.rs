//! Starts and graceful restarts of real FRR and BIRD, on the router under test and on its peers.
//!
//! Router 1 runs `lfa`. Its peer 2 is preferred, and 3 is the backup.

use std::{thread, time::Duration};

use lfa_tests::{
    assert_has,
    bfd::{TIMING, silence, wait_for_sessions},
    bgp::{Peer, Probe, Speaker, session_lines},
    eventually,
    lfa::{Files, Router, binary},
    network::{Igp, Network},
};
use rustix::process::Signal;
use serde_json::Value;

const PREFIXES: [&str; 2] = ["198.18.1.0/24", "2001:db8:1::/48"];
const ADDRESSES: [&str; 2] = ["198.18.1.1", "2001:db8:1::1"];
const SESSION: &str = "--bgp=10.9.0.1";
const BFDD: &str =
    "bfd\nprofile slow\nreceive-interval 200\ntransmit-interval 200\ndetect-multiplier 5\n";
const BIRD_BFD: &str = "protocol bfd { interface \"*\" { interval 200 ms; multiplier 5; }; }\n";

fn network(igp: Igp) -> Network {
    Network::new(igp, &[(&[1, 2], 0, 0), (&[1, 3], 0, 0)])
}

fn speaker(network: &Network, router: usize) -> Speaker {
    if router != 1 {
        let mut outside = Speaker::outside(router, router - 1, 1, &PREFIXES);
        outside.peers[0].gets_all = true;
        return outside;
    }
    let peers = [Peer::external(2, 1, 200), Peer::external(3, 2, 100)];
    Speaker { more: session_lines(network), ..Speaker::home(&peers) }
}

/// `settings` go into each of its sessions with another router.
fn start_bird(network: &mut Network, router: usize, settings: &str) {
    let bgp =
        speaker(network, router).bird(router).replace("direct;", &format!("direct; {settings}"));
    let bfd = if settings.contains("bfd") { BIRD_BFD } else { "" };
    network.start_edited(router, "bird", "", |config| {
        config.replace("learn;", "learn; graceful restart;") + &bgp + bfd
    });
}

/// It restarts gracefully. `settings` follow its neighbours.
fn start_bgpd(network: &mut Network, router: usize, settings: &str) {
    let mut speaker = speaker(network, router);
    speaker.more += &format!("router bgp {}\n{settings}\n", speaker.asn);
    let graceful = "bgp graceful-restart\nbgp graceful-restart preserve-fw-state\nbgp router-id";
    network.start_daemon(router, "bgpd", &speaker.frr(router).replace("bgp router-id", graceful));
}

fn start_peers(network: &mut Network) {
    for peer in [2, 3] {
        start_bird(network, peer, "graceful restart on;");
    }
}

fn listen(network: &Network, options: &[&str]) -> Router {
    let mut command = network.router(1).command(binary());
    command.args(["run", SESSION, &network.options(1)[1]]).args(options);
    Router::start(command, Files::default())
}

fn kernel_routes(network: &Network) -> usize {
    let [v4, v6] = PREFIXES;
    network
        .router(1)
        .sh(&format!("ip route show {v4}; ip -6 route show {v6}"))
        .matches("dev l1")
        .count()
}

fn wait_until_protected(router: &Router) {
    eventually("the session is established", || router.status()["bgp"]["state"] == "established");
    ADDRESSES.iter().for_each(|address| router.wait_for_route(address, "l1>l2"));
}

/// The daemon that `start` starts would wait for `lfa` for minutes, which is longer than a test does.
fn assert_start_is_not_delayed(igp: Igp, start: impl Fn(&mut Network)) {
    for is_running in [false, true] {
        let mut network = network(igp);
        let router = is_running.then(|| listen(&network, &[]));
        start_peers(&mut network);
        start(&mut network);
        eventually("the routes are in the kernel", || kernel_routes(&network) == 2);
        router.iter().for_each(wait_until_protected);
    }
}

#[test]
fn bird_s_recovery_waits_neither_for_a_running_lfa_nor_for_a_stopped_one() {
    assert_start_is_not_delayed(Igp::BirdOspf, |network| {
        network.services.bird_options = &["-R"];
        start_bird(network, 1, "graceful restart on;");
    });
}

#[test]
fn frr_s_update_delay_waits_neither_for_a_running_lfa_nor_for_a_stopped_one() {
    assert_start_is_not_delayed(Igp::FrrOspf, |network| {
        network.start_daemon(1, "zebra", "");
        start_bgpd(network, 1, "update-delay 600");
    });
}

#[test]
fn lfa_does_not_start_frr_s_update_delay_and_check_warns_of_a_neighbor_that_frr_would_wait_for() {
    let mut network = network(Igp::FrrOspf);
    network.start_daemon(1, "zebra", "");
    start_bgpd(
        &mut network,
        1,
        "update-delay 600\nneighbor 127.0.0.3 remote-as internal\nneighbor 127.0.0.3 passive",
    );
    let router = listen(&network, &[]);
    router.wait_for_warning("waits for the daemon's first peer", true);
    assert!(!network.vtysh(1, &["show bgp summary json"]).contains("updateDelayFirstNeighbor"));
    let mut check = network.router(1).command(binary());
    check.args(["check", SESSION, "--bgp-source=127.0.0.3", &network.options(1)[1]]);
    assert_has(
        &String::from_utf8(check.output().unwrap().stdout).unwrap(),
        &["while lfa is stopped"],
    );
}

#[test]
fn while_frr_restarts_its_kernel_routes_and_lfa_s_backups_stay_until_the_peers_are_back() {
    let mut network = network(Igp::FrrOspf);
    start_peers(&mut network);
    network.start_daemon(1, "zebra", "");
    start_bgpd(&mut network, 1, "");
    let router = listen(&network, &["--stale-after=1s"]);
    wait_until_protected(&router);
    let assert_all_stays = |network: &Network| {
        thread::sleep(Duration::from_secs(3));
        assert_eq!(kernel_routes(network), 2);
        let status = router.status();
        assert_eq!([&status["bgp"]["paths"], &status["prefixes"]["protected"]], [4, 2], "{status}");
    };
    [2, 3].into_iter().for_each(|peer| network.signal(peer, "bird", Signal::STOP));
    network.signal(1, "bgpd", Signal::KILL);
    assert_all_stays(&network);
    start_bgpd(&mut network, 1, "");
    router.wait_for_warning("waits for the daemon's first peer", true);
    assert_all_stays(&network);
    [2, 3].into_iter().for_each(|peer| network.signal(peer, "bird", Signal::CONT));
    wait_until_protected(&router);
    eventually("FRR has both End-of-RIB markers", || {
        let all: Value =
            serde_json::from_str(&network.vtysh(1, &["show bgp neighbors json"])).unwrap();
        let received = &all["127.0.0.2"]["gracefulRestartInfo"]["endOfRibRecv"];
        received["ipv4Unicast"] == true && received["ipv6Unicast"] == true
    });
}

/// Starts a router's FRR, with a BFD session on link 1.
fn start_frr_with_bfd(network: &mut Network, router: usize, settings: &str) {
    network.start_daemon(router, "zebra", "");
    network.start_daemon(router, "bfdd", BFDD);
    let neighbor = format!("neighbor 10.1.1.{}", 3 - router);
    start_bgpd(
        network,
        router,
        &format!("{neighbor} bfd\n{neighbor} bfd profile slow\n{settings}"),
    );
}

/// `lfa` on router 1, once it has a session of this owner's with peer 2 and knows the peer.
fn protect(network: &Network, owner: &str, options: &[&str]) -> Router {
    let router = listen(network, options);
    router.wait_for_route(ADDRESSES[0], "l1>l2");
    wait_for_sessions(&router, "10.1.1.2", owner, 1, 1000);
    thread::sleep(Duration::from_millis(1500));
    router
}

/// Kills these daemons of a router, whose kernel forwards on.
fn assert_traffic_stays(
    network: &Network,
    router: &Router,
    neighbor: &str,
    (victim, daemons): (usize, &[&str]),
) {
    let probe = Probe::new(network, &[2, 3]);
    let failovers = router.status()["failovers"].clone();
    daemons.iter().for_each(|daemon| network.signal(victim, daemon, Signal::KILL));
    eventually("BFD is down", || {
        router.adjacency(neighbor)["bfd"]
            .as_array()
            .unwrap()
            .iter()
            .all(|session| session["up"] == false)
    });
    thread::sleep(Duration::from_millis(500));
    assert_eq!(router.status()["failovers"], failovers);
    probe.wait_for(&ADDRESSES[..1], 2);
}

#[test]
fn traffic_stays_with_a_restarting_peer_beside_frr_that_checks_for_a_control_plane_failure() {
    // Without bgpd's end, only the C bit tells that FRR keeps the routes.
    for daemons in [&["bgpd", "bfdd"][..], &["bfdd"]] {
        let mut network = network(Igp::FrrOspf);
        start_bird(&mut network, 3, "");
        start_frr_with_bfd(&mut network, 2, "");
        start_frr_with_bfd(&mut network, 1, "neighbor 10.1.1.2 bfd check-control-plane-failure");
        assert_traffic_stays(&network, &protect(&network, "daemon", &[]), "10.1.1.2", (2, daemons));
    }
}

fn birds(settings: &str) -> Network {
    let mut network = network(Igp::BirdOspf);
    start_bird(&mut network, 3, "");
    start_bird(&mut network, 2, "graceful restart on; bfd graceful;");
    start_bird(&mut network, 1, settings);
    network
}

#[test]
fn traffic_stays_with_a_restarting_peer_beside_bird_with_bfd_graceful() {
    let network = birds("bfd graceful;");
    assert_traffic_stays(&network, &protect(&network, "daemon", &[]), "10.1.1.2", (2, &["bird"]));
}

#[test]
fn traffic_stays_with_a_restarting_peer_of_bird_s_when_the_bfd_session_is_lfa_s_own() {
    let network = birds("");
    assert_traffic_stays(&network, &protect(&network, "lfa", &TIMING), "10.1.1.2", (2, &["bird"]));
}

#[test]
fn traffic_stays_when_bird_itself_restarts_and_its_peer_reports_bfd_down() {
    let network = birds("graceful restart on; bfd graceful;");
    assert_traffic_stays(&network, &protect(&network, "daemon", &[]), "10.1.1.2", (1, &["bird"]));
}

#[test]
fn a_silent_failure_of_a_peer_that_could_restart_moves_the_traffic_while_frr_s_bgpd_hangs() {
    let mut network = network(Igp::FrrOspf);
    start_bird(&mut network, 3, "");
    start_bird(&mut network, 2, "graceful restart on; bfd on;");
    start_frr_with_bfd(&mut network, 1, "");
    let (router, probe) = (protect(&network, "daemon", &[]), Probe::new(&network, &[2, 3]));
    network.signal(1, "bgpd", Signal::STOP);
    silence(network.router(2), Some("output"));
    probe.wait_for(&ADDRESSES[..1], 3);
    assert_has(&router.adjacency("10.1.1.2")["reason"].to_string(), &["BFD"]);
    network.signal(1, "bgpd", Signal::CONT);
}

#[test]
fn traffic_stays_with_an_ospf_neighbor_that_frr_or_bird_helps_through_a_restart() {
    for igp in [Igp::FrrOspf, Igp::BirdOspf] {
        let mut network = Network::new(igp, &Network::ring(3));
        for daemon in network.daemons() {
            let helper = match *daemon {
                "ospfd" => "capability opaque\ngraceful-restart helper enable",
                "ospf6d" => "graceful-restart helper enable",
                _ => "",
            };
            network.start_daemon(1, daemon, helper);
        }
        network.start_daemon(3, "bird", "");
        network.start_edited(2, "bird", "graceful restart on;", |config| {
            config.replace("type ptp;", "type ptp; bfd on;") + BIRD_BFD
        });
        let router = network.protect(1, &TIMING);
        router.wait_for_route("10.9.0.2", "l1>l3");
        wait_for_sessions(&router, "10.9.0.2", "lfa", 2, 1000);
        router.wait_until_calm();
        network.services.birdc(network.router(2), "graceful restart");
        eventually("BFD is down", || {
            let status = router.status();
            let all = status["adjacencies"].as_array().unwrap().iter();
            let mut sessions =
                all.filter(|it| it["link"] == "l1").flat_map(|it| it["bfd"].as_array().unwrap());
            sessions.all(|session| session["up"] == false)
        });
        thread::sleep(Duration::from_millis(500));
        assert_eq!(router.status()["failovers"], Value::Array(Vec::new()), "{igp:?}");
    }
}
