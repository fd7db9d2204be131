//! Other people's BPF programs on the forward path, which the kernel does not announce.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use aya_obj::generated::{
    bpf_attach_type::{self, BPF_NETFILTER, BPF_TCX_EGRESS, BPF_TCX_INGRESS},
    bpf_cmd::{self, BPF_LINK_CREATE, BPF_PROG_ATTACH, BPF_PROG_DETACH, BPF_PROG_LOAD},
    bpf_prog_type::{BPF_PROG_TYPE_NETFILTER, BPF_PROG_TYPE_SCHED_CLS},
};
use lfa_tests::{
    eventually,
    frames::Packet,
    lfa::Router,
    namespace::Namespace,
    rig::{Rig, V4, V6},
};

/// The rig's interface indices.
const P0: u32 = 10;
const P1: u32 = 11;
const P2: u32 = 12;

/// The fields are those of `union bpf_attr`.
fn bpf(command: bpf_cmd, fields: &[u32]) -> i32 {
    // SAFETY: the pointer and the length are those of the fields, whose addresses are only read.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command as u32, fields.as_ptr(), 4 * fields.len()) };
    assert!(result >= 0, "{command:?}: {}", std::io::Error::last_os_error());
    result as i32
}

fn open(command: bpf_cmd, fields: &[u32]) -> OwnedFd {
    // SAFETY: the callers' commands return a new descriptor.
    unsafe { OwnedFd::from_raw_fd(bpf(command, fields)) }
}

/// A program that drops every packet.
fn dropper(hook: bpf_attach_type) -> OwnedFd {
    let (kind, verdict) = match hook {
        BPF_NETFILTER => (BPF_PROG_TYPE_NETFILTER, 0),
        _ => (BPF_PROG_TYPE_SCHED_CLS, 2),
    };
    let code: [u64; 2] = [0xb7 | verdict << 32, 0x95];
    let [code, licence] =
        [code.as_ptr() as u64, c"GPL".as_ptr() as u64].map(|at| [at as u32, (at >> 32) as u32]);
    open(
        BPF_PROG_LOAD,
        &[&[kind as u32, 2][..], &code, &licence, &[0; 11], &[hook as u32]].concat(),
    )
}

fn link(namespace: &Namespace, ifindex: u32, hook: bpf_attach_type, place: &[u32]) -> OwnedFd {
    let program = dropper(hook);
    let fields = [&[program.as_raw_fd() as u32, ifindex, hook as u32, 0], place].concat();
    namespace.enter(|| open(BPF_LINK_CREATE, &fields))
}

/// At a priority that nothing else has.
fn netfilter(namespace: &Namespace, protocol: i32, hook: i32) -> OwnedFd {
    link(namespace, 0, BPF_NETFILTER, &[protocol as u32, hook as u32, 12_345])
}

#[track_caller]
fn assert_blocked(rig: &Rig, router: &Router, destination: &str, reason: &str) {
    eventually(&format!("{reason} blocks"), || rig.is_blocked(&Packet::to(destination)));
    router.wait_for_reason(reason, true);
}

#[track_caller]
fn assert_forwarded_in_xdp(rig: &Rig, router: &Router, destination: &str) {
    eventually("XDP forwards", || {
        let before = router.packets("primary");
        !rig.is_blocked(&Packet::to(destination)) && router.packets("primary") == before + 1
    });
}

#[test]
fn a_tcx_program_is_obeyed_on_its_own_port_with_a_link_or_without() {
    let rig = Rig::new(&[10, 20]);
    let router = rig.start(&[]);
    let _elsewhere = link(&rig.router, P2, BPF_TCX_INGRESS, &[]);
    router.wait_for_reason("p2 has a BPF program on tcx ingress", true);
    assert_forwarded_in_xdp(&rig, &router, V4);

    let egress = link(&rig.router, P1, BPF_TCX_EGRESS, &[]);
    assert_blocked(&rig, &router, V4, "p1 has a BPF program on tcx egress");
    drop(egress);
    assert_forwarded_in_xdp(&rig, &router, V4);

    let program = dropper(BPF_TCX_INGRESS);
    let fields = [P0, program.as_raw_fd() as u32, BPF_TCX_INGRESS as u32];
    rig.router.enter(|| bpf(BPF_PROG_ATTACH, &fields));
    assert_blocked(&rig, &router, V6, "p0 has a BPF program on tcx ingress");
    rig.router.enter(|| bpf(BPF_PROG_DETACH, &fields));
    assert_forwarded_in_xdp(&rig, &router, V6);
}

#[test]
fn a_netfilter_program_is_obeyed_if_it_is_on_this_namespace_s_forward_path() {
    let rig = Rig::new(&[10, 20]);
    let _elsewhere = netfilter(&Namespace::default(), libc::NFPROTO_IPV6, libc::NF_INET_FORWARD);
    let _local = netfilter(&rig.router, libc::NFPROTO_IPV4, libc::NF_INET_LOCAL_IN);
    let early = netfilter(&rig.router, libc::NFPROTO_IPV4, libc::NF_INET_PRE_ROUTING);
    let router = rig.start(&[]);
    assert_blocked(&rig, &router, V4, "netfilter program");
    assert_forwarded_in_xdp(&rig, &router, V6);
    drop(early);
    assert_forwarded_in_xdp(&rig, &router, V4);

    let late = netfilter(&rig.router, libc::NFPROTO_IPV4, libc::NF_INET_FORWARD);
    assert_blocked(&rig, &router, V4, "netfilter program");
    drop(late);
    router.wait_for_reason("netfilter program", false);
}
