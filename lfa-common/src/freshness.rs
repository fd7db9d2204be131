//! How a packet learns whether the tables still say what the kernel would do.

use crate::{trie::Family, word::Word};

/// How far the tables can be trusted, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    Current,
    /// The controller has yet to read some changes of routes or neighbours, and of nothing else.
    Behind,
    /// The controller is stopped, dead or restarting, so anything may have changed.
    Unattended,
    /// A filter, a policy rule or a setting has changed, and the controller has yet to read it.
    Outdated,
    /// No controller has renewed the lease.
    Expired,
}

/// The pointers in `struct netns_nf` for each family, one for each of netfilter's hooks.
pub const HOOKS: u64 = 5;
/// The hooks that a forwarded packet passes: prerouting, forward and postrouting.
pub const FORWARD_PATH: [u64; 3] = [0, 2, 4];

/// The start of the board. Times are on the monotonic clock, in ns.
#[repr(C)]
pub struct Freshness {
    /// When the tables are no longer to be used at all. A successor reads it, so it stays first.
    pub lease: Word,
    /// The kernel's tick in which the tables were last found to be [`Trust::Current`].
    pub current_tick: Word,
    /// The kernel's addresses of nftables' generation and of netfilter's hooks in this network
    /// namespace. Zero where packets do not look.
    pub generation_address: Word,
    pub hooks_address: Word,
    /// For each family, the generation plus [`hooks_sum`], when the firewall was last read.
    pub firewall: [Word; 2],
    /// For each family, that [`hooks_sum`] alone, unless the forward path has chains of the
    /// operator's. Where it has none, a commit that adds no hook adds no rule to that path.
    pub bare_hooks: [Word; 2],
    /// Until when the controller is taken to be running.
    pub attended_until: Word,
    /// Until when the routes and neighbours are taken to be the kernel's.
    pub routes_until: Word,
    /// How many changes of filters, policy rules and settings the kernel has announced, and how
    /// many of those the tables reflect.
    pub changes: Word,
    pub changes_read: Word,
    /// For each family, [`hooks_sum`] when the firewall last had the chains that mark packets.
    pub marking_hooks: [Word; 2],
    /// When a packet first found other hooks than those, or zero.
    pub unmarked_since: Word,
}

impl Freshness {
    #[inline(always)]
    pub fn trust(&self, now: u64) -> Trust {
        if now > self.lease.get() {
            Trust::Expired
        } else if self.changes.get() != self.changes_read.get() {
            Trust::Outdated
        } else if now > self.attended_until.get() {
            Trust::Unattended
        } else if now > self.routes_until.get() {
            Trust::Behind
        } else {
            Trust::Current
        }
    }
}

/// A number that changes whenever something joins or leaves a family's forward path: the kernel then
/// allocates that hook's list anew. `read` gives the word at a kernel address.
#[inline(always)]
pub fn hooks_sum(hooks_address: u64, family: Family, mut read: impl FnMut(u64) -> u64) -> u64 {
    let first: u64 = hooks_address.wrapping_add(8 * HOOKS * family as u64);
    let [prerouting, forward, postrouting]: [u64; 3] = FORWARD_PATH;
    read(first.wrapping_add(8 * prerouting))
        .wrapping_add(read(first.wrapping_add(8 * forward)))
        .wrapping_add(read(first.wrapping_add(8 * postrouting)))
}
