//! The functions on netfilter's hooks that `lfa` knows by name.

use crate::kernel::filters::Hook;

/// What a function on one of netfilter's hooks belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// It does nothing to a packet that is routed between two ports, or another check reads it.
    Accounted,
    Conntrack,
    Unknown,
}

pub fn owner(hook: &Hook) -> Owner {
    match hook.function.as_str() {
        "nft_do_chain_ipv4" | "nft_do_chain_ipv6" | "nft_do_chain_inet" | "nf_hook_run_bpf"
        | "ipt_do_table" | "ip6t_do_table" | "iptable_mangle_hook" | "ip6table_mangle_hook"
        // A hook that has been removed, and br_netfilter's for packets that a bridge has filtered.
        | "accept_all" | "ip_sabotage_in"
        // These act only on packets that a firewall rule, IPsec or NetLabel has labelled.
        | "selinux_ip_forward" | "selinux_ip_postroute" | "apparmor_ip_postroute" => Owner::Accounted,
        "ipv4_conntrack_defrag" | "ipv4_conntrack_in" | "ipv4_confirm" | "ipv6_defrag"
        | "ipv6_conntrack_in" | "ipv6_confirm" | "nf_confirm" | "nf_nat_ipv4_pre_routing"
        | "nf_nat_ipv4_out" | "nf_nat_ipv6_in" | "nf_nat_ipv6_out" => Owner::Conntrack,
        _ => Owner::Unknown,
    }
}
