//! What one nftables rule can do to a forwarded packet. An expression that is not known can do
//! anything that needs no state.

use libc::{
    NF_ACCEPT, NFT_CMP_EQ, NFT_CONTINUE, NFT_GOTO, NFT_JUMP, NFT_META_IIF, NFT_META_IIFNAME,
    NFT_META_MARK, NFT_META_NFPROTO, NFT_META_OIF, NFT_META_OIFNAME, NFT_RETURN,
};

use crate::{
    kernel::{
        interfaces::{Interface, Interfaces},
        netlink::{attribute, attributes, read_text, read_u32},
        nftables::{
            NFTA_BITWISE_XOR, NFTA_CMP_DATA, NFTA_CMP_OP, NFTA_DATA_VALUE, NFTA_DATA_VERDICT,
            NFTA_EXPR_DATA, NFTA_EXPR_NAME, NFTA_IMMEDIATE_DATA, NFTA_META_KEY, NFTA_META_SREG,
            NFTA_VERDICT_CODE, number,
        },
        obstacles::{Kind, Scope},
    },
    net::Family,
};

const NFTA_CT_SREG: u16 = 4;
const NFTA_LOOKUP_DREG: u16 = 3;
const NFTA_PAYLOAD_BASE: u16 = 2;
const NFTA_PAYLOAD_OFFSET: u16 = 3;
const NFTA_PAYLOAD_SREG: u16 = 5;
const NFTA_FIB_RESULT: u16 = 2;
const NFTA_FIB_FLAGS: u16 = 3;
const NFT_FIB_RESULT_ADDRTYPE: i32 = 3;
const NFTA_FIB_F_SADDR: i32 = 1;
/// Of an iptables match or target.
const NFTA_XT_NAME: u16 = 1;
const NFTA_XT_INFO: u16 = 3;
/// Where the IPv4 header has its destination. IPv6 has its own later.
const DESTINATION: i32 = 16;

/// What the latest expression put in a register.
#[derive(Clone, Copy)]
enum Loaded {
    Meta(i32),
    AddressType,
    /// These bits were set, whatever else is there.
    Bits(u32),
    Other,
}

#[derive(Default)]
pub struct Rule {
    /// None if it only accepts, or cannot match. To count is an effect too.
    pub effect: Option<Kind>,
    pub jumps: bool,
    /// What a packet must be, before the first effect.
    pub family: Option<Family>,
    /// The same for an interface: the `meta` key, and the index or the start of the name.
    port: Option<(i32, Vec<u8>)>,
    is_for_local_addresses: bool,
    /// The bits that it sets in a mark.
    pub mark: Option<u32>,
    pub checks_source: bool,
    /// It does so with no connection to tell of it.
    pub rewrites_destination: bool,
}

impl Rule {
    pub fn dropping() -> Self {
        Self { effect: Some(Kind::Filter), ..Self::default() }
    }

    pub fn parse(expressions: &[u8]) -> Self {
        let (mut rule, mut loaded): (Self, Loaded) = (Self::default(), Loaded::Other);
        for (_, expression) in attributes(expressions) {
            let part = |kind: u16| attribute(expression, kind).unwrap_or_default();
            loaded = rule.follow(&read_text(part(NFTA_EXPR_NAME)), part(NFTA_EXPR_DATA), loaded);
        }
        rule
    }

    fn affect(&mut self, kind: Kind) {
        self.effect = self.effect.max(Some(kind));
    }

    fn follow(&mut self, name: &str, data: &[u8], loaded: Loaded) -> Loaded {
        let value = |kind: u16| attribute(attribute(data, kind)?, NFTA_DATA_VALUE);
        let bits = |kind: u16| value(kind).and_then(read_u32).map_or(Loaded::Other, Loaded::Bits);
        let has = |kind: u16| attribute(data, kind).is_some();
        match name {
            "meta" if !has(NFTA_META_SREG) => {
                return number(data, NFTA_META_KEY).map_or(Loaded::Other, Loaded::Meta);
            }
            "meta" | "ct" => {
                let (source, kind): (u16, Kind) = match name {
                    "ct" => (NFTA_CT_SREG, Kind::Stateful),
                    _ => (NFTA_META_SREG, Kind::Filter),
                };
                self.affect(kind);
                // The two have the same key for their marks.
                if let (Loaded::Bits(bits), Some(NFT_META_MARK)) =
                    (loaded, number(data, NFTA_META_KEY))
                {
                    self.mark = self.mark.or(has(source).then_some(bits));
                }
            }
            "cmp" if self.effect.is_none() && number(data, NFTA_CMP_OP) == Some(NFT_CMP_EQ) => {
                self.require(loaded, value(NFTA_CMP_DATA).unwrap_or_default())
            }
            "bitwise" => return bits(NFTA_BITWISE_XOR),
            "immediate" => match verdict(data) {
                None => return bits(NFTA_IMMEDIATE_DATA),
                Some(NF_ACCEPT | NFT_CONTINUE | NFT_RETURN) => {}
                Some(NFT_JUMP | NFT_GOTO) => self.jumps = true,
                Some(_) => self.affect(Kind::Filter),
            },
            "lookup" if number(data, NFTA_LOOKUP_DREG) == Some(libc::NFT_REG_VERDICT) => {
                self.affect(Kind::Filter);
                self.jumps = true;
            }
            "payload" if has(NFTA_PAYLOAD_SREG) => {
                self.affect(Kind::Filter);
                self.rewrites_destination |= number(data, NFTA_PAYLOAD_BASE)
                    == Some(libc::NFT_PAYLOAD_NETWORK_HEADER)
                    && number(data, NFTA_PAYLOAD_OFFSET) >= Some(DESTINATION);
            }
            "fib" if number(data, NFTA_FIB_RESULT) == Some(NFT_FIB_RESULT_ADDRTYPE) => {
                return Loaded::AddressType;
            }
            "fib" => {
                self.checks_source |=
                    number(data, NFTA_FIB_FLAGS).unwrap_or(0) & NFTA_FIB_F_SADDR != 0
            }
            "match" | "target" => self.follow_iptables(data),
            "nat" | "masq" | "redir" => self.affect(Kind::Nat),
            "connlimit" | "flow_offload" | "objref" | "synproxy" => self.affect(Kind::Stateful),
            "cmp" | "range" | "lookup" | "payload" | "byteorder" | "rt" | "hash" => {}
            _ => self.affect(Kind::Filter),
        }
        Loaded::Other
    }

    fn follow_iptables(&mut self, data: &[u8]) {
        let name: String = attribute(data, NFTA_XT_NAME).map(read_text).unwrap_or_default();
        self.checks_source |= name == "rpfilter";
        if name == "MARK" {
            self.mark = attribute(data, NFTA_XT_INFO).and_then(read_u32);
        }
        self.affect(match &*name {
            "DNAT" | "SNAT" | "MASQUERADE" | "NETMAP" | "REDIRECT" => Kind::Nat,
            "state" | "helper" | "CT" | "CONNMARK" => Kind::Stateful,
            _ if name.starts_with("conn") => Kind::Stateful,
            _ => Kind::Filter,
        });
        self.rewrites_destination |= name == "DNPT";
    }

    fn require(&mut self, loaded: Loaded, value: &[u8]) {
        match loaded {
            Loaded::Meta(
                key @ (NFT_META_IIF | NFT_META_OIF | NFT_META_IIFNAME | NFT_META_OIFNAME),
            ) => self.port = Some((key, value.to_vec())),
            Loaded::Meta(NFT_META_NFPROTO) => {
                let is_v4: bool = value == [libc::NFPROTO_IPV4 as u8];
                self.family = Some(if is_v4 { Family::V4 } else { Family::V6 });
            }
            Loaded::AddressType => {
                self.is_for_local_addresses |= read_u32(value) == Some(libc::RTN_LOCAL.into())
            }
            _ => {}
        }
    }

    /// The forwarded packets that can reach its effect.
    pub fn scopes(&self, interfaces: &Interfaces) -> Vec<Scope> {
        if self.is_for_local_addresses {
            return Vec::new();
        }
        let Some((key, value)) = &self.port else { return vec![Scope::All] };
        let matches = |interface: &&Interface| match *key {
            NFT_META_IIF | NFT_META_OIF => read_u32(value) == Some(interface.index),
            _ if value.contains(&0) => interface.name == read_text(value),
            _ => interface.name.as_bytes().starts_with(value),
        };
        let side: fn(String) -> Scope = if matches!(*key, NFT_META_IIF | NFT_META_IIFNAME) {
            Scope::Ingress
        } else {
            Scope::Egress
        };
        interfaces.values().filter(matches).map(|interface| side(interface.name.clone())).collect()
    }
}

fn verdict(immediate: &[u8]) -> Option<i32> {
    let data: &[u8] = attribute(immediate, NFTA_IMMEDIATE_DATA)?;
    number(attribute(data, NFTA_DATA_VERDICT)?, NFTA_VERDICT_CODE)
}
