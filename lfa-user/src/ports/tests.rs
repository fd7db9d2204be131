use std::sync::Arc;

use super::*;
use crate::kernel::{
    captures::Capture,
    driver::Takes,
    nic::{Change, Nic, Offloads, Tags},
    stacking::{Bond, Priorities},
    system::Settings,
};

const ALL: Takes = Takes { runs: true, runs_fragments: true, frames: true, fragments: true };
const DEFAULT_PEER: Offloads = Offloads { checksums: true, segments: true, tags: true };
const PLAIN_PEER: Offloads = Offloads { checksums: false, segments: false, tags: false };

type Edit<'a> = &'a dyn Fn(&mut Router);

/// A router on a recent kernel, with no ports yet. Interface 2 is called `p2`, and so on.
struct Router {
    system: System,
    coverage: Coverage,
    demands: Demands,
    state: State,
}

impl Router {
    fn new() -> Self {
        let mut system = System::default();
        (system.processors, system.drivers) = (8, Some(Default::default()));
        Self {
            system,
            coverage: Coverage { adopts: true, ..Coverage::default() },
            demands: Demands {
                families: Family::BOTH.into(),
                follows_kernel: true,
                ..Demands::default()
            },
            state: State { reads_memory: true, ..State::default() },
        }
    }

    fn interface(&mut self, index: u32) -> &mut Interface {
        let settings = Settings {
            forward_v4: true,
            forward_v6: true,
            mtu_v6: Some(1500),
            ..Settings::default()
        };
        self.system.settings.insert(index, settings);
        Arc::make_mut(&mut self.system.interfaces).entry(index).or_insert(Interface {
            index,
            name: format!("p{index}"),
            mtu: 1500,
            mac: Some([2; 6]),
            admin_up: true,
            carrier: true,
            addresses: vec![[10, 0, index as u8, 1].into()],
            ..Interface::default()
        })
    }

    fn takes(&mut self, index: u32, takes: Option<Takes>) {
        match takes {
            Some(takes) => _ = self.system.drivers.get_or_insert_default().insert(index, takes),
            None => self.system.drivers = None,
        }
    }

    fn card(&mut self, index: u32, driver: &str) -> &mut Nic {
        self.interface(index);
        self.takes(index, Some(ALL));
        self.demands.roles.insert(index, Role::Link);
        self.system.nics.entry(index).or_insert(Nic::new(driver.to_owned()))
    }

    fn veth(&mut self, index: u32, peer: Offloads, role: Option<Role>) {
        self.interface(index).kind = Some(InfoKind::Veth);
        self.takes(index, Some(ALL));
        self.state.peers.insert(index, peer);
        self.demands.roles.extend(role.map(|role| (index, role)));
    }

    fn vlan(&mut self, index: u32, parent: u32) -> &mut Priorities {
        self.demands.roles.insert(index, Role::Link);
        let vlan = self.interface(index);
        (vlan.kind, vlan.parent, vlan.vlan) =
            (Some(InfoKind::Vlan), Some(parent), Some(index as u16));
        &mut vlan.priorities
    }

    fn plan(&self) -> Plan {
        plan(&self.system, &self.coverage, &self.demands, &self.state)
    }

    /// The plan once the first plan's work is done.
    fn settled(&mut self) -> Plan {
        let first = self.plan().attachments;
        let modes: Vec<_> =
            first.iter().filter_map(|it| Some((it.ifindex, it.work()?.mode))).collect();
        assume_done(&mut self.system, &mut self.state, &modes);
        self.plan()
    }

    /// As in `p2 Attach native resets, p3 withheld`.
    fn summary(&self) -> String {
        let line = |Attachment { name, outcome, .. }: &Attachment| match outcome {
            Outcome::Program(Work { action, mode, resets, .. }) => {
                format!("{name} {action:?} {mode}{}", if *resets { " resets" } else { "" })
            }
            Outcome::Withheld(_) => format!("{name} withheld"),
            Outcome::Impossible(_) => format!("{name} impossible"),
        };
        self.plan().attachments.iter().map(line).join(", ")
    }
}

#[test]
fn a_card_s_mode_and_reset_follow_its_driver_and_its_mtu() {
    let plain = Takes { runs: true, ..Takes::default() };
    for (driver, mtu, takes, expected) in [
        ("igc", 1500, Some(plain), "native resets"),
        ("igc", 1504, Some(plain), "generic"),
        ("ice", 9000, Some(ALL), "native resets"),
        ("ice", 9000, None, "generic"),
        ("virtio_net", 1500, Some(plain), "native"),
        ("vif", 1500, Some(plain), "generic"),
        ("ixgbevf", 1500, None, "generic"),
        ("ixgbevf", 1500, Some(Takes::default()), "generic"),
        ("unheard-of", 1500, Some(plain), "native resets"),
        ("unheard-of", 2000, Some(plain), "generic"),
    ] {
        let mut router = Router::new();
        router.card(2, driver);
        router.interface(2).mtu = mtu;
        router.takes(2, takes);
        assert_eq!(router.summary(), format!("p2 Attach {expected}"), "{driver} {mtu}");
        router.coverage.mode = ModeChoice::Native;
        let is_possible = expected != "generic" || driver == "unheard-of";
        assert_eq!(router.summary() != "p2 impossible", is_possible, "{driver} {mtu}");
    }
}

#[test]
fn no_frame_goes_to_a_driver_that_is_known_to_lose_it() {
    const BOTH: u16 = NextHop::TAKES_NATIVE | NextHop::TAKES_FRAGMENTS;
    for (driver, queues, takes, flags, reason) in [
        ("mlx5_core", Some(8), Some(ALL), BOTH, ""),
        ("mlx5_core", Some(7), Some(ALL), 0, "7 queues for 8 processors"),
        ("bnxt_en", None, Some(ALL), NextHop::TAKES_NATIVE, ""),
        ("mlx4_en", None, None, 0, "cannot send"),
        ("igb", None, None, NextHop::TAKES_NATIVE, ""),
    ] {
        let mut router = Router::new();
        router.card(2, driver).queues = queues;
        router.takes(2, takes);
        let plan = router.settled();
        assert_eq!(plan.ports[&2].egress(Family::V4).flags & BOTH, flags, "{driver}");
        let reasons = plan.reasons.iter().join("");
        assert!(reasons.contains(reason) && reasons.is_empty() == reason.is_empty(), "{reasons}");
    }
}

#[test]
fn a_veth_s_peer_keeps_its_segmentation_unless_native_mode_is_forced_or_needed() {
    use ModeChoice::{Auto, Generic, Native};
    for (peer, role, choice, has_segments, expected) in [
        (PLAIN_PEER, None, Auto, false, "p2 Attach native"),
        (DEFAULT_PEER, None, Auto, false, ""),
        (DEFAULT_PEER, None, Native, false, ""),
        (DEFAULT_PEER, Some(Role::Egress), Generic, false, ""),
        (PLAIN_PEER, Some(Role::Link), Auto, false, "p2 Attach native"),
        (DEFAULT_PEER, Some(Role::Core), Auto, false, "p2 Attach generic"),
        (DEFAULT_PEER, Some(Role::Link), Native, false, "p2 Attach native"),
        (DEFAULT_PEER, Some(Role::Edge), Auto, true, "p2 Attach generic"),
        (DEFAULT_PEER, Some(Role::Core), Auto, true, "p2 Attach native"),
    ] {
        let mut router = Router::new();
        router.veth(2, peer, role);
        router.coverage.mode = choice;
        (router.demands.has_segments, router.demands.follows_kernel) = (has_segments, false);
        assert_eq!(router.summary(), expected, "{peer:?} {role:?} {choice:?}");
        let ingress = &router.settled().ingress[0];
        assert_eq!(
            (ingress.by_xdp.len(), ingress.by_kernel.len()),
            if expected.is_empty() { (0, 1) } else { (1, 0) }
        );
    }
}

#[test]
fn a_veth_follows_its_peer_and_a_card_keeps_its_mode() {
    let mut router = Router::new();
    router.veth(2, PLAIN_PEER, Some(Role::Edge));
    router.veth(3, PLAIN_PEER, None);
    router.card(4, "igc");
    router.settled();
    assert_eq!(router.summary(), "p2 Keep native, p4 Keep native, p3 Keep native");
    router.state.peers = [(2, DEFAULT_PEER), (3, DEFAULT_PEER)].into();
    router.takes(4, Some(Takes::default()));
    assert_eq!(router.summary(), "p2 ChangeMode generic, p4 Keep native");
}

#[test]
fn a_hypervisor_keeps_its_segmentation_unless_xdp_is_forced_or_needed() {
    let changes: [(Edit<'_>, &str); 4] = [
        (&|_| {}, "p2 withheld"),
        (&|router| router.coverage.mode = ModeChoice::Native, "p2 Attach native"),
        (&|router| router.demands.multicast = true, "p2 Attach native"),
        (&|router| router.demands.lacks_kernel_repair = true, "p2 Attach native"),
    ];
    for (change, expected) in changes {
        let mut router = Router::new();
        router.card(2, "virtio_net").merges = true;
        change(&mut router);
        assert_eq!(router.summary(), expected);
    }
}

#[test]
fn a_port_whose_frames_may_hide_something_is_inspected_or_gets_no_program() {
    let tap = |router: &mut Router| {
        router.veth(2, PLAIN_PEER, Some(Role::Edge));
        let tap = router.interface(2);
        (tap.kind, tap.stacking.has_offload_header) = (Some(InfoKind::Tun), true);
    };
    let old_native = |router: &mut Router, peer| {
        router.veth(2, peer, Some(Role::Edge));
        (router.system.drivers, router.coverage.mode) = (None, ModeChoice::Native);
    };
    let generic = |router: &mut Router, driver| {
        router.card(2, driver);
        router.coverage.mode = ModeChoice::Generic;
    };
    // Whether it is inspected, with the kernel's memory and without. None for no program.
    let ports: [(Edit<'_>, [Option<bool>; 2]); 8] = [
        (&|router| router.veth(2, PLAIN_PEER, Some(Role::Edge)), [Some(true), None]),
        (&tap, [Some(true), None]),
        (&|router| old_native(router, PLAIN_PEER), [Some(false), None]),
        (&|router| old_native(router, Offloads { tags: true, ..PLAIN_PEER }), [None, None]),
        (&|router| _ = router.card(2, "virtio_net"), [Some(false), Some(false)]),
        (&|router| generic(router, "virtio_net"), [Some(true), None]),
        (&|router| generic(router, "unheard-of"), [Some(true), None]),
        (&|router| generic(router, "igb"), [Some(false), Some(false)]),
    ];
    for (number, (make, expected)) in ports.into_iter().enumerate() {
        let found = [true, false].map(|reads_memory| {
            let mut router = Router::new();
            make(&mut router);
            router.state.reads_memory = reads_memory;
            let port = &router.settled().ports[&2];
            assert_eq!(port.entry().has(Port::GATES), port.mode.is_some());
            port.mode.map(|_| port.entry().has(Port::INSPECTED))
        });
        assert_eq!(found, expected, "port {number}");
    }
}

#[test]
fn what_is_attached_and_what_was_tried_decide_the_work() {
    let stale = |replacement| Attached { mode: Mode::Native, is_stale: true, replacement };
    let changes: [(Edit<'_>, &str); 6] = [
        (&|router| _ = router.state.attached.insert(2, stale(None)), "Replace native"),
        (
            &|router| _ = router.state.attached.insert(2, stale(Some(Change::Replace))),
            "Replace native resets",
        ),
        (&|router| router.interface(2).xdp_program = Some(7), "impossible"),
        (&|router| _ = router.state.trials.refusals.insert(2, String::new()), "withheld"),
        (
            &|router| _ = router.state.trials.native_refusals.insert(2, String::new()),
            "Attach generic",
        ),
        (&|router| router.interface(2).admin_up = false, "Attach native"),
    ];
    for (change, expected) in changes {
        let mut router = Router::new();
        router.card(2, "igc");
        change(&mut router);
        assert_eq!(router.summary(), format!("p2 {expected}"));
    }
}

#[test]
fn nothing_is_forwarded_from_a_card_until_it_has_the_program_and_keeps_tags() {
    let mut router = Router::new();
    router.card(2, "e1000e").tags = Tags::Stripped;
    router.takes(2, Some(Takes::default()));
    assert_eq!(router.summary(), "p2 Attach generic resets");
    assert_eq!(router.plan().ingress[0].by_kernel, [2]);
    assert_eq!(router.settled().ingress[0].by_xdp, [2]);
    router.state.trials.finished.insert(2);
    router.system.nics.get_mut(&2).unwrap().tags = Tags::Stripped;
    assert_eq!(router.summary(), "p2 Keep generic");
    assert_eq!(router.plan().ingress[0].by_kernel, [2]);
}

/// p2 and p3 are the members of the bond p4, which has the VLAN p5. p6 is a card.
fn stack() -> Router {
    let mut router = Router::new();
    for member in [2, 3] {
        router.card(member, "igb");
        router.demands.roles.remove(&member);
        router.interface(member).controller = Some(4);
    }
    let bond = router.interface(4);
    (bond.stacking.bond, bond.members) =
        (Some(Bond { suits_xdp: true, is_monitored: true }), vec![2, 3]);
    router.takes(4, Some(ALL));
    router.demands.roles.insert(4, Role::Link);
    router.vlan(5, 4);
    router.card(6, "igb");
    router
}

/// The ports to which only the kernel sends a family.
fn slow_exits(plan: &Plan, family: Family) -> Vec<u32> {
    let slow = plan.ports.iter().filter(|(_, port)| port.egress(family).has(NextHop::BY_KERNEL));
    slow.map(|(ifindex, _)| *ifindex).collect()
}

#[test]
fn a_capture_takes_from_xdp_just_what_crosses_its_interface() {
    for (ifindex, expected) in
        [(2, &[4, 5][..]), (4, &[4, 5]), (5, &[5]), (6, &[6]), (0, &[4, 5, 6]), (9, &[])]
    {
        for sees_egress in [true, false] {
            let mut router = stack();
            router.system.captures.insert(Capture { ifindex, family: Family::V6, sees_egress });
            let plan = router.settled();
            assert_eq!(plan.ingress.each_ref().map(|it| &it.by_kernel[..]), [&[], expected]);
            assert_eq!(slow_exits(&plan, Family::V6), if sees_egress { expected } else { &[] });
            assert!(slow_exits(&plan, Family::V4).is_empty());
            // Trees and labels go on, since the kernel could not forward them.
            assert!(plan.ports.values().all(|port| port.egress(Family::V6).has(NextHop::OPEN)));
        }
    }
}

#[test]
fn xdp_sends_to_a_vlan_only_if_every_packet_would_get_the_same_priority_bits() {
    // The egress map, another VLAN's ingress map, the bits, and whether IPv4 and IPv6 vary.
    for (egress, ingress, bits, varies) in [
        (vec![], vec![3], 0, [false, false]),
        (vec![(0, 5)], vec![], 5, [true, false]),
        (vec![(0, 5), (2, 5), (4, 5), (6, 5)], vec![], 5, [false, false]),
        (vec![(6, 1)], vec![], 0, [true, false]),
        (vec![(3, 1)], vec![], 0, [false, false]),
        (vec![(3, 1)], vec![3], 0, [true, true]),
    ] {
        let mut router = stack();
        router.vlan(5, 4).egress = egress.clone();
        router.vlan(7, 6).ingress = ingress;
        let plan = router.settled();
        assert_eq!(
            Family::BOTH.map(|family| slow_exits(&plan, family) == [5]),
            varies,
            "{egress:?}"
        );
        assert_eq!(
            plan.ports[&5].egress(Family::V6).flags & NextHop::PRIORITY,
            NextHop::priority(bits)
        );
    }
}
