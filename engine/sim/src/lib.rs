//! A seeded network with a virtual clock that drives whole tpgate shards.
