//! The functions on netfilter's hooks, read from the kernel's memory. They show connection tracking,
//! NAT and every other module's filter, none of which the kernel announces.

use anyhow::{Result, ensure};
use lfa_common::freshness::{FORWARD_PATH, HOOKS, hooks_sum};

use crate::{
    kernel::{btf, memory::Memory},
    net::Family,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hook {
    pub family: Family,
    /// One of `NF_INET_PRE_ROUTING`, `NF_INET_FORWARD` and `NF_INET_POST_ROUTING`.
    pub number: i32,
    pub function: String,
}

/// The words of the kernel's memory that change with the firewall, and their addresses, for packets to
/// compare. See [`lfa_common::freshness::Freshness`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    pub generation_address: u64,
    pub hooks_address: u64,
    /// See [`lfa_common::board::Board::exceptions_address`].
    pub exceptions_address: u64,
    pub generation: u64,
    /// For each family.
    pub hooks: [u64; 2],
}

pub struct HookReader {
    memory: Memory,
    generation_address: u64,
    hooks_address: u64,
    exceptions_address: u64,
    /// The offset of the first entry in `struct nf_hook_entries`, and the size of each.
    entries: (u64, u64),
}

impl HookReader {
    /// For the calling thread's network namespace. Fails without BTF, and under lockdown.
    pub fn open() -> Result<Self> {
        let memory: Memory = Memory::open()?;
        btf::with_types(|types| {
            let offset = |name: &str, member: &str| types.offset(name, member).map(u64::from);
            let proxy: u64 = memory.word(memory.task()? + offset("task_struct", "nsproxy")?)?;
            let namespace: u64 = memory.word(proxy + offset("nsproxy", "net_ns")?)?;
            let first: u64 = offset("netns_nf", "hooks_ipv4")?;
            ensure!(namespace != 0 && offset("netns_nf", "hooks_ipv6")? == first + 8 * HOOKS);
            let hooks_address: u64 = namespace + offset("net", "nf")? + first;
            let exceptions = || -> Result<u64> {
                let pointer: u64 =
                    namespace + offset("net", "ipv6")? + offset("netns_ipv6", "rt6_stats")?;
                let statistics: u64 = memory.word(pointer)?;
                ensure!(statistics != 0);
                Ok(statistics + offset("rt6_statistics", "fib_rt_cache")?)
            };
            Ok(Self {
                // The kernel may have no IPv6.
                exceptions_address: exceptions().unwrap_or(0),
                // In a kernel without nftables, any word will do that the firewall alone changes.
                generation_address: offset("net", "nft").map_or(hooks_address, |at| namespace + at),
                hooks_address,
                entries: (
                    offset("nf_hook_entries", "hooks")?,
                    types.structure("nf_hook_entry")?.1.into(),
                ),
                memory,
            })
        })
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let Self { generation_address, hooks_address, exceptions_address, .. } = *self;
        // A word that cannot be read matches no packet's, so the kernel then forwards.
        let read = |address: u64| self.memory.word(address).unwrap_or(1);
        let hooks: [u64; 2] = Family::BOTH.map(|family| hooks_sum(hooks_address, family, read));
        Fingerprint {
            generation_address,
            hooks_address,
            exceptions_address,
            generation: read(generation_address),
            hooks,
        }
    }

    /// Those on the forward path. The result is right only if the fingerprint is the same afterwards.
    pub fn hooks(&self) -> Result<Vec<Hook>> {
        /// `MAX_HOOK_COUNT`, which bounds the work on a list that has just been freed.
        const MAX_ENTRIES: u16 = 1024;
        let (mut found, (first, size)) = (Vec::new(), self.entries);
        for family in Family::BOTH {
            for number in FORWARD_PATH {
                let list: u64 =
                    self.memory.word(self.hooks_address + 8 * (HOOKS * family as u64 + number))?;
                let [a, b, ..]: [u8; 8] = self.memory.word(list)?.to_ne_bytes();
                for index in 0..u64::from(u16::from_ne_bytes([a, b]).min(MAX_ENTRIES)) {
                    let function: String = self.memory.function(list + first + index * size)?;
                    found.push(Hook { family, number: number as i32, function });
                }
            }
        }
        Ok(found)
    }
}
