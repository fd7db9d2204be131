//! Several protocols and instances, and routers that lack a family.

use lfa_tests::{
    assert_has,
    export::assert_gives_the_live_plan,
    lfa::{fail, lfa},
    network::{Igp, Link, Network},
};

use crate::{KITE, wait_for_routes};

/// Case 43. In OSPF, 3's way to 2 leads back through 1.
#[test]
fn a_route_has_the_backup_of_the_protocol_that_installed_it() {
    let mut network = Network::new(Igp::Isis, &KITE);
    network.start(|_, _| "");
    for router in 1..=4 {
        network.start_edited(router, "ospfd", "", |config| {
            config + if router == 3 { "interface l3\nip ospf cost 100\n" } else { "" }
        });
    }
    let router = network.protect(1, &[]);
    router.wait_for_route("fd09::2", "l1>l2");
    router.wait_for_route("10.9.0.2", "l1>l4");
    assert_has(&network.router(1).sh("ip route show 10.9.0.2"), &["proto ospf"]);
    network.vtysh(1, &["configure", "router ospf", "distance 200"]);
    router.wait_for_route("10.9.0.2", "l1>l2");
    assert_has(&network.router(1).sh("ip route show 10.9.0.2"), &["proto isis"]);
    // Nothing tells which of them the neighbours follow for a static route.
    network.router(1).sh("ip route add 10.9.0.2 via 10.1.1.2 metric 1");
    router.wait_for_route("10.9.0.2", "l1>-");
}

/// Case 44, for each family. Without it at 5, the way from 3 to 2 leads back through 1.
#[test]
fn in_one_isis_topology_no_backup_relies_on_a_router_without_the_family() {
    let mut links = KITE.to_vec();
    links[2] = (&[3, 5], 5, 0);
    links.push((&[5, 2], 5, 0));
    for (line, lacking, other) in [
        ("ipv6 router isis t", "fd09::2", "10.9.0.2"),
        ("\nip router isis t", "10.9.0.2", "fd09::2"),
    ] {
        let mut network = Network::new(Igp::Isis, &links);
        network.start_each(
            |router, config| if router == 5 { config.replace(line, "") } else { config },
        );
        let router = network.protect(1, &[]);
        router.wait_for_route(other, "l1>l2");
        router.wait_for_route(lacking, "l1>l4");
        router.wait_until_calm();
        assert_gives_the_live_plan(lfa(&["export"]).args(network.options(1)), &router, &[]);
    }
}

#[test]
fn nor_on_a_link_without_it_whether_that_is_the_root_s_or_another() {
    for link in ["l2", "l3"] {
        let mut network = Network::new(Igp::Isis, &KITE);
        let ipv4 = format!("interface {link}\nip router isis t");
        let both = format!("{ipv4}\nipv6 router isis t");
        network.start_each(
            |router, config| if router == 3 { config.replace(&both, &ipv4) } else { config },
        );
        let router = network.protect(1, &[]);
        router.wait_until_calm();
        router.wait_for_route("10.9.0.2", "l1>l2");
        router.wait_for_route("fd09::2", "l1>l4");
        assert_gives_the_live_plan(lfa(&["export"]).args(network.options(1)), &router, &[]);
    }
}

/// Two triangles that meet in router 1.
const BOW_TIE: [Link; 6] = [
    (&[1, 2], 10, 0),
    (&[1, 3], 10, 0),
    (&[3, 2], 10, 0),
    (&[1, 4], 10, 0),
    (&[1, 5], 10, 0),
    (&[5, 4], 10, 0),
];

/// Case 49.
#[test]
fn numbered_ospf_instances_are_found() {
    let mut network = Network::new(Igp::FrrOspf, &BOW_TIE);
    let only = |links: &'static [&str]| {
        move |config: String| {
            let blocks = config.split("interface ").enumerate();
            let kept = blocks
                .filter(|(at, block)| *at == 0 || links.iter().any(|link| block.starts_with(link)));
            kept.map(|(_, block)| block).collect::<Vec<_>>().join("interface ")
        }
    };
    (1..=5).for_each(|router| network.start_daemon(router, "zebra", ""));
    (2..=5).for_each(|router| network.start_daemon(router, "ospfd", ""));
    network.start_edited(1, "ospfd-5", "", only(&["l1", "l2"]));
    network.start_edited(1, "ospfd-7", "", only(&["l4", "l5"]));
    let router = network.protect(1, &[]);
    router.wait_for_route("10.9.0.2", "l1>l2");
    router.wait_for_route("10.9.0.4", "l4>l5");
    assert_has(&fail(&mut router.command("export"), 2), &["ospfd-5 and ospfd-7"]);
    router.wait_until_calm();
    assert_gives_the_live_plan(
        lfa(&["export", "--instance=ospfd-7"]).args(network.options(1)),
        &router,
        &[],
    );
}

#[test]
fn several_isis_instances_each_protect_their_own_routes() {
    let mut network = Network::new(Igp::Isis, &BOW_TIE);
    network.start_each(|router, config| {
        if router != 1 || config.is_empty() {
            return config;
        }
        let second = config[..config.find("hostname").unwrap()].replace("isis t", "isis u");
        let moved = ["l4", "l5"].iter().fold(config, |config, link| {
            let lines =
                |tag| format!("interface {link}\nip router isis {tag}\nipv6 router isis {tag}");
            config.replace(&lines('t'), &lines('u'))
        });
        moved.replacen("hostname", &format!("exit\n{second}hostname"), 1)
    });
    let router = network.protect(1, &[]);
    wait_for_routes(&router, "l1>l2");
    router.wait_for_route("10.9.0.4", "l4>l5");
    router.wait_for_route("fd09::4", "l4>l5");
    router.wait_until_calm();
    assert_gives_the_live_plan(
        lfa(&["export", "--instance=isisd-u"]).args(network.options(1)),
        &router,
        &[],
    );
}

/// Case 49. Link 1 is a LAN, and no route leads by link 4.
#[test]
fn bird_s_ipv4_in_ospfv3_is_protected() {
    let links: [Link; 4] =
        [(&[1, 2, 3], 10, 0), (&[2, 4], 10, 0), (&[3, 4], 30, 0), (&[1, 4], 25, 0)];
    let mut network = Network::new(Igp::BirdOspf, &links);
    network.start_each(|_, config| config.replace("ospf v2", "ospf v3"));
    let router = network.protect(1, &["--hold-down=9m"]);
    wait_for_routes(&router, "l1>l4");
    router.wait_for_route("10.9.0.4", "l1>l4");
    router.wait_until_calm();
    assert_gives_the_live_plan(
        lfa(&["export", "--instance=o2"]).args(network.options(1)),
        &router,
        &[],
    );
    network.signal(1, "bird", rustix::process::Signal::STOP);
    network.router(4).sh("ip route add 10.0.0.0/25 via 10.1.4.1");
    network.router(1).sh("ip link set l1 down");
    network.host.sh("ping -c 1 -w 30 10.9.0.4");
    assert!(router.packets("backup") > 0);
    network.signal(1, "bird", rustix::process::Signal::CONT);
}

/// Both have the same next hops. In the second, 3's way to 2 leads back through 1.
#[test]
fn of_two_bird_instances_the_one_whose_route_is_chosen_gives_the_backup() {
    for (preference, legs) in [(200, "l1>l4"), (100, "l1>l2")] {
        let mut network = Network::new(Igp::BirdOspf, &KITE);
        network.start_each(|_, config| {
            let first = config.lines().find(|line| line.contains("v2 o2")).unwrap();
            let second = (first
                .replace("v2 o2", "v3 p")
                .replace("\"l3\" { type ptp; cost 10;", "\"l3\" { type ptp; cost 100;"))
            .replace("ipv4 {", &format!("ipv4 {{ preference {preference};"));
            config + &second
        });
        let router = network.protect(1, &[]);
        router.wait_for_route("fd09::2", "l1>l2");
        router.wait_until_calm();
        router.wait_for_route("10.9.0.2", legs);
    }
}

/// Case 50 with a plain alternate: 3 reaches 2 only across the LAN.
#[test]
fn on_a_lan_without_a_way_round_the_own_port_is_protected_and_that_is_said() {
    let mut network = Network::new(Igp::FrrOspf, &[(&[1, 2, 3], 10, 0), (&[1, 3], 30, 0)]);
    network.start(|_, _| "");
    let router = network.protect(1, &["--hold-down=9m"]);
    wait_for_routes(&router, "l1>l2");
    let backup = &router.route("10.9.0.2")["primaries"][0]["backup"];
    assert_eq!(backup["protects"], serde_json::json!([]));
    assert_has(&backup["caveats"].to_string(), &["own port"]);
    (1..=3).for_each(|router| network.signal(router, "ospfd", rustix::process::Signal::STOP));
    network.router(2).sh("ip route add 10.0.0.0/25 via 10.1.1.3");
    network.router(3).sh("ip route add 10.0.0.0/25 via 10.1.2.1");
    network.router(1).sh("ip link set l1 down");
    network.host.sh("ping -c 1 -w 30 10.9.0.2");
    assert!(router.packets("backup") > 0);
}
