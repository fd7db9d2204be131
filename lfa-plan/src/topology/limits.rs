//! The largest input that `lfa` accepts. Each is refused as soon as it is passed.

pub const MAX_ROUTERS: usize = 100_000;
pub const MAX_LINKS: usize = 1_000_000;
/// IGP prefixes and exit routes together.
pub const MAX_PREFIXES: usize = 4_000_000;
/// (link, neighbour) pairs of a router that is planned for.
pub const MAX_ADJACENCIES: usize = 256;
pub const MAX_FILE_BYTES: u64 = 256 << 20;
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_AREAS: usize = 256;
/// Lists within lists, in any format.
pub const MAX_NESTING: usize = 64;
/// Routers times destinations, where packets are walked. Each takes four bytes.
pub const MAX_WALKED_ROUTES: usize = 100_000_000;
