//! The extensions of SCPS-TP, clause by clause.
