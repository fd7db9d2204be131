//! The leg of a multipath route that a packet on the kernel's path belongs to.

use aya_ebpf::bindings::{__sk_buff, bpf_hdr_start_off::BPF_HDR_START_NET};
use lfa_common::{
    answer::Answer,
    board::Mac,
    device::Reader,
    hash_policy::HashPolicy,
    paths::{Leg, MAX_LEGS, NextHopId, PathList},
    trie::Family,
};

use super::{Skb, works};
pub use crate::consult::NO_LEG;
use crate::{
    consult::{self, Question},
    device::access,
    flow::{self, Bytes, V4, V6},
    maps::{self, Arena},
    select,
    skb::has_transport_hash,
};

impl Bytes for Skb {
    #[inline(always)]
    fn word(self, at: usize) -> Option<u32> {
        self.load(BPF_HDR_START_NET, at)
    }

    #[inline(always)]
    fn packed_hashed_header(self, family: Family, policy: HashPolicy) -> u64 {
        hashed_header_in_tc(self.0, family as u32, policy.0.into())
    }
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn hashed_header_in_tc(skb: *mut __sk_buff, family: u32, policy: u32) -> u64 {
    flow::pack_hashed_header(Skb(skb), family, policy)
}

/// Whether every leg's primary is trusted, and has carrier at this moment.
#[inline(always)]
pub fn all_work(paths: PathList) -> bool {
    for index in 0..MAX_LEGS as u32 {
        if index >= paths.count() {
            break;
        } else if !works(paths.leg(&Arena, index).primary) {
            return false;
        }
    }
    true
}

#[inline(always)]
pub fn ask(skb: Skb, family: Family) -> Answer {
    Answer(ask_in_tc(skb.0, family as u32))
}

/// The index of the packet's leg, or [`NO_LEG`] if that is not known. To guess would move flows whose
/// legs work.
#[inline(always)]
pub fn choose(skb: Skb, family: Family, paths: PathList) -> u32 {
    let answer: Answer =
        if paths.has(PathList::KERNEL_CHOOSES) { ask(skb, family) } else { Answer::OTHERWISE };
    leg_in_tc(skb.0, family as u32, paths.0, answer.0)
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn ask_in_tc(skb: *mut __sk_buff, family: u32) -> u64 {
    let Some(board) = maps::board() else { return Answer::OTHERWISE.0 };
    let ifindex: u32 = Skb(skb).get(|skb| &skb.ifindex);
    let question: Question = Question {
        ctx: skb.cast(),
        ifindex,
        gateway: Mac(0),
        follows_rules: false,
        checks_length: false,
        may_have_hash: false,
    };
    let answer: Option<Answer> = if family == Family::V4 as u32 {
        consult::ask::<V4>(Skb(skb), board, question)
    } else {
        consult::ask::<V6>(Skb(skb), board, question)
    };
    answer.unwrap_or(Answer::OTHERWISE).0
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn own_hash_in_tc(skb: *mut __sk_buff, family: u32, seed: u64) -> u32 {
    let hash: Option<u32> = if family == Family::V4 as u32 {
        flow::own_hash::<V4>(Skb(skb), seed)
    } else {
        flow::own_hash::<V6>(Skb(skb), seed)
    };
    hash.unwrap_or(0)
}

/// Exported, so that the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn leg_in_tc(skb: *mut __sk_buff, family: u32, paths: u64, answer: u64) -> u32 {
    let (Some(board), paths) = (maps::board(), PathList(paths)) else { return NO_LEG };
    if paths.has(PathList::KERNEL_CHOOSES) {
        let answer: Answer = Answer(answer);
        let (index, hash): (u32, u32) =
            (consult::leg_of(paths.0, answer.0, 0), Skb(skb).get(|skb| &skb.hash));
        let policy: HashPolicy = board.hash_policy(Family::BOTH[family as usize & 1]);
        let takes_hash: bool = policy.has(HashPolicy::PACKET_HASH)
            && hash != 0
            && (access(|all| &all.memory) == Reader::None || has_transport_hash(skb as u64));
        if index != NO_LEG && takes_hash && !paths.has(PathList::ROUGH_SHARES) {
            // The legs are in the kernel's order, each as often as its weight says.
            return paths.leg_by_hash(hash);
        } else if index != NO_LEG && (takes_hash || answer.is_guess()) {
            return if has_one_exit(paths.0) != 0 { index } else { NO_LEG };
        } else if index != NO_LEG {
            return index;
        } else if answer == Answer::OTHERWISE {
            // The kernel forwards IPv6 from a port whose own `forwarding` is off, but answers no question for it.
            return if has_one_exit(paths.0) != 0 { 0 } else { NO_LEG };
        }
    }
    paths.leg_by_hash(own_hash_in_tc(skb, family, board.hash_seed.get()))
}

/// Whether all legs now lead to one gateway, so that a packet's leg does not matter. Exported, so that
/// the verifier walks it once.
#[unsafe(no_mangle)]
#[cold]
#[inline(never)]
pub extern "C" fn has_one_exit(paths: u64) -> u32 {
    let (Some(board), paths) = (maps::board(), PathList(paths)) else { return 0 };
    let exit = |index: u32| -> NextHopId {
        let leg: Leg = paths.leg(&Arena, index);
        if select::live(board, leg.primary).is_some() { leg.primary } else { leg.backup }
    };
    let (first, mut others) =
        (exit(0), (1..MAX_LEGS as u32).take_while(|&index| index < paths.count()));
    others.all(|index| exit(index) == first).into()
}
