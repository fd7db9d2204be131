//! The fentry program that clears a liveness word when its port loses carrier.

use std::fs;

use anyhow::{Context, Result};
use aya::{Btf, Ebpf, EbpfLoader, Endianness, programs::FEntry};
use socket2::{Domain, Socket, Type};

use super::Program;
use crate::kernel::btf::Types;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_CARRIER_OBJECT"));

/// Dropping it removes the hook.
pub struct Hook {
    _ebpf: Ebpf,
}

impl Program {
    /// Fails on a kernel without BTF, or that refuses tracing programs.
    pub fn hook(&self) -> Result<Hook> {
        let bytes: Vec<u8> =
            fs::read("/sys/kernel/btf/vmlinux").context("the kernel has no BTF")?;
        let types: Types<'_> =
            Types::parse(&bytes).context("the kernel's BTF is not understood")?;
        let offset = |name: &str, member: &str| {
            types
                .offset(name, member)
                .with_context(|| format!("the kernel's BTF has no {name}.{member}"))
        };
        let globals: [(&str, u64); 4] = [
            ("IFINDEX_OFFSET", offset("net_device", "ifindex")?),
            ("NAMESPACE_OFFSET", offset("net_device", "nd_net")?),
            (
                "COOKIE_OFFSET",
                offset("net", "net_cookie").or_else(|_| {
                    Ok::<u64, anyhow::Error>(offset("net", "ns")? + offset("ns_common", "ns_id")?)
                })?,
            ),
            (
                "COOKIE",
                crate::kernel::socket::namespace_cookie(&Socket::new(
                    Domain::UNIX,
                    Type::DGRAM,
                    None,
                )?)?,
            ),
        ];
        let mut loader: EbpfLoader<'_> = EbpfLoader::new();
        loader.btf(None);
        for (name, value) in &globals {
            loader.override_global(name, value, true);
        }
        for name in ["BOARD", "DOORBELL"] {
            loader.map_pin_path(name, self.pins.path(name));
        }
        let mut ebpf: Ebpf = loader.load(OBJECT)?;
        let program: &mut FEntry = ebpf
            .program_mut("lfa_carrier")
            .context("the hook's object has no program")?
            .try_into()?;
        program.load("netif_carrier_off", &Btf::parse(&bytes, Endianness::default())?)?;
        program.attach()?;
        Ok(Hook { _ebpf: ebpf })
    }
}
