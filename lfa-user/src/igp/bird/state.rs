//! `show ospf state all`: areas, each with its routers and networks, each with its lines.

use std::{collections::HashMap, net::IpAddr};

use itertools::Itertools;

use crate::{
    igp::database::{Database, ExternalRoute, Peer, parse_area},
    topology::AreaId,
};

struct Reader<'a> {
    database: &'a mut Database,
    area: AreaId,
    /// What the lines are about.
    node: Option<Peer>,
    /// From BIRD's latest SPF, which may be a second behind its database.
    distances: HashMap<(AreaId, Peer), u32>,
}

pub fn read(text: &str, is_v3: bool, database: &mut Database) {
    let mut reader: Reader<'_> =
        Reader { database, area: AreaId::BACKBONE, node: None, distances: HashMap::new() };
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        if reader.line(line).is_none() {
            reader.node.take_if(|_| !line.starts_with("\t\t"));
            let warning: String = format!(
                "this line of `show ospf state all` is not understood: {:.120}",
                line.trim()
            );
            reader.database.skip_links(warning);
        }
    }
    if is_v3 {
        reader.find_stub_routers();
    }
}

impl Reader<'_> {
    fn line(&mut self, line: &str) -> Option<()> {
        let words: Vec<&str> = line.split_whitespace().collect();
        match (line.starts_with("\t\t"), &words[..]) {
            (false, ["area", id]) => (self.area, self.node) = (parse_area(id).ok()?, None),
            (false, ["other", "ASBRs"]) => self.node = None,
            (false, ["router", id]) => self.node = Some(Peer::Router((*id).to_owned())),
            (false, ["network", id]) => {
                self.database.lan(self.area, id).prefixes.extend(id.parse::<ipnet::IpNet>().ok());
                self.node = Some(Peer::Lan((*id).to_owned()));
            }
            (true, ["unreachable"] | ["dr", _]) => {}
            (true, ["distance", distance]) => {
                // An instance may have a router id of its own.
                if let (Some(Peer::Router(id)), "0") = (&self.node, *distance) {
                    self.database.root.clone_from(id);
                }
                self.distances.insert((self.area, self.node.clone()?), distance.parse().ok()?);
            }
            (true, words) => match (self.node.clone()?, words) {
                (Peer::Lan(id), ["router", member]) => {
                    self.database.lan(self.area, &id).members.extend([(*member).to_owned()])
                }
                (Peer::Lan(id), ["address", prefix]) => {
                    self.database.lan(self.area, &id).prefixes.push(prefix.parse().ok()?)
                }
                (Peer::Router(id), [kind, target, metric, cost, rest @ ..]) => {
                    self.claim(&id, kind, target, metric, cost.parse().ok()?, rest)?;
                }
                _ => return None,
            },
            _ => return None,
        }
        Some(())
    }

    fn claim(
        &mut self,
        from: &str,
        kind: &str,
        target: &str,
        metric: &str,
        cost: u32,
        rest: &[&str],
    ) -> Option<()> {
        let (database, area): (&mut Database, AreaId) = (self.database, self.area);
        database.router(from).border |= kind.starts_with('x');
        match (kind, metric) {
            ("router", "metric") => {
                database.advertise(area, from, Peer::Router(target.to_owned()), cost)
            }
            ("network", "metric") => {
                database.advertise(area, from, Peer::Lan(target.to_owned()), cost)
            }
            ("vlink", "metric") => {
                database.advertise(area, from, Peer::Virtual(target.to_owned()), cost)
            }
            ("stubnet" | "xnetwork", "metric") => {
                database.originate(area, from, target.parse().ok()?, cost, kind == "xnetwork")
            }
            ("xrouter", "metric") => database.summarise_asbr(area, from, target.to_owned(), cost),
            ("external" | "nssa-ext", "metric" | "metric2") => {
                let via: Option<IpAddr> = if let ["via", address, ..] = rest {
                    Some(address.parse().ok()?)
                } else {
                    None
                };
                database.externals.push(ExternalRoute {
                    network: target.parse().ok()?,
                    from: from.to_owned(),
                    cost,
                    type_2: metric == "metric2",
                    nssa: (kind == "nssa-ext").then_some(area),
                    // It is not printed, but never goes without a forwarding address.
                    p_bit: via.is_some(),
                    forwarding_address: via,
                });
            }
            _ => return None,
        }
        Some(())
    }

    /// BIRD does not print OSPFv3's R bit. A router that lacks it shows where BIRD's own SPF has
    /// passed over a shorter path through it.
    fn find_stub_routers(&mut self) {
        let distance =
            |area: AreaId, peer: &Peer| self.distances.get(&(area, peer.clone())).copied();
        let passed_over = self.database.adverts.iter().filter(|advert| {
            let own: Peer = Peer::Router(advert.from.clone());
            let is_two_way =
                || match &advert.to {
                    Peer::Router(far) => self.database.adverts.iter().any(|back| {
                        back.area == advert.area && back.from == *far && back.to == own
                    }),
                    Peer::Lan(_) | Peer::Virtual(_) => true,
                };
            let ends: Option<(u32, u32)> =
                distance(advert.area, &own).zip(distance(advert.area, &advert.to));
            ends.is_some_and(|(near, far)| near.saturating_add(advert.metric) < far) && is_two_way()
        });
        for id in passed_over.map(|advert| advert.from.clone()).unique().collect_vec() {
            self.database.router(&id).overload = true;
        }
    }
}
