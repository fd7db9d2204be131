//! The fentry program that clears a liveness word when its port loses carrier.

use std::fs;

use anyhow::{Context, Result};
use aya::{
    Btf, Ebpf, EbpfLoader, Endianness,
    programs::{FEntry, links::FdLink},
};

use crate::kernel::{btf::Types, mounts::PrivateMount, socket};

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_CARRIER_OBJECT"));

/// Dropping it removes the hook, unless it is pinned.
pub(super) struct Hook {
    _ebpf: Ebpf,
    pub link: Option<FdLink>,
}

impl Hook {
    /// Fails on a kernel without BTF, or that refuses tracing programs. `maps` has the forwarder's.
    pub fn attach(maps: &PrivateMount) -> Result<Self> {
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
            ("COOKIE", socket::namespace_cookie()?),
        ];
        let mut loader: EbpfLoader<'_> = EbpfLoader::new();
        loader.btf(None);
        for (name, value) in &globals {
            loader.override_global(name, value, true);
        }
        for name in ["BOARD", "DOORBELL"] {
            loader.map_pin_path(name, maps.path(name));
        }
        let mut ebpf: Ebpf = loader.load(OBJECT)?;
        let program: &mut FEntry = ebpf
            .program_mut("lfa_carrier")
            .context("the hook's object has no program")?
            .try_into()?;
        program.load("netif_carrier_off", &Btf::parse(&bytes, Endianness::default())?)?;
        let link = program.attach()?;
        Ok(Self { link: Some(program.take_link(link)?.into()), _ebpf: ebpf })
    }
}
