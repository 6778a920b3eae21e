//! Going back to a packet, and sending everything from there again.
