mod bench;
mod damage;
mod election;
mod exclusion;
mod last_hop;
mod networks;
mod sparse;
mod trees;
