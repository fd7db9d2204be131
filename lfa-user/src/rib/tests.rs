//! Routes and repairs through failures, on one small network.

mod bgp;
mod world;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use ipnet::IpNet;

use self::world::World;
use super::{Changes, Rib, Timers};
use crate::{
    adjacency::tests::{Machine, PORTS, gateway},
    model::{
        Configured, Destination, Forwarding, GroupId, Leg, ListId, Member, Origin, Precedence,
        Protocol, Repair, Route, Target, Update,
    },
    source::file::{FileInput, INSTANCE, Tables},
};

const SECOND: Duration = Duration::from_secs(1);
const DELAY: Duration = Duration::from_secs(3);
const HOLD_DOWN: Duration = Duration::from_secs(10);
const LIMIT: Duration = Duration::from_secs(60);
const BESIDE_A_DAEMON: Timers =
    Timers { microloop_delay: DELAY, hold_down: Some(HOLD_DOWN), repair_limit: LIMIT };
const FROM_A_FILE: Timers = Timers { microloop_delay: DELAY, hold_down: None, repair_limit: DELAY };

fn network(index: u8) -> IpNet {
    format!("192.0.{index}.0/24").parse().unwrap()
}

/// D has prefix 0, and is the exit for prefixes 1 to 9. By p1 is the primary, and by p3 the
/// alternate. Without p1 the way is by p2, whose neighbour sends it back until it has converged.
fn tables(has_first_link: bool, remote_metric: u32) -> Tables {
    tables_with(has_first_link, remote_metric, "")
}

fn tables_with(has_first_link: bool, remote_metric: u32, more: &str) -> Tables {
    let link = |port: u32, metric: u32| {
        format!(
            "[[link]]\nname = \"p{port}\"\nends = [\"S\", \"N{port}\"]\nmetric = {metric}\naddresses = {{ S = [\"10.0.{port}.1/24\"], N{port} = [\"10.0.{port}.2/24\"] }}\n"
        )
    };
    let far = |port: u32, metric: u32| {
        format!("[[link]]\nends = [\"N{port}\", \"D\"]\nmetric = {metric}\n")
    };
    let exits: Vec<_> = (1..10).map(|index| network(index).to_string()).collect();
    let text = [link(2, 1), link(3, 90), far(1, 10), far(2, remote_metric), far(3, 10)].concat()
        + &if has_first_link { link(1, 10) } else { String::new() }
        + &format!(
            "[[prefix]]\nprefix = \"{}\"\nfrom = {{ D = 0 }}\n[[route]]\nvia = \"D\"\nprefixes = {exits:?}",
            network(0)
        );
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    std::fs::write(&file, text + "\n" + more).unwrap();
    let input =
        FileInput { file: file.path().to_owned(), root: "S".to_owned(), ..FileInput::default() };
    Tables::load(&input, Default::default(), false).unwrap()
}

fn plan(has_first_link: bool, remote_metric: u32) -> Update {
    Update::Instance(INSTANCE.to_owned(), Some(tables(has_first_link, remote_metric).instance))
}

fn group(id: u64, ports: &[u32]) -> Update {
    let members =
        ports.iter().map(|&port| Member { gateway: gateway(port), tunnel: None, weight: 1 });
    Update::Group(GroupId(id), (!ports.is_empty()).then(|| members.collect()))
}

fn kernel_route(target: Target, protocol: Protocol, precedence: Precedence) -> Arc<Route> {
    Arc::new(Route { target, protocol, metric: 0, precedence })
}

/// Prefix 0 is the IGP's, and the others are BGP's.
fn route(index: u8, group: Option<u64>) -> Update {
    let protocol =
        if index == 0 { Protocol::Igp(crate::topology::Igp::Isis) } else { Protocol::Bgp };
    let route =
        group.map(|id| kernel_route(Target::Group(GroupId(id)), protocol, Precedence::Yields));
    Update::Routes(Origin::Kernel, vec![(network(index), route)])
}

fn backups() -> Update {
    let gateways = [(gateway(1), gateway(3)), (gateway(2), gateway(1))].into();
    Update::Backups(Configured { gateways, ..Default::default() })
}

fn beside_a_daemon() -> World {
    let world = World::new(
        BESIDE_A_DAEMON,
        [plan(true, 50), group(1, &[1]), group(2, &[2]), route(0, Some(1))],
    );
    assert_eq!(world.links(0), "p1>p3");
    world
}

#[test]
fn a_repair_outlives_its_route_and_waits_for_the_neighbours_from_when_the_database_shows_the_failure()
 {
    let mut world = beside_a_daemon();
    world.machine.set_carrier(1, false);
    world.step([group(1, &[]), route(0, None)]);
    world.wait(SECOND);
    world.step([plan(false, 50), route(0, Some(2))]);
    world.wait(DELAY - Duration::from_nanos(1));
    assert_eq!(
        (world.links(0).as_str(), world.rib.delaying().map(|link| &**link)),
        ("p1>p3", Some("p1"))
    );
    world.wait(Duration::from_nanos(1));
    assert_eq!((world.links(0).as_str(), world.rib.delaying()), ("p2>p3", None));
}

#[test]
fn the_igp_s_new_way_is_repaired_too_while_it_stands_in_for_a_dead_route() {
    for withdrawal in [None, Some(route(0, None))] {
        let mut world = beside_a_daemon();
        world.machine.set_carrier(1, false);
        world.step([plan(false, 50)]);
        world.wait(HOLD_DOWN);
        assert_eq!(world.links(0), "p2>p3");
        world.machine.set_carrier(2, false);
        world.step(withdrawal);
        assert_eq!(world.links(0), "p2>p3");
    }
}

#[test]
fn another_change_or_a_second_failure_ends_the_delay_at_once() {
    let endings: [fn(&mut World); 2] = [
        |world| _ = world.step([plan(false, 51)]),
        |world| {
            world.machine.set_carrier(3, false);
            world.step([]);
        },
    ];
    for end in endings {
        let mut world = beside_a_daemon();
        world.machine.set_carrier(1, false);
        world.step([plan(false, 50), route(0, Some(2))]);
        assert_eq!(world.links(0), "p1>p3");
        end(&mut world);
        assert_eq!(world.links(0), "p2>p3");
    }
}

#[test]
fn a_new_route_by_the_backup_or_into_a_blackhole_is_followed_at_once() {
    let discard =
        kernel_route(Target::Fixed(Forwarding::Ignored), Protocol::Other, Precedence::Yields);
    for (update, links) in [
        (route(0, Some(3)), "p3>-"),
        (Update::Routes(Origin::Kernel, vec![(network(0), Some(discard))]), ""),
    ] {
        let mut world = beside_a_daemon();
        world.machine.set_carrier(1, false);
        world.step([group(3, &[3]), update]);
        assert_eq!(world.links(0), links);
    }
}

#[test]
fn a_route_that_the_daemon_moves_to_the_alternate_first_still_waits_before_its_next_move() {
    let mut world = beside_a_daemon();
    world.machine.set_carrier(1, false);
    world.step([group(3, &[3]), route(0, Some(3))]);
    world.wait(SECOND);
    world.step([plan(false, 50)]);
    world.step([route(0, Some(2))]);
    world.wait(DELAY - Duration::from_nanos(1));
    assert_eq!(world.links(0), "p3>-");
    world.wait(Duration::from_nanos(1));
    assert_eq!(world.links(0), "p2>p3");
}

#[test]
fn the_hold_down_ends_an_alternate_whether_its_route_stays_or_goes() {
    for (updates, links) in [(vec![], "p1>-"), (vec![route(0, None)], "")] {
        let mut world = beside_a_daemon();
        world.machine.set_carrier(1, false);
        world.step(updates);
        world.wait(HOLD_DOWN - SECOND);
        assert_eq!(world.links(0), "p1>p3");
        world.wait(SECOND);
        assert_eq!(world.links(0), links);
    }
}

#[test]
fn a_dead_route_that_stays_in_the_kernel_takes_the_database_s_new_way_up_to_the_limit() {
    type Ending = fn(&mut World);
    let endings: [(Ending, &str); 3] = [
        (|world| world.wait(LIMIT), "p1>-"),
        (|world| _ = world.step([group(3, &[3]), route(0, Some(3))]), "p3>-"),
        (|world| _ = world.step([route(0, None)]), ""),
    ];
    for (end, links) in endings {
        let mut world = beside_a_daemon();
        world.machine.set_carrier(1, false);
        world.step([plan(false, 50)]);
        world.wait(DELAY);
        assert_eq!(world.links(0), "p1>p3");
        world.wait(HOLD_DOWN * 2);
        assert_eq!(world.links(0), "p2>p3");
        end(&mut world);
        assert_eq!(world.links(0), links);
    }
}

#[test]
fn a_link_that_fails_while_it_is_damped_keeps_its_repair_too() {
    let mut world = World::new(BESIDE_A_DAEMON, [backups(), group(1, &[1]), route(1, Some(1))]);
    for carrier in [false, true, false] {
        world.machine.set_carrier(1, carrier);
        world.wait(SECOND);
    }
    world.step([group(1, &[]), route(1, None)]);
    assert_eq!(world.links(1), "p1>p3");
}

#[test]
fn a_file_that_drops_a_link_waits_by_the_same_delay_and_moves_its_exits_in_place() {
    let mut world = World::new(FROM_A_FILE, tables(true, 50).updates());
    world.machine.set_carrier(1, false);
    world.wait(HOLD_DOWN * 2);
    assert_eq!(world.step(tables(false, 50).updates()).1, 1, "only the plan's own prefix moves");
    world.wait(DELAY - SECOND);
    assert_eq!([0, 5].map(|index| world.links(index)), ["p1>p3"; 2]);
    world.machine.now += SECOND;
    assert_eq!(world.step([]), (2, 0));
    assert_eq!([0, 5].map(|index| world.links(index)), ["p2>p3"; 2]);
    assert!(world.machine.adjacencies.link("p1").is_none());
}

#[test]
fn a_kernel_route_beats_one_of_the_file_s_only_as_its_precedence_says() {
    let mut world = World::new(FROM_A_FILE, tables(true, 50).updates());
    let own = world.routes[&network(5)];
    let list = own.list().unwrap();
    for (precedence, expected) in [
        (Precedence::Outranks, Forwarding::Outranked(list)),
        (Precedence::Displaces, Forwarding::Interface(2)),
        (Precedence::Yields, own),
    ] {
        let rival =
            kernel_route(Target::Fixed(Forwarding::Interface(2)), Protocol::Other, precedence);
        world.step([Update::Routes(Origin::Kernel, vec![(network(5), Some(rival))])]);
        assert_eq!(
            (world.routes[&network(5)], world.rib.outranked.is_empty()),
            (expected, expected == own)
        );
    }
}

#[test]
fn the_work_follows_what_changed_and_not_the_size_of_the_table() {
    let routes = (1..=255).map(|index| route(index, Some(1)));
    let mut world =
        World::new(BESIDE_A_DAEMON, [backups(), group(1, &[1])].into_iter().chain(routes));
    assert_eq!(world.step([group(1, &[2])]), (1, 0));
    assert_eq!(world.step([route(7, None)]), (0, 1));
    world.machine.set_carrier(2, false);
    assert_eq!(world.step([]), (1, 0), "only the list that is now held");
}

/// Returns a check of one seeded sequence of events.
fn sequence_check() -> impl Fn(u64) {
    let plans = [(true, 50), (false, 50), (true, 5)]
        .map(|(has_link, metric)| tables(has_link, metric).instance);
    let count = plans.len();
    let plan = move |at: usize| Update::Instance(INSTANCE.to_owned(), plans.get(at).cloned());
    move |seed| {
        let (mut world, mut rng) =
            (World::new(BESIDE_A_DAEMON, [backups()]), fastrand::Rng::with_seed(seed));
        let (mut groups, mut routes, mut latest): ([Vec<u32>; 4], [Option<u64>; 8], usize) =
            (Default::default(), [None; 8], count);
        for step in 0..120 {
            let port = rng.u32(PORTS);
            match rng.u8(..10) {
                0 => {
                    // The kernel withdraws every route by the link, along with telling of the failure.
                    let is_up = |world: &World, port| {
                        !world.machine.adjacencies.state(&gateway(port)).is_down()
                    };
                    let repairs = |leg: &Leg| {
                        leg.primary.gateway == gateway(port) && { PORTS }.any(|other| {
                            other != port
                                && leg.backup_hop().is_some_and(|hop| hop.gateway == gateway(other))
                                && is_up(&world, other)
                        })
                    };
                    let repaired: Vec<_> = (0..8)
                        .filter(|&index| {
                            is_up(&world, port)
                                && world.legs(index).unwrap_or_default().iter().any(repairs)
                        })
                        .collect();
                    let before: Vec<_> = repaired.iter().map(|&index| world.links(index)).collect();
                    world.machine.set_carrier(port, false);
                    repaired.iter().for_each(|&index| routes[usize::from(index)] = None);
                    world.step(repaired.iter().map(|&index| route(index, None)));
                    assert_eq!(
                        repaired.iter().map(|&index| world.links(index)).collect::<Vec<_>>(),
                        before,
                        "seed {seed}, step {step}"
                    );
                }
                1 | 2 => world.machine.set_carrier(port, true),
                3 => world.machine.set_bfd(port, rng.u8(..4) > 0),
                4 => {
                    let id = rng.usize(..4);
                    groups[id] = PORTS.filter(|_| rng.bool()).collect();
                    world.step([group(id as u64, &groups[id])]);
                }
                5 => {
                    latest = rng.usize(..=count);
                    world.step([plan(latest)]);
                }
                6 => world.wait(Duration::from_millis(rng.u64(..6000))),
                _ => {
                    let index = rng.u8(..8);
                    routes[usize::from(index)] = (rng.u8(..5) > 0).then(|| rng.u64(..4));
                    world.step([route(index, routes[usize::from(index)])]);
                }
            }
            world.wait(Duration::ZERO);
        }
        for port in PORTS {
            world.machine.set_carrier(port, true);
            world.machine.set_bfd(port, true);
        }
        world.wait(HOLD_DOWN * 10);
        let outcome = (0..)
            .zip(&groups)
            .map(|(id, ports)| group(id, ports))
            .chain((0..).zip(routes).map(|(index, id)| route(index, id)));
        let twin = World::new(BESIDE_A_DAEMON, outcome.chain([backups(), plan(latest)]));
        assert!((0..8).all(|index| world.legs(index) == twin.legs(index)), "seed {seed}");
        assert_eq!(
            (world.lists.len(), world.rib.needs(), world.rib.deadline()),
            (twin.lists.len(), twin.rib.needs(), None),
            "seed {seed}"
        );
    }
}

#[test]
fn after_any_sequence_of_events_repairs_are_kept_and_the_rib_ends_as_one_that_saw_only_the_outcome()
{
    let check = sequence_check();
    proptest::proptest!(proptest::test_runner::Config::with_cases(150), |(seed: u64)| check(seed));
}

#[test]
fn a_withdrawn_prefix_joins_no_held_list_whose_legs_were_swapped() {
    sequence_check()(8_961_412_620_398_010_137);
}

#[test]
fn a_looping_prefix_leaves_its_repair_and_its_hold_until_the_primary_returns() {
    let mut world = World::new(
        BESIDE_A_DAEMON,
        [backups(), group(1, &[1]), route(1, Some(1)), route(2, Some(1)), route(3, Some(1))],
    );
    world.machine.set_carrier(1, false);
    world.step([route(2, None)]);
    let repair = Repair { primary: gateway(1), backup: gateway(3) };
    world.step(
        [1, 2].map(|index| Update::Looping(Destination::Prefix(network(index)), repair.clone())),
    );
    assert_eq!([1, 2, 3].map(|index| world.links(index)), ["p1>-", "", "p1>p3"]);
    world.step([backups(), route(2, Some(1))]);
    assert_eq!([1, 2, 3].map(|index| world.links(index)), ["p1>-", "p1>-", "p1>p3"]);
    world.machine.set_carrier(1, true);
    world.wait(HOLD_DOWN);
    assert_eq!([1, 2, 3].map(|index| world.links(index)), ["p1>p3"; 3]);
    assert_eq!(world.lists.len(), 1);
}
