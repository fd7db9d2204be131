//! The routes that answer for a prefix once the kernel has deleted its own. See [`Cover`].

use std::collections::BTreeSet;

use ipnet::IpNet;
use itertools::Itertools;
use lfa_common::{
    answer::{Answer, Cover, MAX_COVERS},
    board::Board,
};

use super::next_hops::NextHops;
use crate::{
    model::Forwarding,
    net::{self, Family},
    rib::Rib,
};

/// In a larger table, only default routes and those that discard are looked at. Any other covering
/// route there leads to a neighbour that announces the destination.
const MAX_SEARCHED: usize = 4096;

#[derive(Default)]
pub struct Covers {
    /// The routes that discard, other than those for one address.
    discarding: BTreeSet<IpNet>,
    is_outdated: bool,
}

impl Covers {
    pub fn note(&mut self, network: IpNet, forwarding: Option<Forwarding>) {
        self.is_outdated = true;
        if forwarding == Some(Forwarding::Ignored)
            && network.prefix_len() < network.max_prefix_len()
        {
            self.discarding.insert(network);
        } else {
            self.discarding.remove(&network);
        }
    }

    /// Some path list has other legs, so a covering route may have another gateway.
    pub fn doubt(&mut self) {
        self.is_outdated = true;
    }

    pub fn write(&mut self, board: &Board, rib: &Rib, next_hops: &NextHops) {
        if !std::mem::take(&mut self.is_outdated) {
            return;
        }
        let routes = rib.selected();
        let answer = |network: IpNet| -> Option<Answer> {
            routes
                .within(network)
                .skip(1)
                .take(MAX_SEARCHED)
                .find_map(|(_, inner)| inner.list())?;
            Some(match *routes.get(network)? {
                Forwarding::Ignored => Answer::DISCARD,
                Forwarding::Interface(ifindex) => Answer::gateway(ifindex, [0; 4]),
                Forwarding::Paths(id) => match &rib.list(id)?.legs[..] {
                    [only] => Answer(board.answer(next_hops.id(&only.primary)?).get()),
                    _ => Answer::ANY,
                },
                _ => Answer::ANY,
            })
        };
        for family in Family::BOTH {
            let all: IpNet = net::default_route(family);
            let discarding =
                self.discarding.iter().copied().filter(|network| all.contains(network));
            let others = routes.within(all).take_while(|_| routes.len() <= MAX_SEARCHED);
            let candidates = [all].into_iter().chain(discarding.take(MAX_SEARCHED));
            let candidates = candidates.chain(others.map(|(network, _)| network)).unique();
            let mut found = candidates.filter_map(|network| Some((network, answer(network)?)));
            let slots: &[Cover; MAX_COVERS] = &board.covers[family as usize];
            for slot in slots {
                let (start, mask, answer): (u64, u64, Answer) = match found.next() {
                    Some((network, answer)) => {
                        let high = |bits: u128| (bits >> 64) as u64;
                        (
                            high(net::bits(network.addr())),
                            high(net::mask(network.prefix_len().into())),
                            answer,
                        )
                    }
                    None => (1, 0, Answer::NO_ROUTE),
                };
                slot.answer.set(answer.0);
                slot.mask.set(mask);
                slot.start.set(start);
            }
        }
    }
}
