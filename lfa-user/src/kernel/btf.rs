//! Where the running kernel keeps a member of a struct, and what it calls a function, from its BTF (`linux/btf.h`). aya reads
//! the same file, but does not tell.

use std::fs;

use anyhow::{Context, Result};

const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const FUNCTION: u32 = 12;

/// A name, a type and an offset in bits.
type Member = [[u8; 4]; 3];

struct Type<'a> {
    id: u32,
    kind: u32,
    name: [u8; 4],
    size: u32,
    members: &'a [Member],
}

pub struct Types<'a> {
    words: &'a [[u8; 4]],
    names: &'a [u8],
}

/// Shows `work` the running kernel's types.
pub fn with_types<T>(work: impl FnOnce(&Types<'_>) -> Result<T>) -> Result<T> {
    let bytes: Vec<u8> = fs::read("/sys/kernel/btf/vmlinux").context("the kernel has no BTF")?;
    work(&Types::parse(&bytes).context("the kernel's BTF is not understood")?)
}

impl<'a> Types<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let field = |index: usize| {
            Some(u32::from_ne_bytes(*bytes.get(4 * index..)?.first_chunk()?) as usize)
        };
        let section =
            |index: usize| bytes.get(field(1)? + field(index)?..)?.get(..field(index + 1)?);
        bytes
            .starts_with(&MAGIC.to_ne_bytes())
            .then_some(Self { words: section(2)?.as_chunks().0, names: section(4)? })
    }

    fn is_named(&self, word: [u8; 4], name: &str) -> bool {
        let rest: Option<&[u8]> = self.names.get(u32::from_ne_bytes(word) as usize..);
        rest.and_then(|rest| rest.strip_prefix(name.as_bytes())?.first()) == Some(&0)
    }

    fn all(&self) -> impl Iterator<Item = Type<'a>> {
        let mut rest: &'a [[u8; 4]] = self.words;
        (1..).map_while(move |id| {
            let &[name, info, size] = rest.split_off(..3)?.first_chunk()?;
            let (kind, count): (u32, usize) =
                (u32::from_ne_bytes(info) >> 24 & 0x1f, u32::from_ne_bytes(info) as u16 as usize);
            let length: usize = match kind {
                1 | 14 | 17 => 1,
                3 => 3,
                4 | 5 | 15 | 19 => 3 * count,
                6 | 13 => 2 * count,
                2 | 7..=12 | 16 | 18 => 0,
                _ => return None,
            };
            let members: &[Member] = rest.split_off(..length)?.as_chunks().0;
            Some(Type { id, kind, name, size: u32::from_ne_bytes(size), members })
        })
    }

    fn find(&self, kind: u32, name: &str) -> impl Iterator<Item = Type<'a>> {
        self.all().filter(move |found| found.kind == kind && self.is_named(found.name, name))
    }

    /// In bits. The members of an anonymous struct or union count as the outer one's.
    fn offset_in(&self, outer: &Type<'_>, member: &str) -> Option<u32> {
        let bits = |&[.., bits]: &Member| u32::from_ne_bytes(bits) & 0xff_ffff;
        let within = |anonymous: &Member| {
            let inner: Type<'_> =
                self.all().find(|inner| inner.id.to_ne_bytes() == anonymous[1])?;
            [STRUCT, UNION].contains(&inner.kind).then_some(())?;
            Some(bits(anonymous) + self.offset_in(&inner, member)?)
        };
        let named = |name| outer.members.iter().filter(move |[own, ..]| self.is_named(*own, name));
        named(member).next().map(bits).or_else(|| named("").find_map(within))
    }

    /// A struct's id and size.
    pub fn structure(&self, name: &str) -> Result<(u32, u32)> {
        let found = self.find(STRUCT, name).next().map(|found| (found.id, found.size));
        found.with_context(|| format!("the kernel's BTF has no {name}"))
    }

    /// In bytes.
    pub fn offset(&self, name: &str, member: &str) -> Result<u32> {
        Ok(self.bit_offset(name, member)? / 8)
    }

    pub fn bit_offset(&self, name: &str, member: &str) -> Result<u32> {
        (self.find(STRUCT, name).find_map(|outer| self.offset_in(&outer, member)))
            .with_context(|| format!("the kernel's BTF has no {name}.{member}"))
    }

    pub fn function(&self, name: &str) -> Option<u32> {
        self.find(FUNCTION, name).next().map(|found| found.id)
    }
}
