//! The process's own resources.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Has each large buffer go back to the kernel when it is freed. glibc would raise this threshold
/// as it sees them, and a full table's would then pile up in the heap.
pub fn map_large_buffers() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}

/// Gives back what loading needed. glibc would keep it, at several times the size of the tables.
pub fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Each link takes descriptors, and the usual soft limit is 1,024.
pub fn allow_all_descriptors() {
    let limit: Rlimit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
}
