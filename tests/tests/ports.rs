//! Ports that are no plain veth: shared, unnumbered, bridged, tagged or lossy.

use lfa_tests::{
    STATEFUL_FIREWALL, assert_has, bfd, eventually,
    frames::{Packet, tagged},
    kernel_path::cut_unnoticed,
    lfa::{Files, Router, binary, fail, scrape},
    namespace::{Namespace, succeed},
    network::{Igp, Network},
    rig::{Rig, V4, V6},
    services::Services,
};

/// N1 and N2 are on macvlans of one veth, and N3 has a port of its own.
fn shared_port(switch: &Namespace, metrics: &[u32]) -> Rig {
    Rig::of_any_kind(metrics, |rig, port| {
        if port == 1 {
            rig.router.sh(&format!(
                "ip link add trunk up type veth peer name trunk netns {}",
                switch.name
            ));
            switch.sh("ip link set trunk up");
        }
        if !(1..=2).contains(&port) {
            return rig.veth(port, &format!("p{port}"), "eth0");
        }
        rig.router.sh(&format!("ip link add link trunk name p{port} type macvlan"));
        switch.sh(&format!(
            "ip link add link trunk name eth0 netns {} type macvlan",
            rig.peers[port].name
        ));
    })
}

#[test]
fn the_backup_is_on_another_physical_port_than_the_primary_if_there_is_one() {
    let switch = Namespace::default();
    let rig = shared_port(&switch, &[10, 12, 14]);
    let router = rig.start(&["--tie-breakers=metric"]);
    router.wait_for_route(V4, "S-N1>S-N3");
    switch.sh("ip link set trunk down");
    rig.wait_for_path(0, 3, None);
}

#[test]
fn an_alternate_on_the_same_port_is_kept_for_want_of_another_and_counts_as_open() {
    let switch = Namespace::default();
    let rig = shared_port(&switch, &[10, 12]);
    let router = rig.start(&[]);
    let status = router.status();
    assert_eq!(status["open_reasons"]["its backup leaves by the same port"], 2);
    rig.router.sh("ip link set p1 down");
    rig.wait_for_path(0, 2, None);
}

/// The link to 3 is a VXLAN over the one to 2, where the IGP sees two unrelated links.
#[test]
fn beside_a_live_igp_a_tunnel_over_the_primary_s_port_is_no_backup() {
    let mut network = Network::new(
        Igp::BirdOspf,
        &[(&[1, 2], 10, 0), (&[1, 3], 10, 0), (&[3, 2], 10, 0), (&[1, 4], 15, 0), (&[4, 2], 10, 0)],
    );
    network.router(1).sh("ip link delete l2; ip route add 10.1.3.3 via 10.1.1.2");
    network.router(3).sh("ip route add 10.1.1.1 via 10.1.3.2");
    for (router, local, remote) in [(1, "10.1.1.1", "10.1.3.3"), (3, "10.1.3.3", "10.1.1.1")] {
        network.router(router).sh(&format!(
            "ip link add l2 up type vxlan id 7 local {local} remote {remote} dstport 4789
             ip address add 10.1.2.{router}/24 dev l2"
        ));
    }
    network.start(|_, _| "");
    let router = network.protect(1, &[]);
    router.wait_for_route("10.9.0.3", "l2>l4");
    router.wait_for_route("10.9.0.2", "l1>l4");
}

fn unnumbered(neighbor: impl Fn(usize) -> String) -> Files {
    let link = |port: usize| {
        format!(
            "[[link]]\nends = ['S', 'N{port}']\nmetric = {port}0\ninterfaces = {{ S = 'p{port}' }}\n{}\n[[link]]\nends = ['N{port}', 'D']\n",
            neighbor(port)
        )
    };
    let prefixes = ["192.0.2.0/24", "2001:db8:d::/48"]
        .map(|it| format!("[[prefix]]\nprefix = '{it}'\nfrom = {{ D = 0 }}\n"));
    let files = Files::default();
    files.write("topology.toml", link(1) + &link(2) + &prefixes.concat());
    files
}

#[test]
fn a_file_names_the_interfaces_of_unnumbered_and_link_local_links() {
    let on_link: [&dyn Fn(usize) -> String; 3] = [
        &|port| format!("addresses = {{ S = ['fe80::1/64'], N{port} = ['fe80::2/64'] }}"),
        &|port| {
            format!(
                "addresses = {{ S = ['10.9.0.9/32'], N{port} = ['10.9.0.{port}/32', 'fe80::2/64'] }}"
            )
        },
        &|port| {
            format!("[[router]]\nname = 'N{port}'\naddresses = ['10.9.0.{port}', 'fd09::{port}']")
        },
    ];
    for addresses in on_link {
        let rig = Rig::new(&[10, 20]);
        for port in [1, 2] {
            rig.router.sh(&format!(
                "ip address flush dev p{port}; ip address add fe80::1/64 dev p{port}; ip address add 10.9.0.9/32 dev p{port}"
            ));
            rig.peers[port].sh(&format!(
                "for own in fe80::2/64 10.9.0.{port}/32 fd09::{port}/128; do ip address add $own dev eth0; done"
            ));
        }
        let router = rig.start_with(unnumbered(addresses), &[]);
        assert_eq!(router.status()["prefixes"]["protected"], 2);
        rig.wait_for_path(0, 1, Some((&router, "primary")));
        rig.cut(1);
        rig.wait_for_path(0, 2, Some((&router, "backup")));
        eventually("the kernel has the repair", || {
            rig.router.sh(&format!("ip route get {V4}")).contains("dev p2")
        });
    }
}

#[test]
fn an_interface_that_a_file_names_wrongly_is_refused_with_the_place() {
    let rig = Rig::new(&[10, 20]);
    for (table, cause) in [
        ("S = 'p7'", "link `S-N1` is on p7, and there is no such interface"),
        ("S = 'eth0:1'", "cannot be an interface"),
        ("D = 'p1'", "`D` is not on this link"),
    ] {
        let files = Files::default();
        files.write(
            "topology.toml",
            rig.topology().replacen("metric = 10", &format!("interfaces = {{ {table} }}"), 1),
        );
        let message = fail(&mut rig.run_command(&files, &["--state", &files.path("state")]), 2);
        assert_has(&message, &["topology.toml:", cause]);
    }
}

/// Each port is a bridge.
fn bridged() -> Rig {
    Rig::of_any_kind(&[10, 20], |rig, port| {
        rig.veth(port, &format!("member{port}"), "eth0");
        rig.router.sh(&format!(
            "ip link add p{port} type bridge; ip link set member{port} master p{port} up"
        ));
    })
}

#[test]
fn bridges_are_primaries_and_backups_on_the_kernel_s_path_from_the_first_packet() {
    for (is_filtered, firewall) in [(0, "true"), (1, "true"), (1, STATEFUL_FIREWALL)] {
        let rig = bridged();
        rig.route_by_objects();
        // The settings exist wherever br_netfilter does.
        rig.router.sh(&format!(
            "{firewall}
             for file in $(ls /proc/sys/net/bridge/*-ip*tables); do echo {is_filtered} > $file; done"
        ));
        let router = rig.start_with_backups(&["--interface=p0", "--xdp-mode=native"]);
        eventually("both are protected", || router.status()["prefixes"]["protected"] == 2);
        assert_eq!(router.modes(), "p0 none, p1 none, p2 none");
        assert_eq!(rig.route(&Packet::to(V4)), 1);
        cut_unnoticed(&rig, &router);
        assert_eq!([V4, V6].map(|to| rig.route(&Packet::to(to))), [2, 2]);
    }
}

#[test]
fn bfd_runs_on_a_port_that_has_no_xdp() {
    let (rig, mut services) = (bridged(), Services::default());
    bfd::start_daemon(&mut services, (&rig.peers[1], "eth0"), "bird", &["10.0.1.1"], [200, 200]);
    let router = rig.start(&bfd::TIMING);
    bfd::wait_for_sessions(&router, "N1", "lfa", 1, 1000);
    bfd::silence(&rig.peers[1], Some("output"));
    router.wait_for("N1", false);
    rig.wait_for_path(0, 2, None);
}

/// A bridge takes a frame's tag off, and a veth then passes it on beside the frame.
#[test]
fn a_tag_that_xdp_cannot_see_lets_no_frame_of_its_vlan_be_routed() {
    for (kind, options) in [
        ("veth", &["--xdp-mode=native"][..]),
        ("veth", &["--xdp-mode=native", "--detector=poll"]),
        ("veth", &["--xdp-mode=generic"]),
        ("veth", &["--detector=poll"]),
        ("macvlan", &[]),
    ] {
        let switch = Namespace::default();
        let rig = Rig::of_any_kind(&[10, 20], |rig, port| {
            if port != 0 {
                return rig.veth(port, &format!("p{port}"), "eth0");
            }
            let near = if kind == "veth" { "p0" } else { "under" };
            switch.sh(&format!(
                "ip link add lan up type bridge
                 ip link add left up master lan type veth peer name eth0 netns {}
                 ip link add right up master lan type veth peer name {near} netns {}; ethtool -K right gro on",
                rig.peers[0].name, rig.router.name
            ));
            if kind == "macvlan" {
                rig.router.sh("ip link set under up; ip link add p0 link under type macvlan");
            }
        });
        let router = rig.start(options);
        rig.wait_for_path(0, 1, (kind == "veth").then_some((&router, "primary")));
        for packet in [V4, V6].map(Packet::to) {
            rig.wires[0].send(&tagged(packet.arriving(0), 99));
            // This one comes later, and has only a priority.
            let next = Packet::to(V4);
            rig.wires[0].send(&tagged(next.arriving(0), 0));
            let mut arrived = Vec::new();
            eventually("the later frame is routed", || {
                arrived.extend(rig.wires[1].drain());
                arrived.iter().any(|frame| frame.ends_with(&next.payload))
            });
            assert!(
                !arrived.iter().any(|frame| frame.ends_with(&packet.payload)),
                "{kind} {options:?}"
            );
        }
    }
}

#[test]
fn a_start_that_cannot_succeed_leaves_every_port_alone_and_check_foresees_it() {
    let (rig, files) = (Rig::new(&[10, 20]), Files::default());
    rig.router.sh("ip link add far up type vxlan id 7 dstport 4789");
    files.write("topology.toml", rig.topology());
    let config = files.write(
        "lfa.toml",
        "topology = 'topology.toml'\nroot = 'S'\ninterface = ['p0', 'far']\nxdp_mode = 'native'",
    );
    // After a predecessor, a start that fails clears nothing away, so an attachment would show.
    let mut first = rig.router.command(binary());
    first.args(["run", &files.path("topology.toml"), "--root=S"]);
    let mut router = Router::start(first, Files::default());
    router.kill();
    let mut run = rig.router.command(binary());
    run.args(["run", "--config", &config, "--state", &router.files.path("state")]);
    assert_has(&fail(&mut run, 1), &["cannot attach native XDP to far"]);
    assert_eq!(rig.router.xdp_program("p0"), None);
    let check = rig.router.command(binary()).args(["check", "--config", &config]).output().unwrap();
    assert_eq!(check.status.code(), Some(1));
    assert_has(
        &String::from_utf8_lossy(&check.stdout),
        &["error    far: cannot attach native XDP"],
    );
}

#[test]
fn a_port_that_drops_every_redirected_frame_is_counted_and_left_to_the_kernel() {
    let rig = Rig::new(&[10, 20]);
    rig.peers[1].sh("ip link set eth0 mtu 1280");
    let router = rig.start(&["--metrics=127.0.0.1:9586"]);
    let mut sent = 0;
    eventually("the port is given up", || {
        rig.wires[0].send(&Packet::to(V4).sized(1500).arriving(0));
        sent += 1;
        router.status()["kernel_path"]
            .to_string()
            .contains("to p1: its driver has dropped every frame")
    });
    let lost = router.packets("primary");
    assert!((1..=sent).contains(&lost));
    eventually("each is counted", || router.status()["ports"][1]["redirect_errors"] == lost);
    assert_has(
        &scrape(&rig.router, "127.0.0.1:9586"),
        &[&format!("lfa_redirect_errors_total{{interface=\"p1\"}} {lost}")],
    );
    assert_eq!((rig.route(&Packet::to(V4)), router.packets("primary")), (1, lost));
    succeed(&mut router.command("reload"));
    rig.wait_for_path(0, 1, Some((&router, "primary")));
}
