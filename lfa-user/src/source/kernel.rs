//! The kernel's routing table, which a routing daemon or the operator keeps.
//!
//! Beside a daemon these are the routes to protect. With a topology file they only compete with
//! `lfa`'s own, and the kernel follows those that win.

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use ipnet::IpNet;

use crate::{
    interner::Interner,
    kernel::{
        interfaces::{Interface, Interfaces},
        routes::{Hop, Via, own_metric},
        table::{Best, Changes, Dump, Entry, Event, Table},
    },
    model::{
        Forwarding, Gateway, GroupId, LinkName, Member, Origin, Port, Precedence, Protocol, Route,
        Target, Update,
    },
    net,
    plan::tunnels::Tunnel,
    topology::Igp,
};

/// How long a removed IPv6 route stays. The kernel removes those before it tells of the link
/// failure that caused it, and FRR changes one by removing and adding it.
const LINGER: Duration = Duration::from_millis(30);
/// IPv6 routes that were changing too fast for a dump are tried again after a round with at most so
/// many changes, and read whatever it costs after so long.
const CALM: usize = 20;
const PATIENCE: Duration = Duration::from_secs(120);
/// Never forwarded to, nor accepted as a source: this network, loopback, link-local, multicast and
/// broadcast.
const MARTIANS: [&str; 8] = [
    "0.0.0.0/8",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "224.0.0.0/4",
    "255.255.255.255/32",
    "::/127",
    "fe80::/10",
    "ff00::/8",
];
const RTPROT_BIRD: u8 = 12;
const RTPROT_BGP: u8 = 186;
const RTPROT_ISIS: u8 = 187;
const RTPROT_OSPF: u8 = 188;

pub struct KernelRoutes {
    is_protected: bool,
    pub table: Table,
    changes: Changes,
    martians: BTreeSet<IpNet>,
    /// The table's local subnets, as of the latest report.
    local_subnets: BTreeSet<IpNet>,
    /// The kernel has changed routes without a word, which only the dump that is due will show, or with
    /// the second only the one that is under way.
    lacks_news: [bool; 2],
    lingering: VecDeque<(Instant, IpNet)>,
    /// The prefixes of which someone has removed a route, until they are reported.
    retracted: HashSet<IpNet>,
    ports: HashMap<LinkName, Port>,
    /// The prefixes that lead out of an interface which no survey has shown yet.
    unplaced: Vec<IpNet>,
    /// What has been announced since a dump began, which that dump may or may not show.
    replay: Option<Vec<Event>>,
    /// When the first dump went without the IPv6 routes, unless one has had them since.
    ipv6_unread_since: Option<Instant>,
    /// Since the latest round of [`KernelRoutes::retry_ipv6`].
    ipv6_changes: usize,
    /// A group for each [`Via`] in use, with the members that the RIB knows it by.
    groups: foldhash::HashMap<Via, (GroupId, Option<Vec<Member>>)>,
    last_group: u64,
    routes: Interner<Route>,
    has_garbage: bool,
}

impl KernelRoutes {
    pub fn new(table: Table, is_protected: bool) -> Self {
        let martians: BTreeSet<IpNet> =
            MARTIANS.iter().map(|text| text.parse().expect("a literal prefix")).collect();
        Self {
            is_protected,
            changes: Changes {
                prefixes: table.networks().chain(martians.clone()).collect(),
                objects: true,
                ..Changes::default()
            },
            table,
            martians,
            local_subnets: BTreeSet::new(),
            lacks_news: [false; 2],
            lingering: VecDeque::new(),
            retracted: HashSet::new(),
            ports: HashMap::new(),
            unplaced: Vec::new(),
            replay: None,
            ipv6_unread_since: None,
            ipv6_changes: 0,
            groups: Default::default(),
            last_group: 0,
            routes: Interner::default(),
            has_garbage: false,
        }
    }

    pub fn notice(&mut self, event: Event, is_requested: bool, now: Instant) {
        if let (Event::Removed(route), true) = (&event, is_requested) {
            self.retracted.insert(route.network);
        }
        self.lacks_news[0] |= matches!(event, Event::Reconfigured { is_silent: true });
        self.ipv6_changes += usize::from(event.is_ipv6_route());
        self.replay.iter_mut().for_each(|events| events.push(event.clone()));
        let lingers: bool = matches!(&event, Event::Removed(route) if route.network.addr().is_ipv6() && !route.local && !route.is_connected());
        let known: usize = self.changes.prefixes.len();
        self.table.apply(event, &mut self.changes);
        if lingers {
            self.lingering.extend(
                self.changes.prefixes.drain(known..).map(|network| (now + LINGER, network)),
            );
        }
    }

    /// Notifications do not tell all that has happened.
    pub fn doubt(&mut self) {
        (self.changes.in_doubt, self.lacks_news[0]) = (true, true);
    }

    /// Whether the routes are the kernel's, but for those that it has removed along with a link.
    pub fn is_complete(&self) -> bool {
        self.lacks_news == [false; 2]
    }

    pub fn wants_dump(&self) -> bool {
        self.changes.in_doubt && self.replay.is_none()
    }

    /// No notification may be waiting. One from before a gap, or before the kernel removed routes in
    /// silence, would be replayed over the dump and bring those routes back.
    /// Returns whether the dump must insist on IPv6.
    pub fn begin_dump(&mut self, now: Instant) -> bool {
        (self.changes.in_doubt, self.replay) = (false, Some(Vec::new()));
        self.lacks_news = [false, self.lacks_news.contains(&true)];
        self.is_ipv6_overdue(now)
    }

    fn is_ipv6_overdue(&self, now: Instant) -> bool {
        self.ipv6_unread_since.is_some_and(|since| now >= since + PATIENCE)
    }

    /// To be called about once a second.
    pub fn retry_ipv6(&mut self, now: Instant) {
        let is_calm: bool = std::mem::take(&mut self.ipv6_changes) <= CALM;
        let is_waiting: bool = self.ipv6_unread_since.is_some() && self.replay.is_none();
        self.changes.in_doubt |= is_waiting && (is_calm || self.is_ipv6_overdue(now));
    }

    /// None for a dump that failed.
    pub fn finish_dump(&mut self, dump: Option<Dump>, now: Instant) {
        let replay: Vec<Event> = self.replay.take().unwrap_or_default();
        let Some(Dump { mut table, has_ipv6 }) = dump else { return self.doubt() };
        let mut replayed: Changes = Changes::default();
        for event in replay.into_iter().filter(|event| has_ipv6 || !event.is_ipv6_route()) {
            table.apply(event, &mut replayed);
        }
        self.lacks_news[1] &= !has_ipv6;
        if !has_ipv6 {
            table.copy_ipv6(&self.table);
        }
        self.ipv6_unread_since = (!has_ipv6).then(|| self.ipv6_unread_since.unwrap_or(now));
        self.changes.prefixes.extend(self.table.differences(&table));
        self.changes.in_doubt |= replayed.in_doubt;
        (self.changes.objects, self.table) = (true, table);
    }

    /// Groups name their links by their interfaces' names.
    pub fn interfaces_changed(&mut self) {
        self.changes.objects = true;
        self.changes.prefixes.append(&mut self.unplaced);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.lingering.front().map(|(until, _)| *until)
    }

    /// The interface whose subnet holds an address.
    pub fn connected(&self, address: IpAddr) -> Option<u32> {
        let Best::Route(entry) =
            net::covering(address).find_map(|network| self.table.best(network))?
        else {
            return None;
        };
        let [Hop { ifindex, gateway: None, .. }] = self.table.hops(&entry.via)?[..] else {
            return None;
        };
        Some(ifindex)
    }

    /// Says what has changed since the last time.
    pub fn report(&mut self, interfaces: &Interfaces, updates: &mut Vec<Update>, now: Instant) {
        if std::mem::take(&mut self.changes.objects) {
            let port = |it: &Interface| (it.name.as_str().into(), port(it, interfaces));
            if std::mem::replace(&mut self.ports, interfaces.values().map(port).collect())
                != self.ports
            {
                updates.push(Update::Ports(self.ports.clone()));
            }
            for (via, (id, known)) in &mut self.groups {
                if std::mem::replace(known, members(&self.table, via, interfaces)) != *known {
                    updates.push(Update::Group(*id, known.clone()));
                }
            }
        }
        let mut prefixes: Vec<IpNet> = std::mem::take(&mut self.changes.prefixes);
        if self.local_subnets != self.table.local_subnets {
            let changed = self.local_subnets.symmetric_difference(&self.table.local_subnets);
            prefixes.extend(changed.flat_map(|&subnet| self.table.within(subnet)));
            self.local_subnets.clone_from(&self.table.local_subnets);
        }
        prefixes.extend(
            std::iter::from_fn(|| self.lingering.pop_front_if(|(until, _)| now >= *until))
                .map(|(_, network)| network),
        );
        if prefixes.is_empty() {
            return;
        }
        prefixes.sort_unstable();
        prefixes.dedup();
        if !self.retracted.is_empty() {
            let retracted =
                prefixes.iter().copied().filter(|network| self.retracted.remove(network));
            updates.push(Update::Retracted(retracted.collect()));
        }
        let routes = prefixes
            .into_iter()
            .map(|network| (network, self.route(network, interfaces, updates)))
            .collect();
        updates.push(Update::Routes(Origin::Kernel, routes));
        self.has_garbage = true;
    }

    /// Forgets the routes and groups that the RIB no longer has.
    pub fn collect_garbage(&mut self, updates: &mut Vec<Update>) {
        if std::mem::take(&mut self.has_garbage) {
            self.table.collect_garbage();
            self.retracted.shrink_to_fit();
            self.routes.collect_garbage();
            let used: HashSet<&Target> = self.routes.in_use().map(|route| &route.target).collect();
            let unused = self.groups.extract_if(|_, (id, _)| !used.contains(&Target::Group(*id)));
            updates.extend(unused.map(|(_, (id, _))| Update::Group(id, None)));
        }
    }

    fn route(
        &mut self,
        network: IpNet,
        interfaces: &Interfaces,
        updates: &mut Vec<Update>,
    ) -> Option<Arc<Route>> {
        let unfollowed: Forwarding =
            if self.is_protected { Forwarding::Kernel } else { Forwarding::Ignored };
        let fixed = |forwarding: Forwarding, precedence: Precedence| Route {
            target: Target::Fixed(forwarding),
            protocol: Protocol::Other,
            metric: 0,
            precedence,
        };
        let route: Route = match if self.martians.contains(&network) {
            Best::Local
        } else {
            self.table.best(network)?
        } {
            Best::Local => fixed(Forwarding::Local, Precedence::Displaces),
            Best::Route(_) if self.table.is_shadowed(network) => {
                fixed(unfollowed, Precedence::Outranks)
            }
            Best::Intricate if !self.table.may_forward(network) => {
                fixed(Forwarding::Ignored, Precedence::Outranks)
            }
            Best::Intricate => fixed(unfollowed, Precedence::Outranks),
            Best::Route(entry) => Route {
                target: match (&entry.via, self.table.hops(&entry.via).as_deref()) {
                    (Via::Discard, _) => Target::Fixed(Forwarding::Ignored),
                    (Via::Hops(_), Some([hop]))
                        if !self.is_protected
                            || entry.protocol == libc::RTPROT_KERNEL && hop.gateway.is_none()
                            || gateway(hop, interfaces).is_none() =>
                    {
                        let is_unplaced: bool = !interfaces.contains_key(&hop.ifindex);
                        self.unplaced.extend((is_unplaced && self.is_protected).then_some(network));
                        Target::Fixed(Forwarding::Interface(hop.ifindex))
                    }
                    // An object may turn into a gateway later, so it is a group whatever it is now.
                    (Via::Hops(_) | Via::Object(_), _) if self.is_protected => {
                        Target::Group(match self.groups.get(&entry.via) {
                            Some((id, _)) => *id,
                            None => {
                                self.last_group += 1;
                                let (id, members) = (
                                    GroupId(self.last_group),
                                    members(&self.table, &entry.via, interfaces),
                                );
                                updates.push(Update::Group(id, members.clone()));
                                self.groups.insert(entry.via.clone(), (id, members));
                                id
                            }
                        })
                    }
                    _ => Target::Fixed(unfollowed),
                },
                protocol: protocol(entry),
                metric: entry.metric,
                precedence: precedence(network, entry),
            },
        };
        Some(self.routes.intern(route))
    }
}

pub fn port(interface: &Interface, all: &Interfaces) -> Port {
    Port { ifindex: interface.index, physical: interface.physical(all) }
}

/// A link that is not Ethernet leads to its far end with no gateway named.
fn gateway(hop: &Hop, interfaces: &Interfaces) -> Option<IpAddr> {
    let is_line = |it: &&Interface| it.mac.is_none() && it.name != "lo";
    hop.gateway.or_else(|| interfaces.get(&hop.ifindex).filter(is_line).map(|_| Gateway::UNNAMED))
}

/// As [`Update::Group`] has them.
fn members(table: &Table, via: &Via, interfaces: &Interfaces) -> Option<Vec<Member>> {
    let Some(hops) = table.hops(via) else { return table.has(via).then(Vec::new) };
    let member = |hop: &Hop| -> Option<Option<Member>> {
        let link = interfaces.get(&hop.ifindex)?.name.as_str().into();
        let tunnel: Option<Arc<Tunnel>> =
            Tunnel::of_labels(hop.label.into_iter().collect(), false).map(Arc::new);
        Some(gateway(hop, interfaces).map(|address| Member {
            gateway: Gateway { link, address },
            tunnel,
            weight: hop.weight,
        }))
    };
    let members: Vec<Option<Member>> = hops.iter().map(member).collect::<Option<_>>()?;
    Some(members.into_iter().collect::<Option<_>>().unwrap_or_default())
}

fn protocol(entry: &Entry) -> Protocol {
    match entry.protocol {
        RTPROT_ISIS => Protocol::Igp(Igp::Isis),
        RTPROT_OSPF => Protocol::Igp(Igp::Ospf),
        RTPROT_BGP => Protocol::Bgp,
        RTPROT_BIRD => Protocol::Bird,
        _ => Protocol::Other,
    }
}

fn precedence(network: IpNet, entry: &Entry) -> Precedence {
    let own: u32 = own_metric(net::family(network.addr()));
    if entry.protocol == libc::RTPROT_KERNEL || entry.metric == own {
        Precedence::Displaces
    } else if entry.metric < own {
        Precedence::Outranks
    } else {
        Precedence::Yields
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::routes;

    fn added(network: &str) -> Event {
        let route = routes::Route {
            network: network.parse().unwrap(),
            local: false,
            partial: false,
            delivers: false,
            protocol: RTPROT_BGP,
            metric: 20,
            via: Via::Discard,
            ifindex: None,
            object: None,
            dead: Default::default(),
            identity: 1,
        };
        Event::Added(route, 0)
    }

    #[test]
    fn ipv6_that_a_dump_went_without_stays_and_is_read_when_it_is_calm_or_overdue() {
        let (mut routes, now) = (KernelRoutes::new(Table::default(), true), Instant::now());
        routes.notice(added("192.0.2.0/24"), true, now);
        routes.notice(added("2001:db8::/32"), true, now);
        for (changes, later, wants_dump) in [
            (CALM, Duration::ZERO, true),
            (CALM + 1, PATIENCE / 2, false),
            (CALM + 1, PATIENCE, true),
        ] {
            assert!(!routes.begin_dump(now));
            routes.retry_ipv6(now);
            routes.finish_dump(Some(Dump { table: Table::default(), has_ipv6: false }), now);
            assert_eq!(
                routes.table.networks().collect::<Vec<_>>(),
                ["2001:db8::/32".parse().unwrap()]
            );
            (0..changes).for_each(|_| routes.notice(added("2001:db8::/32"), true, now));
            routes.retry_ipv6(now + later);
            assert_eq!(routes.wants_dump(), wants_dump);
        }
        assert!(routes.begin_dump(now + PATIENCE));
        routes.finish_dump(Some(Dump { table: Table::default(), has_ipv6: true }), now);
        routes.retry_ipv6(now + PATIENCE);
        assert!(!routes.wants_dump() && routes.table.prefixes() == 0);
    }
}
