//! Vectorised checksums for tpgate.
