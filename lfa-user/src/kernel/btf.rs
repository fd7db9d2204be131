//! Where the running kernel keeps a member of a struct, from its BTF (`linux/btf.h`). aya reads
//! the same file, but does not tell.

const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;

pub struct Types<'a> {
    words: &'a [[u8; 4]],
    names: &'a [u8],
}

impl<'a> Types<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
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

    /// In bytes.
    pub fn offset(&self, name: &str, member: &str) -> Option<u64> {
        let mut rest: &[[u8; 4]] = self.words;
        loop {
            let &[own_name, info, _] = rest.split_off(..3)?.first_chunk()?;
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
            let (members, _): (&[[[u8; 4]; 3]], _) = rest.split_off(..length)?.as_chunks();
            if kind == STRUCT
                && self.is_named(own_name, name)
                && let Some([.., bits]) =
                    members.iter().find(|[name, ..]| self.is_named(*name, member))
            {
                return Some(u64::from(u32::from_ne_bytes(*bits) & 0xff_ffff) / 8);
            }
        }
    }
}
