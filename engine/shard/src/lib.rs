//! One core of tpgate: flow table, timers and backend links.
