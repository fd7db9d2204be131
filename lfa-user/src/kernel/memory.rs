//! Reads the kernel's memory, for what no system call tells.

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    programs::{TestRun, TestRunOptions, Xdp},
};
use lfa_common::peek::Peek;

use super::netlink::read_text;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("LFA_PEEK_OBJECT"));

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Record(Peek);

// SAFETY: it is made of integers, with no padding.
unsafe impl bytemuck::Pod for Record {}
// SAFETY: as above.
unsafe impl bytemuck::Zeroable for Record {}

pub struct Memory(Ebpf);

impl Memory {
    /// Fails where the kernel lets no program read its memory, as under lockdown.
    pub fn open() -> Result<Self> {
        let mut ebpf: Ebpf = EbpfLoader::new().btf(None).load(OBJECT)?;
        let program: &mut Xdp =
            ebpf.program_mut("lfa_peek").context("the object has no program")?.try_into()?;
        program.load()?;
        Ok(Self(ebpf))
    }

    fn peek(&self, address: u64, wants_name: bool) -> Result<Peek> {
        let question: Record =
            Record(Peek { address, word: 0, task: 0, name: [wants_name.into(); 64] });
        let mut answer: Record = question;
        let program: &Xdp =
            self.0.program("lfa_peek").context("the object has no program")?.try_into()?;
        program.test_run(TestRunOptions {
            data_in: Some(bytemuck::bytes_of(&question)),
            data_out: Some(bytemuck::bytes_of_mut(&mut answer)),
            ..TestRunOptions::new()
        })?;
        Ok(answer.0)
    }

    /// Zero if nothing is at the address.
    pub fn word(&self, address: u64) -> Result<u64> {
        Ok(self.peek(address, false)?.word)
    }

    /// The name of the function that the word at an address points to, without its module's.
    pub fn function(&self, address: u64) -> Result<String> {
        let name: String = read_text(&self.peek(address, true)?.name);
        Ok(name.split([' ', '.']).next().unwrap_or_default().to_owned())
    }

    /// The address of the calling thread's `struct task_struct`.
    pub fn task(&self) -> Result<u64> {
        Ok(self.peek(0, false)?.task)
    }
}
