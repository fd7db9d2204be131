//! The packet that the program `lfa_peek` is run on.

/// It is given the address, and fills in the rest.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Peek {
    pub address: u64,
    /// The word at that address of the kernel's memory, or zero if there is none.
    pub word: u64,
    /// The address of the calling thread's `struct task_struct`.
    pub task: u64,
    /// Unless this begins with zero, it gets the name of the function that the word points to.
    pub name: [u8; 64],
}
