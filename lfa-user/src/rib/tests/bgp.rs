//! BGP's routes. D is the exit 192.0.0.1, behind p1 with the alternate p3. A peer is on each port.

use super::*;
use crate::model::{BgpPath, BgpPeers, Port};

const REMOTE: [u8; 4] = [192, 0, 0, 1];

fn external(port: u32, tier: u16) -> BgpPath {
    BgpPath { next_hop: gateway(port).address, tier, is_internal: false, neighbor_as: port }
}

fn internal(port: u32, tier: u16) -> BgpPath {
    BgpPath { is_internal: true, ..external(port, tier) }
}

fn remote(tier: u16) -> BgpPath {
    BgpPath { next_hop: REMOTE.into(), tier, is_internal: true, neighbor_as: 9 }
}

fn paths_of(network: IpNet, all: &[BgpPath]) -> Update {
    Update::Paths(vec![(network, (!all.is_empty()).then(|| Arc::new(all.into())))])
}

fn paths(index: u8, all: &[BgpPath]) -> Update {
    paths_of(network(index), all)
}

fn peers(speakers: &[u32]) -> BgpPeers {
    BgpPeers {
        next_hops: PORTS.map(|port| gateway(port).address).chain([REMOTE.into()]).collect(),
        speakers: [speakers.iter().map(|&port| gateway(port).address).collect(), [].into()],
        ..BgpPeers::default()
    }
}

fn fixed(network: IpNet, forwarding: Forwarding) -> Update {
    let route = kernel_route(Target::Fixed(forwarding), Protocol::Other, Precedence::Yields);
    Update::Routes(Origin::Kernel, vec![(network, Some(route))])
}

/// Prefix 1 goes by p1, and group `n` is by port `n`.
fn edge(speakers: &[u32], more: impl IntoIterator<Item = Update>) -> World {
    let ports =
        PORTS.map(|port| (gateway(port).link, Port { ifindex: port, physical: vec![port] }));
    let connected = PORTS.flat_map(|port| {
        let subnet = IpNet::new_assert(gateway(port).address, 24).trunc();
        [fixed(subnet, Forwarding::Interface(port)), group(port.into(), &[port])]
    });
    let rest = [Update::Ports(ports.collect()), Update::Peers(peers(speakers)), route(1, Some(1))];
    World::new(BESIDE_A_DAEMON, connected.chain(rest).chain(more))
}

/// As the kernel does it with nexthop objects.
fn cut_first(world: &mut World) {
    world.machine.set_carrier(1, false);
    world.step([group(1, &[]), route(1, None)]);
}

#[test]
fn the_backup_is_the_best_other_path_whose_router_does_not_prefer_this_one() {
    for (all, links) in [
        (vec![external(1, 0), external(3, 1), external(2, 2)], "p1>p3"),
        (vec![external(1, 0), internal(3, 0), external(2, 1)], "p1>p3"),
        (vec![external(1, 0), internal(3, 1), external(2, 2)], "p1>p2"),
        (vec![external(1, 0), internal(3, 1)], "p1>-"),
        (vec![external(2, 0)], "p1>p2"),
    ] {
        assert_eq!(edge(&[], [paths(1, &all)]).links(1), links, "{all:?}");
    }
}

#[test]
fn a_path_on_the_same_port_or_by_a_silent_gateway_is_passed_over() {
    let mut world = edge(&[], [paths(1, &[external(1, 0), external(2, 1), external(3, 2)])]);
    for (answers, links) in [(false, "p1>p3"), (true, "p1>p2")] {
        world.machine.answer(2, answers);
        world.step([]);
        assert_eq!(world.links(1), links);
    }
    let stacked =
        PORTS.map(|port| (gateway(port).link, Port { ifindex: port, physical: vec![port.max(2)] }));
    world.step([Update::Ports(stacked.collect())]);
    assert_eq!(world.links(1), "p1>p3");
}

#[test]
fn a_prefix_with_one_path_follows_a_covering_route_only_to_a_peer_that_would_not_send_it_back() {
    let [near, far]: [IpNet; 2] =
        ["192.0.0.0/20", "192.0.0.0/16"].map(|text| text.parse().unwrap());
    let by = |network: IpNet, port: u32, all: &[BgpPath]| {
        let route =
            kernel_route(Target::Group(GroupId(port.into())), Protocol::Bgp, Precedence::Yields);
        vec![Update::Routes(Origin::Kernel, vec![(network, Some(route))]), paths_of(network, all)]
    };
    let announcing = |set: Option<&[IpNet]>| {
        let mut peers = peers(&[3]);
        peers.announced[0]
            .insert(gateway(2).address, set.map(|set| Arc::new(set.iter().copied().collect())));
        vec![Update::Peers(peers)]
    };
    let mut world = edge(&[3], [paths(1, &[external(1, 0)])]);
    for (step, (updates, links)) in [
        (vec![], "p1>-"),
        (by(far, 2, &[external(2, 0)]), "p1>p2"),
        (by(near, 1, &[external(1, 0)]), "p1>p2"),
        (by(near, 3, &[internal(3, 0)]), "p1>-"),
        (vec![fixed(near, Forwarding::Ignored)], "p1>-"),
        (by(near, 1, &[external(1, 0), external(2, 1)]), "p1>p2"),
        (announcing(Some(&[network(1)])), "p1>-"),
        (announcing(Some(&[network(2)])), "p1>p2"),
        (announcing(None), "p1>-"),
    ]
    .into_iter()
    .enumerate()
    {
        world.step(updates);
        world.wait(SECOND);
        assert_eq!(world.links(1), links, "step {step}");
    }
    world.step(announcing(Some(&[])));
    for (answers, links) in [(false, "p1>-"), (true, "p1>p2")] {
        world.machine.answer(2, answers);
        world.step((!answers).then(|| paths(1, &[external(1, 0)])));
        world.wait(SECOND);
        assert_eq!(world.links(1), links);
    }
}

#[test]
fn an_alternate_serves_only_if_it_runs_bgp_and_is_safe_for_every_exit_behind_the_gateway() {
    let only_remote = |speakers: &[u32], declared: &[&str]| BgpPeers {
        next_hops: [REMOTE.into()].into(),
        declared: declared.iter().map(|name| name.to_string()).collect(),
        ..peers(speakers)
    };
    let mut world = edge(&[], [plan(true, 50)]);
    for (peers, links) in [
        (only_remote(&[], &[]), "p1>-"),
        (only_remote(&[2], &[]), "p1>-"),
        (only_remote(&[3], &[]), "p1>p3"),
        (only_remote(&[], &["N3"]), "p1>p3"),
        (only_remote(&[], &["*"]), "p1>p3"),
    ] {
        world.step([Update::Peers(peers)]);
        assert_eq!(world.links(1), links);
    }
    let protects_node =
        |world: &World| world.legs(1).unwrap()[0].backup.as_ref().unwrap().protects_node;
    assert!(protects_node(&world));
    world.step([Update::Peers(peers(&[3]))]);
    assert!(!protects_node(&world), "the neighbour itself may be the exit");
    world.step([paths(1, &[remote(0)])]);
    assert!(protects_node(&world));
}

#[test]
fn a_repair_lasts_until_the_daemon_replaces_or_withdraws_the_route_and_no_longer_than_the_limit() {
    type Ending = fn(&mut World);
    let endings: [(Ending, &str); 4] = [
        (|world| _ = world.step([route(1, Some(3))]), "p3>p2"),
        (|world| _ = world.step([paths(1, &[])]), ""),
        (|world| world.wait(SECOND), ""),
        (
            |world| {
                world.machine.set_carrier(2, false);
                world.step([]);
            },
            "",
        ),
    ];
    for (end, links) in endings {
        let mut world = edge(&[], [paths(1, &[external(1, 0), external(2, 1)])]);
        cut_first(&mut world);
        world.step([paths(1, &[external(2, 0)])]);
        world.wait(LIMIT - SECOND);
        assert_eq!(world.links(1), "p1>p2");
        end(&mut world);
        assert_eq!(world.links(1), links);
    }
}

#[test]
fn the_end_of_the_session_is_no_withdrawal_and_a_returning_link_waits_for_its_routes() {
    let mut world = edge(&[], [paths(1, &[external(1, 0), external(2, 1)])]);
    cut_first(&mut world);
    world.step([Update::AllPaths(None)]);
    assert_eq!(world.links(1), "p1>p2");
    world.machine.set_carrier(1, true);
    world.wait(HOLD_DOWN);
    assert_eq!(world.links(1), "p2>p1");
}

#[test]
fn without_a_session_a_route_that_someone_removes_is_kept_only_for_the_hold_down() {
    let mut world = edge(&[], [backups(), route(2, Some(1))]);
    world.machine.set_carrier(1, false);
    world.step([Update::Retracted(vec![network(1)]), route(1, None), route(2, None)]);
    world.wait(HOLD_DOWN - SECOND);
    assert_eq!([1, 2].map(|index| world.links(index)), ["p1>p3"; 2]);
    world.wait(SECOND);
    assert_eq!([1, 2].map(|index| world.links(index)), ["", "p1>p3"]);
}

#[test]
fn after_the_delay_an_inherited_repair_follows_the_igp_until_the_daemon_has_caught_up() {
    let mut world = edge(&[2, 3], [plan(true, 50), paths(1, &[remote(0)])]);
    cut_first(&mut world);
    world.step([plan(false, 50)]);
    world.wait(DELAY - SECOND);
    assert_eq!(world.links(1), "p1>p3");
    world.wait(LIMIT - DELAY);
    assert_eq!(world.links(1), "p2>p3");
    world.wait(SECOND);
    assert_eq!(world.links(1), "");
}

#[test]
fn a_route_by_another_exit_does_not_wait_for_the_delay_and_one_by_the_same_does() {
    for (remote_metric, links) in [(50, "p1>p3"), (500, "p2>-")] {
        let mut world = edge(&[3], [plan(true, remote_metric)]);
        cut_first(&mut world);
        world.step([plan(false, remote_metric), route(1, Some(2))]);
        assert_eq!(world.links(1), links);
    }
}

#[test]
fn when_the_igp_loses_an_exit_one_write_moves_its_prefixes_whatever_the_session_says_first() {
    let all = (1..100)
        .flat_map(|index| [route(index, Some(1)), paths(index, &[remote(0), external(2, 1)])]);
    let mut world = edge(&[], [plan(true, 50), route(0, Some(1))].into_iter().chain(all));
    let mut without = Arc::into_inner(tables(true, 50).instance).unwrap();
    without.prefixes.clear();
    world.step([paths(7, &[external(2, 0)])]);
    assert_eq!([1, 7].map(|index| world.links(index)), ["p1>p2"; 2]);
    let before = world.routes.clone();
    world.step([Update::Instance(INSTANCE.to_owned(), Some(Arc::new(without)))]);
    assert_eq!([1, 7, 99].map(|index| world.links(index)), ["p2>-"; 3]);
    assert!((1..100).all(|index| world.routes[&network(index)] == before[&network(index)]));
    world.step([plan(true, 50)]);
    assert_eq!(world.links(1), "p1>p2");
}

#[test]
fn past_a_router_that_runs_no_bgp_the_packet_is_tunnelled_to_the_exit() {
    let router = |name: &str, keys: &str| format!("[[router]]\nname = \"{name}\"\n{keys}\n");
    let labels =
        router("S", "srgb = [16000, 16999]\nsid = 1") + &router("N3", "srgb = [23000, 23999]");
    let sids = router("S", "end = \"fc00:1::1\"") + &router("D", "decap = \"fc00:d::6\"");
    for (more, speakers, expected) in [
        (
            labels.clone() + &router("D", "srgb = [16000, 16999]\nsid = 9"),
            &[][..],
            "Some(Labels { labels: [23009] })",
        ),
        (sids.clone(), &[], "Some(Sids { source: fc00:1::1, sids: [fc00:d::6] })"),
        (sids, &[3], "None"),
    ] {
        let plan =
            Update::Instance(INSTANCE.to_owned(), Some(tables_with(true, 50, &more).instance));
        let world = edge(speakers, [plan, paths(1, &[remote(0)])]);
        let backup = world.legs(1).unwrap()[0].backup_hop().unwrap();
        assert_eq!(format!("{:?}", backup.tunnel.as_ref().map(|tunnel| &tunnel.header)), expected);
        assert_eq!((&*backup.gateway.link, backup.is_plain()), ("p3", expected == "None"));
    }
}

#[test]
fn a_distant_border_is_a_backup_only_if_the_neighbour_on_the_way_prefers_it_to_this_router() {
    // Without p1, the way to D is by N2, which is 1 from S and 50 from D. With it, N1 is 10 from each.
    for (has_first_link, speaker) in [(true, 1), (false, 2)] {
        let routes = [route(1, Some(3)), paths(1, &[external(3, 0), remote(0)])];
        let world = edge(&[speaker], [plan(has_first_link, 50)].into_iter().chain(routes));
        assert_eq!(world.links(1), "p3>-");
    }
    let nearer = "[[link]]\nends = [\"N1\", \"D\"]\nmetric = 9";
    for (speakers, links) in [(&[1][..], "p3>p1"), (&[], "p3>-")] {
        let plan =
            Update::Instance(INSTANCE.to_owned(), Some(tables_with(true, 50, nearer).instance));
        let world =
            edge(speakers, [plan, route(1, Some(3)), paths(1, &[external(3, 0), remote(0)])]);
        assert_eq!(world.links(1), links);
    }
}
