//! An ordered map of prefixes. The families are kept apart, so that an IPv4 key takes 5 bytes
//! rather than 18, which matters at a million routes.

use std::collections::BTreeMap;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use itertools::{Either, EitherOrBoth, Itertools};

#[derive(Clone, Debug, PartialEq)]
pub struct PrefixMap<V> {
    v4: BTreeMap<Ipv4Net, V>,
    v6: BTreeMap<Ipv6Net, V>,
}

impl<V> Default for PrefixMap<V> {
    fn default() -> Self {
        Self { v4: BTreeMap::new(), v6: BTreeMap::new() }
    }
}

impl<V> FromIterator<(IpNet, V)> for PrefixMap<V> {
    fn from_iter<T: IntoIterator<Item = (IpNet, V)>>(entries: T) -> Self {
        let (v4, v6): (Vec<_>, Vec<_>) =
            entries.into_iter().partition_map(|(network, value)| match network {
                IpNet::V4(network) => Either::Left((network, value)),
                IpNet::V6(network) => Either::Right((network, value)),
            });
        Self { v4: v4.into_iter().collect(), v6: v6.into_iter().collect() }
    }
}

fn widen<'a, K: Copy + Into<IpNet>, V>((network, value): (&K, &'a V)) -> (IpNet, &'a V) {
    ((*network).into(), value)
}

impl<V> PrefixMap<V> {
    pub fn len(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    pub fn get(&self, network: IpNet) -> Option<&V> {
        match network {
            IpNet::V4(network) => self.v4.get(&network),
            IpNet::V6(network) => self.v6.get(&network),
        }
    }

    pub fn get_or_default(&mut self, network: IpNet) -> &mut V
    where
        V: Default,
    {
        match network {
            IpNet::V4(network) => self.v4.entry(network).or_default(),
            IpNet::V6(network) => self.v6.entry(network).or_default(),
        }
    }

    /// Sets or removes one entry.
    pub fn set(&mut self, network: IpNet, value: Option<V>) {
        match (network, value) {
            (IpNet::V4(network), Some(value)) => self.v4.insert(network, value),
            (IpNet::V6(network), Some(value)) => self.v6.insert(network, value),
            (IpNet::V4(network), None) => self.v4.remove(&network),
            (IpNet::V6(network), None) => self.v6.remove(&network),
        };
    }

    pub fn retain(&mut self, mut keeps: impl FnMut(IpNet, &mut V) -> bool) {
        self.v4.retain(|&network, value| keeps(network.into(), value));
        self.v6.retain(|&network, value| keeps(network.into(), value));
    }

    /// The prefixes that another map has otherwise, in order.
    pub fn differences<'a>(
        &'a self,
        other: &'a Self,
        is_same: impl Fn(&V, &V) -> bool,
    ) -> impl Iterator<Item = IpNet> {
        let pairs = self.iter().merge_join_by(other.iter(), |a, b| a.0.cmp(&b.0));
        let different = pairs
            .filter(move |pair| !matches!(pair, EitherOrBoth::Both(a, b) if is_same(a.1, b.1)));
        different.map(|pair| pair.into_left().0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &V)> {
        self.v4.iter().map(widen).chain(self.v6.iter().map(widen))
    }

    /// A prefix and all that are inside it, outer before inner.
    pub fn within(&self, outer: IpNet) -> impl Iterator<Item = (IpNet, &V)> {
        match outer {
            IpNet::V4(outer) => {
                Either::Left(self.v4.range(outer..=outer.broadcast().into()).map(widen))
            }
            IpNet::V6(outer) => {
                Either::Right(self.v6.range(outer..=outer.broadcast().into()).map(widen))
            }
        }
    }

    /// Whether so many changes are quicker to make in one sweep over everything.
    pub fn is_bulk(&self, changes: usize) -> bool {
        changes > 4096 + self.len() / 8
    }

    /// Sets or removes entries, of which no two have one prefix.
    pub fn update(&mut self, changes: impl ExactSizeIterator<Item = (IpNet, Option<V>)>) {
        if !self.is_bulk(changes.len()) {
            return changes.for_each(|(network, value)| self.set(network, value));
        }
        // A tree that is built in one sweep has full nodes, and takes half the memory.
        let remove_or_keep = |(network, value): (IpNet, Option<V>)| {
            if value.is_none() {
                self.set(network, None);
            }
            Some((network, value?))
        };
        let mut added: Self = changes.filter_map(remove_or_keep).collect();
        self.v4.append(&mut added.v4);
        self.v6.append(&mut added.v6);
    }
}
