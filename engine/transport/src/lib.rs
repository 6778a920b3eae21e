//! tpgate's protocol state machines, free of I/O and clocks.
