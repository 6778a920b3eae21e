//! Codecs for tpgate's backend protocols: framings, PROXY v2 and mux.
