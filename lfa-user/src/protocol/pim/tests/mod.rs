mod bench;
mod damage;
mod election;
mod last_hop;
mod networks;
mod sparse;
mod trees;
