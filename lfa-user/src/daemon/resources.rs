//! The process's own resources.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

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
