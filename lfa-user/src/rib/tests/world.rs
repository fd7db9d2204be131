//! The RIB in virtual time, with a FIB that knows only what the changes told it.

use super::*;

pub struct World {
    pub machine: Machine,
    pub rib: Rib,
    pub lists: BTreeMap<ListId, Vec<Leg>>,
    pub routes: BTreeMap<IpNet, Forwarding>,
}

impl World {
    pub fn new(timers: Timers, updates: impl IntoIterator<Item = Update>) -> Self {
        let mut world = Self {
            machine: Machine::new(),
            rib: Rib::new(timers),
            lists: BTreeMap::new(),
            routes: BTreeMap::new(),
        };
        world.step(updates);
        world
    }

    /// Returns how many lists and routes were written.
    pub fn step(&mut self, updates: impl IntoIterator<Item = Update>) -> (usize, usize) {
        let Machine { adjacencies, now, .. } = &mut self.machine;
        adjacencies.advance(*now);
        let news = adjacencies.take_changes();
        let Changes { lists, routes, needs, .. } =
            self.rib.step(updates.into_iter().collect(), &news, adjacencies, *now);
        needs.into_iter().for_each(|needs| adjacencies.set_needs(needs, *now));
        for id in &lists {
            self.lists.remove(id);
            self.lists.extend(self.rib.list(*id).map(|list| (*id, list.legs.clone())));
        }
        assert!(routes.is_sorted_by(|a, b| a.0 < b.0));
        for (network, forwarding) in &routes {
            self.routes.remove(network);
            self.routes.extend(forwarding.map(|forwarding| (*network, forwarding)));
        }
        self.check();
        (lists.len(), routes.len())
    }

    fn check(&self) {
        assert!(
            self.rib
                .selected()
                .iter()
                .eq(self.routes.iter().map(|(network, forwarding)| (*network, forwarding)))
        );
        assert!(
            self.rib
                .lists()
                .map(|(id, list)| (id, &list.legs))
                .eq(self.lists.iter().map(|(id, legs)| (*id, legs)))
        );
        assert!(
            self.routes
                .values()
                .filter_map(|forwarding| forwarding.list())
                .all(|id| self.lists.contains_key(&id))
        );
        for (id, list) in self.rib.lists() {
            let users =
                self.routes.values().filter(|forwarding| forwarding.list() == Some(id)).count();
            assert!(users > 0 && users == list.prefixes + list.outranked);
            assert!(list.hold.as_ref().is_none_or(|hold| self.machine.now < hold.until
                && hold.until
                    <= self.machine.now + if hold.basis.is_brief() { HOLD_DOWN } else { LIMIT }));
        }
        let used: HashSet<_> =
            self.lists.values().flatten().flat_map(Leg::next_hops).cloned().collect();
        assert_eq!(used, self.rib.needs().next_hops);
    }

    /// Steps only when the RIB or the adjacencies ask for it.
    pub fn wait(&mut self, time: Duration) {
        let end = self.machine.now + time;
        self.step([]);
        while let Some(due) = self
            .rib
            .deadline()
            .into_iter()
            .chain(self.machine.adjacencies.deadline())
            .min()
            .filter(|due| *due <= end)
        {
            assert!(due > self.machine.now);
            self.machine.now = due;
            self.step([]);
        }
        self.machine.now = end;
    }

    pub fn legs(&self, index: u8) -> Option<&[Leg]> {
        Some(&self.lists[&self.routes.get(&network(index))?.list()?])
    }

    /// Each leg as `primary>backup`.
    pub fn links(&self, index: u8) -> String {
        let leg = |leg: &Leg| {
            format!(
                "{}>{}",
                leg.primary.gateway.link,
                leg.backup_hop().map_or("-", |hop| &hop.gateway.link)
            )
        };
        self.legs(index).unwrap_or_default().iter().map(leg).collect::<Vec<_>>().join(" ")
    }
}
