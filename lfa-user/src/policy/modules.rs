//! The rest of the forward path, whose rules are not read: connection tracking, legacy iptables, IPVS,
//! netfilter's BPF programs, IPsec, and any other module's hook.

use super::{
    Check, Effects, Kind,
    hooks::{Owner, owner},
};
use crate::{
    kernel::{
        filters::{Filters, Hook},
        system::System,
    },
    net::Family,
};

pub(super) fn checks<'a>(system: &'a System, effects: &Effects) -> Vec<Check<'a>> {
    let Filters { legacy, hooks, fingerprint, links, has_ipvs_nat, ipsec, .. } = &system.filters;
    let mut checks: Vec<Check<'a>> = Vec::new();
    let mut add = |family: Family, kind: Kind, cause: &str| {
        checks.push(Check::of_family(family, kind, cause.to_owned()))
    };
    // No packet could see a rule being added to such a table, so even an empty one counts.
    for table in legacy {
        let (name, kind) =
            (&table.name, if table.name == "nat" { Kind::Nat } else { Kind::Filter });
        add(
            table.family,
            kind,
            &format!("the legacy iptables firewall has table `{name}` on the forward path"),
        );
    }
    for (id, family) in links.iter() {
        add(
            family,
            Kind::Filter,
            &format!("BPF link {id} has a netfilter program on the forward path"),
        );
    }
    for hook in hooks.iter().filter(|hook| owner(hook) == Owner::Unknown) {
        let cause: String = format!(
            "the kernel's function {} is on a netfilter hook of the forward path",
            hook.function
        );
        add(hook.family, Kind::Filter, &cause);
    }
    for family in Family::BOTH {
        let is_tracking = |hook: &Hook| hook.family == family && owner(hook) == Owner::Conntrack;
        let tracks: bool = if fingerprint.is_some() {
            hooks.iter().any(is_tracking)
        } else {
            effects.tracks[family as usize]
        };
        let others: [(bool, Kind, &str); 5] = [
            (
                tracks,
                Kind::Stateful,
                "the firewall has connection tracking on, which sees every forwarded packet",
            ),
            (*has_ipvs_nat, Kind::Nat, "IPVS has a server behind NAT"),
            (ipsec.may_apply[family as usize], Kind::Setting, "an IPsec policy may apply"),
            (ipsec.blocks, Kind::Setting, "the default IPsec policy blocks"),
            (
                family == Family::V4 && system.forwards_by_path_mtu,
                Kind::Setting,
                "net.ipv4.ip_forward_use_pmtu has the kernel forward by the path MTUs that it has learnt",
            ),
        ];
        for (_, kind, cause) in others.into_iter().filter(|(holds, ..)| *holds) {
            add(family, kind, cause);
        }
    }
    checks
}
