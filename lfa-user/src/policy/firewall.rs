//! What nftables' chains do to a packet. They are run as `nft_do_chain` runs them, on values that may be
//! unknown, so that a rule may match, may not, or may do either.

use std::collections::HashMap;

use libc::{
    NF_INET_FORWARD, NF_INET_POST_ROUTING, NF_INET_PRE_ROUTING, NF_NETDEV_INGRESS, NFPROTO_INET,
    NFPROTO_IPV4, NFPROTO_IPV6, NFPROTO_NETDEV, NFT_META_IIF, NFT_META_IIFNAME, NFT_META_NFPROTO,
    NFT_META_OIF, NFT_META_OIFNAME,
};

use super::{Answer, Check, Kind, Packet, Side};
use crate::{
    kernel::{
        filters::nftables::{Base, Device, Expression, Register, Table, Verdict},
        interfaces::Interface,
        nftables::NF_INET_INGRESS,
        system::System,
    },
    net::Family,
};

/// Where on the forward path a base chain is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// On the hook of some devices, where a packet's interfaces are not yet or no longer its ports.
    Device(Side),
    Prerouting,
    AfterRouting,
}

fn place(table: &Table, base: &Base) -> Option<Place> {
    match (table.protocol, base.hook) {
        (NFPROTO_NETDEV, NF_NETDEV_INGRESS) | (NFPROTO_INET, NF_INET_INGRESS) => {
            Some(Place::Device(Side::Ingress))
        }
        (NFPROTO_NETDEV, _) => Some(Place::Device(Side::Egress)),
        (NFPROTO_IPV4 | NFPROTO_IPV6 | NFPROTO_INET, NF_INET_PRE_ROUTING) => {
            Some(Place::Prerouting)
        }
        (NFPROTO_IPV4 | NFPROTO_IPV6 | NFPROTO_INET, NF_INET_FORWARD | NF_INET_POST_ROUTING) => {
            Some(Place::AfterRouting)
        }
        _ => None,
    }
}

/// Whether a table's chains may see a family's packets.
pub fn has_family(table: &Table, family: Family) -> bool {
    table.protocol != [NFPROTO_IPV6, NFPROTO_IPV4][family as usize]
}

/// Whether a packet may cross one of these devices. A name that no interface has may be an alternative
/// name of any.
fn may_cross(system: &System, packet: &Packet<'_>, side: Side, devices: &[Device]) -> bool {
    devices.iter().any(|device| match device {
        Device::Prefix(start) => packet.may_cross(system, side, |it| it.name.starts_with(start)),
        Device::Name(name) => {
            system.interface(name).is_err() || packet.may_cross(system, side, |it| it.name == *name)
        }
    })
}

/// One for each base chain on the forward path, for each NAT chain, and for each flowtable.
pub fn checks(system: &System) -> Vec<Check<'_>> {
    let mut checks: Vec<Check<'_>> = Vec::new();
    for table in system.filters.nftables.tables.iter() {
        for (name, chain) in &table.chains {
            let Some(base) = &chain.base else { continue };
            let cause: String = format!(
                "the nftables firewall has chain `{name}` of table `{}` on the forward path",
                table.name
            );
            if base.is_nat {
                // Even an empty one, on any hook, goes on translating the connections that are open.
                let answer =
                    |packet: &Packet<'_>| Answer::unless_met(has_family(table, packet.family));
                checks.push(Check::new(Kind::Nat, cause, answer));
            } else if let Some(place) = place(table, base) {
                checks.push(Check::new(Kind::Filter, cause, move |packet| {
                    let is_met: bool = has_family(table, packet.family)
                        && !matches!(place, Place::Device(side) if !may_cross(system, packet, side, &base.devices));
                    let mut run: Run<'_> = Run { table, packet, place, chains: HashMap::new() };
                    if is_met { run.base_chain(name, base) } else { Answer::Accepted }
                }));
            }
        }
    }
    // A flowtable goes on translating and forwarding its flows after the rule that added them is gone.
    for flowtable in &system.filters.nftables.flowtables {
        let cause: String =
            format!("the nftables firewall has flowtable `{}` there", flowtable.name);
        checks.push(Check::new(Kind::Stateful, cause, |packet| {
            Answer::unless_met(may_cross(system, packet, Side::Ingress, &flowtable.devices))
        }));
    }
    checks
}

/// What a register holds.
#[derive(Clone)]
enum Value {
    Known(Vec<u8>),
    /// The type of a destination that is not this router's.
    NotLocal,
    Unknown,
}

impl Value {
    /// Whether it starts with these bytes. None if that is not known.
    fn starts_with(&self, bytes: &[u8]) -> Option<bool> {
        match self {
            Self::Known(own) => Some(own.get(..bytes.len())? == bytes),
            Self::NotLocal if bytes == u32::from(libc::RTN_LOCAL).to_ne_bytes() => Some(false),
            Self::NotLocal | Self::Unknown => None,
        }
    }
}

/// The ways in which a packet may leave a chain or a rule.
#[derive(Clone, Copy, Default)]
struct Ends {
    accepts: bool,
    drops: bool,
    /// Back to the chain that jumped here, or to the base chain's policy.
    returns: bool,
}

/// One packet's way through one base chain. Its methods give None as soon as the packet may meet
/// something with a side effect, or something that is not known.
struct Run<'a> {
    table: &'a Table,
    packet: &'a Packet<'a>,
    place: Place,
    /// The chains that were run already. Nothing has changed the packet since.
    chains: HashMap<&'a str, Ends>,
}

impl<'a> Run<'a> {
    fn base_chain(&mut self, name: &'a str, base: &Base) -> Answer {
        let Some(Ends { accepts, drops, returns }) = self.chain(name) else {
            return Answer::OnlyTheKernelCanTell;
        };
        match (accepts || returns && base.accepts, drops || returns && !base.accepts) {
            _ if returns && base.counts => Answer::OnlyTheKernelCanTell,
            (true, false) => Answer::Accepted,
            (false, true) => Answer::Refused,
            _ => Answer::OnlyTheKernelCanTell,
        }
    }

    /// The kernel refuses chains that lead round in a circle, but a reading across two commits may
    /// have them. A chain that is being run counts as one that may end in any way.
    fn chain(&mut self, name: &'a str) -> Option<Ends> {
        if let Some(&known) = self.chains.get(name) {
            return Some(known);
        }
        self.chains.insert(name, Ends { accepts: true, drops: true, returns: true });
        let (mut ends, mut goes_on): (Ends, bool) = (Ends::default(), true);
        for rule in &self.table.chains.get(name)?.rules {
            goes_on = self.rule(rule, &mut ends)?;
            if !goes_on {
                break;
            }
        }
        ends.returns |= goes_on;
        self.chains.insert(name, ends);
        Some(ends)
    }

    /// Adds the rule's verdict to `ends`, and returns whether the packet may go on to the next rule.
    fn rule(&mut self, steps: &'a [Expression], ends: &mut Ends) -> Option<bool> {
        // Only the register that was written last is followed.
        let (mut latest, mut may_fail): (Option<(Register, Value)>, bool) = (None, false);
        for step in steps {
            let read = |wanted: &Register| match &latest {
                Some((register, value)) if register == wanted => value.clone(),
                _ => Value::Unknown,
            };
            let holds: Option<bool> = match step {
                Expression::Compare { register, value, is_inverted } => {
                    read(register).starts_with(value).map(|is_equal| is_equal != *is_inverted)
                }
                Expression::Lookup { register, set, is_inverted } => {
                    let keys: &Option<Vec<Vec<u8>>> = self.table.sets.get(set)?;
                    let found = keys.as_ref().and_then(|keys| is_among(&read(register), keys));
                    found.map(|is_member| is_member != *is_inverted)
                }
                Expression::Verdict(verdict) => {
                    return Some(self.verdict(verdict, ends)? || may_fail);
                }
                _ => {
                    latest = self.load(step, read)?;
                    // A step that cannot load its value ends the rule.
                    matches!(latest, Some((_, Value::Known(_)))).then_some(true)
                }
            };
            match holds {
                Some(false) => return Some(true),
                Some(true) => {}
                None => may_fail = true,
            }
        }
        Some(true)
    }

    /// Returns whether the packet may go on to the next rule.
    fn verdict(&mut self, verdict: &'a Verdict, ends: &mut Ends) -> Option<bool> {
        match verdict {
            Verdict::Continue => return Some(true),
            Verdict::Accept => ends.accepts = true,
            Verdict::Drop => ends.drops = true,
            Verdict::Return => ends.returns = true,
            Verdict::Jump(chain) | Verdict::Goto(chain) => {
                let inner: Ends = self.chain(chain)?;
                (ends.accepts, ends.drops) =
                    (ends.accepts || inner.accepts, ends.drops || inner.drops);
                if matches!(verdict, Verdict::Jump(_)) {
                    return Some(inner.returns);
                }
                ends.returns |= inner.returns;
            }
        }
        Some(false)
    }

    /// What a step that only computes leaves in a register, if the register is known.
    fn load(
        &self,
        step: &Expression,
        read: impl Fn(&Register) -> Value,
    ) -> Option<Option<(Register, Value)>> {
        Some(match step {
            Expression::Constant(register, value) => Some((*register, Value::Known(value.clone()))),
            Expression::LoadMeta(register, key) => {
                Some((*register, self.meta(*key).map_or(Value::Unknown, Value::Known)))
            }
            Expression::Fib { register, is_of_source: false, is_type: true } => {
                Some((*register, Value::NotLocal))
            }
            Expression::Bitwise { from, to, keep, flip } => match read(from) {
                Value::Known(bytes) => {
                    let bytes = itertools::izip!(bytes, keep, flip);
                    Some((
                        *to,
                        Value::Known(bytes.map(|(byte, keep, flip)| byte & keep ^ flip).collect()),
                    ))
                }
                _ => None,
            },
            Expression::Fib { .. } | Expression::Unread => None,
            _ => return None,
        })
    }

    fn meta(&self, key: i32) -> Option<Vec<u8>> {
        let side: Side = match (key, self.place) {
            (_, Place::Device(_)) => return None,
            (NFT_META_NFPROTO, _) => {
                return Some(vec![[NFPROTO_IPV4, NFPROTO_IPV6][self.packet.family as usize] as u8]);
            }
            (NFT_META_IIF | NFT_META_IIFNAME, _) => Side::Ingress,
            (NFT_META_OIF | NFT_META_OIFNAME, Place::AfterRouting) => Side::Egress,
            _ => return None,
        };
        // In a VRF, a chain sees the port at some hooks and the VRF's device at others.
        let port: &Interface = self.packet.port(side).filter(|port| port.vrf.is_none())?;
        if matches!(key, NFT_META_IIF | NFT_META_OIF) {
            return Some(port.index.to_ne_bytes().into());
        }
        let mut name: Vec<u8> = port.name.clone().into_bytes();
        name.resize(libc::IFNAMSIZ, 0);
        Some(name)
    }
}

/// None if that is not known, as for a key that goes on into the next register.
fn is_among(value: &Value, keys: &[Vec<u8>]) -> Option<bool> {
    keys.iter().try_fold(false, |is_found, key| Some(is_found | value.starts_with(key)?))
}
