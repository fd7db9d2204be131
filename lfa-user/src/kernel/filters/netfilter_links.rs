//! BPF programs on netfilter's hooks (Linux 6.4), which are not announced.
//!
//! The kernel lists the links of the whole machine, and does not say which network namespace each
//! is in. But it refuses a program at a priority that is taken (`nf_hook_entries_grow`). So for
//! each new link, one that accepts everything is attached at the same place here, for a moment.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use libc::{NF_INET_FORWARD, NF_INET_POST_ROUTING, NF_INET_PRE_ROUTING};
use rustix::io::{Errno, Result};

use crate::{
    kernel::bpf::{self, NetfilterHook},
    net::Family,
};

#[derive(Clone, Default)]
pub struct NetfilterLinks {
    /// Those on this namespace's forward path, by id.
    here: Vec<(u32, NetfilterHook)>,
    /// No other link up to this id matters, so a poll is one system call.
    seen: Arc<AtomicU32>,
}

/// A link that was detached is still listed while somebody holds it. Whatever else keeps the probe
/// from attaching may hide a filter.
fn is_here(hook: NetfilterHook) -> bool {
    bpf::occupy(hook).is_err()
}

fn is_still_here(&(id, hook): &(u32, NetfilterHook)) -> bool {
    bpf::netfilter_hook(id) != Ok(None) && is_here(hook)
}

impl NetfilterLinks {
    /// The next link on the forward path of any namespace.
    fn next(&self) -> Result<Option<(u32, NetfilterHook)>> {
        while let Some(id) = bpf::link_after(self.seen.load(Relaxed))? {
            match bpf::netfilter_hook(id) {
                Ok(Some(
                    hook @ NetfilterHook {
                        number: NF_INET_PRE_ROUTING | NF_INET_FORWARD | NF_INET_POST_ROUTING,
                        ..
                    },
                )) => return Ok(Some((id, hook))),
                Ok(_) => self.seen.store(id, Relaxed),
                // The next poll looks at it again.
                Err(Errno::AGAIN) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    pub fn update(&mut self) -> Result<()> {
        self.here.retain(is_still_here);
        while let Some((id, hook)) = self.next()? {
            self.seen.store(id, Relaxed);
            self.here.extend(is_here(hook).then_some((id, hook)));
        }
        Ok(())
    }

    pub fn is_outdated(&self) -> bool {
        self.next() != Ok(None) || !self.here.iter().all(is_still_here)
    }

    /// The id and the family of each that is on this namespace's forward path.
    pub fn iter(&self) -> impl Iterator<Item = (u32, Family)> {
        self.here.iter().map(|(id, hook)| {
            (*id, if hook.protocol == libc::NFPROTO_IPV4 { Family::V4 } else { Family::V6 })
        })
    }
}
