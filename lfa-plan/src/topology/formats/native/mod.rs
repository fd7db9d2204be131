//! The native topology format, in TOML.

mod read;
mod read_areas;
mod read_routes;
mod route_list;
mod sids;
mod tables;
mod write;

pub use self::{
    read::read,
    write::{to_toml, to_toml_without_routes},
};
