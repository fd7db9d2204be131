//! Tells whether a packet socket's filter may accept a packet that XDP could forward.
//!
//! The classic BPF program (`linux/filter.h`) is run on a packet of which little is known, and
//! follows both ways of each jump that this leaves open. Whatever is not understood may accept.

use std::collections::HashSet;

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGE,
    BPF_JGT, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_LDX, BPF_LSH, BPF_MEM, BPF_MISC, BPF_MSH,
    BPF_MUL, BPF_RET, BPF_RSH, BPF_ST, BPF_STX, BPF_TAX, BPF_X, ETH_P_IP, ETH_P_IPV6,
    ETH_P_MPLS_UC, SKF_AD_OFF, SKF_AD_PROTOCOL, SKF_LL_OFF, SKF_NET_OFF,
};

use super::packet_socket::NO_CAPTURE;

const ETHERNET: i64 = 14;
/// The most states that are visited for one filter.
const PATIENCE: usize = 4096;

/// What daemons listen for on their own links, and a router is not expected to forward:
/// hop-by-hop options, IGMP, OSPF, PIM and VRRP.
const CONTROL_PROTOCOLS: &[u32] = &[0, 2, 89, 103, 112];
/// DHCP, DHCPv6 and single-hop BFD.
const CONTROL_PORTS: &[u32] = &[67, 68, 546, 547, 3784];
/// The last four bytes of the addresses of LLDP, CDP, FDP, SONMP and EDP.
const DISCOVERY_ADDRESSES: &[u32] =
    &[0xc200_0000, 0xc200_0003, 0xc200_000e, 0x0ccc_cccc, 0x52cc_cccc, 0x8100_0100, 0x2b00_0000];
/// The first bytes of IS-IS's LLC header, as a filter may load them.
const ISIS_STARTS: &[u32] = &[0xfe, 0xfefe, 0xfefe_0383];

/// A number of which some bits are known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Value {
    known: u32,
    /// Zero where they are not known.
    bits: u32,
    /// It is none of these.
    never: &'static [u32],
}

impl Value {
    fn exactly(bits: u32) -> Self {
        Self { known: u32::MAX, bits, never: &[] }
    }

    fn exact(self) -> Option<u32> {
        (self.known == u32::MAX).then_some(self.bits)
    }

    fn compute(self, operation: u32, operand: Self) -> Option<Self> {
        let (Self { known, bits, .. }, operand) = (self, operand.exact()?);
        Some(match operation {
            BPF_AND => Self { known: known | !operand, bits: bits & operand, never: &[] },
            BPF_RSH => {
                Self { known: !(!known).checked_shr(operand)?, bits: bits >> operand, never: &[] }
            }
            BPF_ADD => Self::exactly(self.exact()?.wrapping_add(operand)),
            BPF_MUL => Self::exactly(self.exact()?.wrapping_mul(operand)),
            BPF_LSH => Self::exactly(self.exact()?.checked_shl(operand)?),
            _ => return None,
        })
    }

    /// None if the comparison can go either way.
    fn compare(self, operation: u32, operand: Self) -> Option<bool> {
        let (operand, least, most) = (operand.exact()?, self.bits, self.bits | !self.known);
        let (holds, fails): (bool, bool) = match operation {
            BPF_JEQ => (
                self.exact() == Some(operand),
                operand & self.known != least || self.never.contains(&operand),
            ),
            BPF_JGT => (least > operand, most <= operand),
            BPF_JGE => (least >= operand, most < operand),
            BPF_JSET => (least & operand != 0, most & operand == 0),
            _ => return None,
        };
        (holds || fails).then_some(holds)
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Machine {
    at: usize,
    accumulator: Value,
    index: Value,
    memory: [Value; libc::BPF_MEMWORDS as usize],
}

/// Any packet of one type that XDP could forward, as a socket sees it.
#[derive(Clone, Copy)]
pub struct Transit {
    pub ether_type: i32,
    pub has_link_header: bool,
    /// It may also be of a protocol that daemons use on their own links.
    pub includes_control: bool,
}

impl Transit {
    /// The byte at an offset from the network header: which bits are known, and those bits.
    fn byte(self, offset: i64) -> (u8, u8) {
        match (offset, self.ether_type) {
            (-2, _) => (0xff, (self.ether_type >> 8) as u8),
            (-1, _) => (0xff, self.ether_type as u8),
            // XDP leaves IPv4 options to the kernel.
            (0, ETH_P_IP) => (0xff, 0x45),
            (0, ETH_P_IPV6) => (0xf0, 0x60),
            _ => (0, 0),
        }
    }

    /// `offset` is as a filter gives it.
    fn load(self, offset: i32, size: u32) -> Value {
        let offset: i64 = match offset {
            _ if offset == SKF_AD_OFF + SKF_AD_PROTOCOL => {
                return Value::exactly(self.ether_type as u32);
            }
            0.. => i64::from(offset) - if self.has_link_header { ETHERNET } else { 0 },
            SKF_AD_OFF.. => return Value::default(),
            SKF_NET_OFF.. => (offset - SKF_NET_OFF).into(),
            _ => i64::from(offset) - i64::from(SKF_LL_OFF) - ETHERNET,
        };
        let length: i64 = match size {
            BPF_B => 1,
            BPF_H => 2,
            _ => 4,
        };
        let mut value: Value = Value::exactly(0);
        for (known, bits) in (offset..offset + length).map(|offset| self.byte(offset)) {
            value.known = value.known << 8 | u32::from(known);
            value.bits = value.bits << 8 | u32::from(bits);
        }
        value.never = match (self.ether_type, offset, length) {
            (_, -12, 4) => DISCOVERY_ADDRESSES,
            (ETH_P_MPLS_UC, 0, _) => ISIS_STARTS,
            _ if self.includes_control => &[],
            (ETH_P_IP, 9, 1) | (ETH_P_IPV6, 6, 1) => CONTROL_PROTOCOLS,
            (ETH_P_IP, 20 | 22, 2) | (ETH_P_IPV6, 40 | 42, 2) => CONTROL_PORTS,
            _ => &[],
        };
        value
    }

    /// What a load instruction gives. None if that is not known.
    fn operand(self, machine: &Machine, code: u32, constant: u32) -> Option<Value> {
        let size: u32 = code & 0x18;
        match code & 0xe0 {
            BPF_IMM => Some(Value::exactly(constant)),
            BPF_ABS => Some(self.load(constant as i32, size)),
            BPF_IND => Some(self.load(machine.index.exact()?.wrapping_add(constant) as i32, size)),
            BPF_MEM => machine.memory.get(constant as usize).copied(),
            BPF_MSH => Some(Value::exactly(4 * (self.load(constant as i32, BPF_B).exact()? & 0xf))),
            _ => None,
        }
    }

    /// `filter` is an array of `struct sock_filter`.
    pub fn may_pass(self, filter: &[u8]) -> bool {
        let program: &[[u8; 8]] = filter.as_chunks().0;
        let (mut pending, mut seen) = (vec![Machine::default()], HashSet::<Machine>::new());
        while let Some(mut machine) = pending.pop() {
            let Some(&[low, high, if_true, if_false, a, b, c, d]) = program.get(machine.at) else {
                return true;
            };
            let (code, constant): (u32, u32) =
                (u16::from_ne_bytes([low, high]).into(), u32::from_ne_bytes([a, b, c, d]));
            let operation: u32 = code & 0xf0;
            let source: Value =
                if code & BPF_X == 0 { Value::exactly(constant) } else { machine.index };
            machine.at += 1;
            match code & 0x07 {
                _ if (machine.at, code, constant) == (1, BPF_LD | BPF_IMM, NO_CAPTURE) => {
                    return false;
                }
                BPF_LD => {
                    machine.accumulator = self.operand(&machine, code, constant).unwrap_or_default()
                }
                BPF_LDX => {
                    machine.index = self.operand(&machine, code, constant).unwrap_or_default()
                }
                BPF_ST => {
                    machine.memory[constant as usize % machine.memory.len()] = machine.accumulator
                }
                BPF_STX => machine.memory[constant as usize % machine.memory.len()] = machine.index,
                BPF_ALU => {
                    machine.accumulator =
                        machine.accumulator.compute(operation, source).unwrap_or_default()
                }
                BPF_MISC if code & 0xf8 == BPF_TAX => machine.index = machine.accumulator,
                BPF_MISC => machine.accumulator = machine.index,
                BPF_JMP if operation == BPF_JA => machine.at += constant as usize,
                BPF_JMP => {
                    let outcome: Option<bool> = machine.accumulator.compare(operation, source);
                    if outcome.is_none() {
                        let other =
                            Machine { at: machine.at + usize::from(if_true), ..machine.clone() };
                        if seen.insert(other.clone()) {
                            pending.push(other);
                        }
                    }
                    machine.at +=
                        usize::from(if outcome == Some(true) { if_true } else { if_false });
                }
                _ if code == BPF_RET | BPF_K && constant == 0 => continue,
                _ => return true,
            }
            if seen.len() > PATIENCE {
                return true;
            }
            pending.push(machine);
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Program = &'static [(u16, u8, u8, u32)];

    const KEEP: (u16, u8, u8, u32) = (0x06, 0, 0, 0xffff);
    const DROP: (u16, u8, u8, u32) = (0x06, 0, 0, 0);

    /// UDP over IPv4 to this port, behind a header of any length.
    fn udp_to(port: u32) -> Vec<(u16, u8, u8, u32)> {
        let head = [(0x28, 0, 0, 12), (0x15, 0, 6, 0x800), (0x30, 0, 0, 23), (0x15, 0, 4, 17)];
        [&head[..], &[(0xb1, 0, 0, 14), (0x48, 0, 0, 16), (0x15, 0, 1, port), KEEP, DROP]].concat()
    }

    /// For IPv4, IPv6 and MPLS.
    fn passes(
        program: &[(u16, u8, u8, u32)],
        has_link_header: bool,
        includes_control: bool,
    ) -> [bool; 3] {
        let bytes = |&(code, yes, no, constant): &(u16, u8, u8, u32)| {
            [&code.to_ne_bytes()[..], &[yes, no], &constant.to_ne_bytes()].concat()
        };
        let filter: Vec<u8> = program.iter().flat_map(bytes).collect();
        [ETH_P_IP, ETH_P_IPV6, ETH_P_MPLS_UC].map(|ether_type| {
            Transit { ether_type, has_link_header, includes_control }.may_pass(&filter)
        })
    }

    #[test]
    fn filters_for_a_link_s_own_protocols_pass_no_transit_packet() {
        let isis: Program = &[(0x28, 0, 0, 0), (0x15, 0, 1, 0xfefe), KEEP, DROP];
        let arp: Program = &[(0x28, 0, 0, 0xffff_f000), (0x15, 0, 1, 0x806), KEEP, DROP];
        let llc: Program = &[(0x28, 0, 0, 12), (0x25, 1, 0, 1500), KEEP, DROP];
        let cdp: Program = &[(0x20, 0, 0, 2), (0x15, 0, 1, 0x0ccc_cccc), KEEP, DROP];
        for (program, has_link_header) in [
            (isis, false),
            (arp, false),
            (llc, true),
            (cdp, true),
            (&udp_to(68), true),
            (&[DROP], true),
        ] {
            assert_eq!(passes(program, has_link_header, false), [false; 3], "{program:x?}");
        }
    }

    #[test]
    fn any_other_filter_passes_the_types_that_it_can_match() {
        let by_length: Program = &[(0x80, 0, 0, 0), (0x25, 0, 1, 1000), KEEP, DROP];
        let version_6: Program = &[(0x30, 0, 0, 0), (0x74, 0, 0, 4), (0x15, 0, 1, 6), KEEP, DROP];
        assert_eq!(passes(&udp_to(5000), true, false), [true, false, false]);
        assert_eq!(passes(&udp_to(68), true, true), [true, false, false]);
        assert_eq!(passes(by_length, true, false), [true; 3]);
        assert_eq!(passes(version_6, false, false), [false, true, true]);
        assert_eq!(passes(&[(0x30, 0, 0, 30), (0x16, 0, 0, 0)], true, false), [true; 3]);
    }
}
