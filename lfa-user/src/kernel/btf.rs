//! Where the running kernel keeps a member of a struct, and what it calls a function, from its BTF (`linux/btf.h`). aya reads
//! the same file, but does not tell.

const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const FUNCTION: u32 = 12;

/// A name, a type and an offset in bits.
type Member = [[u8; 4]; 3];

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

    /// The types of one kind and name, each with its id and any members.
    fn find(&self, wanted: u32, name: &str) -> impl Iterator<Item = (u32, &'a [Member])> {
        let mut rest: &'a [[u8; 4]] = self.words;
        let all = std::iter::from_fn(move || {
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
            Some((kind, own_name, rest.split_off(..length)?.as_chunks().0))
        });
        (1..)
            .zip(all)
            .filter(move |(_, (kind, own, _))| *kind == wanted && self.is_named(*own, name))
            .map(|(id, (.., members))| (id, members))
    }

    /// The struct's id, and the member's offset in bytes.
    pub fn member(&self, name: &str, member: &str) -> Option<(u32, u32)> {
        self.find(STRUCT, name).find_map(|(id, members)| {
            let [.., bits] = members.iter().find(|[name, ..]| self.is_named(*name, member))?;
            Some((id, (u32::from_ne_bytes(*bits) & 0xff_ffff) / 8))
        })
    }

    pub fn function(&self, name: &str) -> Option<u32> {
        self.find(FUNCTION, name).next().map(|(id, _)| id)
    }
}
